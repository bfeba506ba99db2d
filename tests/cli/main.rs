//! The binary as a user meets it: arguments, configuration, exit codes and `up`.

mod admin;
mod advise;
mod config;
mod credentials;
mod output;
mod readme;
mod reload;
mod up;
mod upgrade;
