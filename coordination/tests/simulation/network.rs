//! Who can talk to whom, and where each address leads.
//!
//! Servers, proxies and the dashboard are numbered together as nodes. Server `n` belongs at address `n`.

use super::world::{FIRST_PROXY, NODES};

pub(super) fn address(number: usize) -> String {
    format!("s:{number}")
}

pub(super) fn index(address: &str) -> usize {
    usize::from(address.as_bytes()[2] - b'0')
}

#[derive(Default)]
pub(super) struct Network {
    pub paused: [bool; NODES],
    pub cut: [[bool; NODES]; NODES],
}

impl Network {
    pub(super) fn connects(&self, one: usize, other: usize) -> bool {
        !(self.paused[one] || self.paused[other] || self.cut[one][other] || self.cut[other][one])
    }
}

pub(super) struct Names {
    /// By address: the server that has it.
    pub holders: [usize; FIRST_PROXY],
    /// By node and address: the server to which that node's resolver leads instead.
    pub stale: [[Option<usize>; FIRST_PROXY]; NODES],
}

impl Default for Names {
    fn default() -> Self {
        Self { holders: std::array::from_fn(|address| address), stale: Default::default() }
    }
}

impl Names {
    /// The server that `node` reaches at `address`.
    pub(super) fn resolve(&self, node: usize, address: usize) -> usize {
        self.stale[node][address].unwrap_or(self.holders[address])
    }
}
