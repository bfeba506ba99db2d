//! The control plane: several dashboards on etcd, copies of the store, events and Sentinel's protocol.

mod access;
mod certificates;
mod copy;
mod etcd;
mod events;
mod figures;
mod insight;
mod leadership;
mod login;
mod page;
mod prometheus;
#[path = "../dashboard/protected.rs"]
mod protected;
mod sentinel;
mod support;
mod tls;
mod verify;
