//! What operators ask of the dashboard.

pub(crate) mod check;
pub(crate) mod colocation;
pub(crate) mod fix;
pub(crate) mod groups;
pub(crate) mod removal;
pub(crate) mod roles;
pub(crate) mod status;

mod candidates;
