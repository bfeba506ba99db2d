//! What nearly every file of handlers needs.

pub(crate) use slotway_protocol::Request;
pub(crate) use slotway_protocol::command::CommandId;

pub(crate) use super::Handler;
pub(crate) use crate::blocking::Wait;
pub(crate) use crate::context::{Context, Deadline};
pub(crate) use crate::error::{Error, Outcome};
pub(crate) use crate::keyspace::Events;
pub(crate) use crate::parse::{self, Options};
pub(crate) use crate::reply::{DoubleText, Reply};
