//! Where a request goes, and whether it may start. Nothing here sends anything.

pub mod placement;
pub mod stamp;

mod catalog;
mod gate;
mod scripts;
mod split;

pub use catalog::{Catalog, Description, UnknownCall};
pub use gate::{Gate, InFlight};
pub use scripts::SeenScripts;
pub use split::{Merge, Splitter};
