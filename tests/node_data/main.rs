//! The node's values beside real Redis: stored formats, large inputs, and what replicas are told.
//! Single replies and errors are the differential test's job.

mod dataset;
mod effects;
mod formats;
mod large;
