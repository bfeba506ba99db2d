//! Who a client is, and what it may do.
//!
//! The users come with the topology. Each request is checked here, whole, before anything is sent, so the steps
//! that the proxy itself takes for a spread command need no permission. What a script does is checked by its
//! server; see [`slotway_topology::access`].

mod accounts;
mod attempts;
mod checks;
mod commands;
mod log;
mod login;
mod scripts;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use accounts::{Account, Accounts};
pub use checks::{authorize, authorize_foreign, check_sort, passes, recheck};
pub use commands::run;
pub use login::{Login, follow, log_in, log_out, needs_no_password, resume};
pub use scripts::{Confinement, confinement, require_confinement};

/// What the threads share about refusals. No request that is allowed takes these locks, AUTH aside.
#[derive(Default)]
pub struct Gate {
    attempts: Mutex<attempts::Attempts>,
    log: Mutex<log::Log>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
