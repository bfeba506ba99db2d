//! `slotway node` as a server. Where Redis behaves the same, a test runs against it too, which keeps the
//! expectations honest. The replies of data commands are compared in `tests/differential`.

mod access;
mod append_only;
mod blocking;
mod broken_streams;
mod configuration;
mod connections;
mod eviction;
mod expiry;
mod full_disk;
mod introspection;
mod messages;
mod promotion;
mod replication;
mod snapshots;
mod support;
mod tls;
mod transactions;
