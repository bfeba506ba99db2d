//! The commands that work on a key's value, one module for each family.
//!
//! Arguments, keys and types are checked in the order in which Redis checks them, so that a request with
//! two faults gets the same error.

mod bitfield;
mod bitmaps;
mod common;
mod extended_float;
mod geo;
mod hashes;
mod hyperloglog;
mod lcs;
mod list_pops;
mod lists;
mod objects;
mod sampling;
mod set_algebra;
mod sets;
mod sort;
mod sorted_sets;
mod streams;
mod strings;

use crate::commands::prelude::*;

/// The handler of a data command.
pub(super) fn handler(id: CommandId) -> Option<Handler> {
    let families = [
        bitmaps::handler,
        geo::handler,
        hashes::handler,
        hyperloglog::handler,
        list_pops::handler,
        lists::handler,
        objects::handler,
        set_algebra::handler,
        sets::handler,
        sort::handler,
        sorted_sets::handler,
        streams::handler,
        strings::handler,
    ];
    families.into_iter().find_map(|family| family(id))
}
