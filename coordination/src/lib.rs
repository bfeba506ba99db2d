//! The decisions that proxies and dashboards make, as state machines.
//!
//! Nothing here does I/O or reads a clock. Events and the time go in, and actions come out.
