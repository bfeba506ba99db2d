//! The control plane: several dashboards on etcd, copies of the store, events and Sentinel's protocol.

mod access;
mod copy;
mod etcd;
mod events;
mod leadership;
mod login;
#[path = "../dashboard/protected.rs"]
mod protected;
mod sentinel;
mod support;
mod tls;
mod verify;
