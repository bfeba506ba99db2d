//! Planning, showing and steering jobs. `drivers::jobs` runs whatever is stored here.

pub(crate) mod balance;
pub(crate) mod control;
pub(crate) mod export;
pub(crate) mod start;

mod goal;
