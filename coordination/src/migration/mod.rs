//! The decisions of a job that moves keys.

mod pacer;

pub use pacer::{CUT_OVER_COST, Costs, Pacer, Verdict};
