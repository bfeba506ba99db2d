//! Slotway destroys no data that it cannot account for, and recovers from disasters.

mod addresses;
mod admission;
mod backups;
mod leaving;
mod recovery;
mod reports;
mod runbooks;
mod stamps;
mod strangers;
mod support;
mod upgrade;
