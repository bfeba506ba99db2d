//! Moving slots, changing colocation rules over existing keys, and importing.

mod clients;
mod colocation;
mod commands;
mod crashes;
mod data;
mod faults;
mod feed;
mod import;
mod large;
mod strays;
mod support;
mod uneven;

#[allow(dead_code)]
#[path = "../dashboard/support.rs"]
mod dashboard;
