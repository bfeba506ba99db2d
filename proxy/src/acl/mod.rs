//! Who a client is, and what it may do.
//!
//! The users come with the topology. Each request is checked here, whole, before anything is sent, so the steps
//! that the proxy itself takes for a cross-group command need no permission. What a script does is checked by its
//! server; see [`slotway_topology::access`].

mod checks;
mod login;
mod scripts;

pub use checks::{authorize, authorize_unknown, check_sort, passes, recheck};
pub use login::{log_in, resume};
pub use scripts::require_confinement;
