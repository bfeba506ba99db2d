//! Moving slots, changing colocation rules over existing keys, importing, exporting, and backups.

mod backup;
mod balance;
mod clients;
mod colocation;
mod commands;
mod crashes;
mod data;
mod export;
mod faults;
mod feed;
mod import;
mod large;
mod restore;
mod strays;
mod support;
mod uneven;
mod versions;

#[allow(dead_code)]
#[path = "../dashboard/support.rs"]
mod dashboard;
