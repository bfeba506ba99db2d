use crate::cluster::State;
use serde::{Deserialize, Serialize};
use slotway_topology::{Group, plan::Move};
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct JobNote {
    pub id: u64,
    pub title: String,
}
impl JobNote {
    pub(crate) fn moves(&self) -> &[Move] {
        &[]
    }
}
pub(crate) fn notes(_: &State, _: &Group) -> Vec<JobNote> {
    Vec::new()
}
pub(crate) fn revive(_: &[JobNote], _: &mut State) -> Vec<String> {
    Vec::new()
}
