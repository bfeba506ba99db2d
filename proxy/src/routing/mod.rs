//! Where a request goes, and whether it may start. Nothing here sends anything.

pub mod nodes;
pub mod placement;
pub mod stamp;
pub mod venues;
pub mod without_blocking;

mod catalog;
mod gate;
mod lock_gate;
mod scripts;
mod split;

pub use catalog::{Catalog, Description, UnknownCall};
pub use gate::{Gate, InFlight};
pub use lock_gate::LockWait;
pub use scripts::SeenScripts;
pub use split::{Merge, Splitter};
