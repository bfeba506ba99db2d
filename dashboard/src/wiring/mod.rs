//! What the ports are served from: the process, and the parts of the term that it leads.

mod dashboard;
mod instance;
mod role;

pub(crate) use dashboard::Dashboard;
pub(crate) use instance::Instance;
pub(crate) use role::{Leader, Remote, Role};
