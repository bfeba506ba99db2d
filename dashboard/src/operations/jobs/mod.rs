//! Planning, showing and steering jobs. `drivers::jobs` runs whatever is stored here.

pub(crate) mod control;
pub(crate) mod start;

mod goal;
