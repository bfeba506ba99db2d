//! Who can talk to whom, and where each address leads.
//!
//! Servers, proxies and dashboards are numbered together as nodes. Server `n` belongs at address `n`.

pub const MAX_GROUPS: usize = 3;
/// Each group has this many numbers for its servers, and uses the first two or more.
pub const MAX_MEMBERS: usize = 4;
/// A server that is in none of the groups.
pub const OUTSIDER: usize = MAX_GROUPS * MAX_MEMBERS;
pub const FIRST_PROXY: usize = OUTSIDER + 1;
pub const PROXIES: usize = 3;
pub const FIRST_DASHBOARD: usize = FIRST_PROXY + PROXIES;
pub const NODES: usize = FIRST_DASHBOARD + 2;

pub fn address(number: usize) -> String {
    format!("s:{number}")
}

pub fn index(address: &str) -> usize {
    address[2..].parse().expect("it was made by `address`")
}

/// The id of the group that a server or an address belongs to. No group has the outsider's.
pub fn group_of(number: usize) -> u16 {
    (number / MAX_MEMBERS) as u16
}

pub fn other_dashboard(node: usize) -> usize {
    2 * FIRST_DASHBOARD + 1 - node
}

#[derive(Default)]
pub struct Network {
    pub paused: [bool; NODES],
    pub cut: [[bool; NODES]; NODES],
}

impl Network {
    pub fn is_cut(&self, one: usize, other: usize) -> bool {
        self.cut[one][other] || self.cut[other][one]
    }

    pub fn connects(&self, one: usize, other: usize) -> bool {
        !(self.paused[one] || self.paused[other] || self.is_cut(one, other))
    }

    /// Cuts the nodes for which `is_inside` holds off from the others.
    pub fn split(&mut self, is_inside: impl FnMut(usize) -> bool) {
        let sides: [bool; NODES] = std::array::from_fn(is_inside);
        self.cut = sides.map(|one| sides.map(|other| one != other));
    }
}

pub struct Names {
    /// By address: the server that has it.
    pub holders: [usize; FIRST_PROXY],
    /// By node and address: the server to which that node's resolver leads instead.
    pub stale: [[Option<u8>; FIRST_PROXY]; NODES],
}

impl Default for Names {
    fn default() -> Self {
        Self { holders: std::array::from_fn(|address| address), stale: Default::default() }
    }
}

impl Names {
    /// The server that `node` reaches at `address`.
    pub fn resolve(&self, node: usize, address: usize) -> usize {
        self.stale[node][address].map_or(self.holders[address], usize::from)
    }
}
