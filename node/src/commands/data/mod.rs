//! The commands on each type of value.

use super::prelude::*;

pub(super) fn handler(_id: CommandId) -> Option<Handler> {
    None
}
