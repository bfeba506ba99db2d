//! Input past the limits of docs/limits.md, and resources that run out.

mod disk;
mod extremes;
mod garbage;
mod refusals;
mod storms;
