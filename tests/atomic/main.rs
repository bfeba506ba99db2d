//! Commands and transactions across groups are all or nothing, and no client of any proxy sees half of one.

mod crashes;
mod full_servers;
mod isolation;
mod modes;
mod reads;
mod reports;
mod script_crashes;
mod scripts;
mod support;
mod trouble;
mod watch;
