//! Unmodified clients, tools and frameworks against a cluster. docs/clients.md lists what is covered.

mod frameworks;
mod handshakes;
mod java;
mod libraries;
mod programs;
mod queues;
mod sentinel;
mod tools;
