//! The binary as a user meets it: arguments, configuration, exit codes and `up`.

mod admin;
mod config;
mod reload;
mod up;
