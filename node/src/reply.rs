//! Writes replies in the client's protocol.

pub(crate) use slotway_compute::Reply;
pub(crate) use slotway_compute::double::DoubleText;
