//! The Redis commands that proxies pass on, since they concern the whole cluster.

pub(crate) mod pause;
pub(crate) mod scripts;
pub(crate) mod settings;
pub(crate) mod users;
