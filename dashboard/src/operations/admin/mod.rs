//! What operators ask of the dashboard.

pub(crate) mod addresses;
pub(crate) mod check;
pub(crate) mod colocation;
pub(crate) mod copies;
pub(crate) mod departure;
pub(crate) mod fix;
pub(crate) mod groups;
pub(crate) mod lookup;
pub(crate) mod maintenance;
pub(crate) mod recovery;
pub(crate) mod replicas;
pub(crate) mod roles;
pub(crate) mod status;

mod candidates;
mod waiting;
