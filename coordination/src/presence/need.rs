//! What a change needs of each proxy. No change needs all earlier ones, so slow work delays only what it touches.

use slotway_topology::api::ProxyProgress;
use slotway_topology::{Group, Topology};

#[derive(Clone, Debug, PartialEq)]
pub enum Need {
    /// It admits requests by `epoch`, and no longer uses any of `groups` as an earlier epoch said.
    Follow { epoch: u64, groups: Vec<u16> },
    /// It has nothing in flight on the slots of this freeze, and starts nothing there.
    Drain(u64),
}

impl Need {
    /// For a change that concerns no group in particular, such as to users or a pause.
    pub fn epoch(epoch: u64) -> Self {
        Self::Follow { epoch, groups: Vec::new() }
    }

    /// For a change that `topology` brings to `groups`.
    pub fn of<'a>(topology: &Topology, groups: impl IntoIterator<Item = &'a Group>) -> Self {
        Self::Follow { epoch: topology.epoch, groups: groups.into_iter().map(|group| group.id).collect() }
    }

    /// For a change that concerns every group.
    pub fn all_of(topology: &Topology) -> Self {
        Self::of(topology, &topology.groups)
    }

    /// The epoch that brought the change.
    pub fn since(&self) -> u64 {
        let (Self::Follow { epoch, .. } | Self::Drain(epoch)) = self;
        *epoch
    }

    pub fn is_met(&self, progress: &ProxyProgress) -> bool {
        match self {
            Self::Follow { epoch, groups } => {
                progress.epoch >= *epoch && groups.iter().all(|&group| progress.follows(*epoch, group))
            }
            Self::Drain(freeze) => progress.has_drained(*freeze),
        }
    }
}
