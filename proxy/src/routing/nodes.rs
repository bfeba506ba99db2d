//! The live proxies as the nodes of a Redis Cluster, which is how the cluster port presents them.
//!
//! The slots are dealt evenly among the proxies only to spread the load. Any proxy serves any key, so a client
//! with an outdated map is never redirected.

use slotway_coordination::proxy::Routes;
use slotway_link::Address;
use slotway_protocol::slot::key_slot;
use slotway_topology::SlotRange;

use crate::process::Process;

/// A proxy in the part of a primary.
pub struct Node {
    pub id: String,
    pub address: Address,
    pub slots: SlotRange,
    pub myself: bool,
}

/// Forty hexadecimal digits, which is how Redis's ids look, that stand for one of ours.
pub fn long_id(id: &str) -> String {
    sha1_smol::Sha1::from(id).digest().to_string()
}

pub fn nodes(process: &Process, routes: &Routes) -> Vec<Node> {
    let identity = &process.identity;
    let listed = routes
        .topology
        .proxies
        .iter()
        .filter(|proxy| !proxy.is_leaving)
        .filter_map(|proxy| Some((&proxy.id, proxy.cluster_address.as_ref()?.parse().ok()?)));
    // This proxy is alive whatever the dashboard last heard. One that is stopping names itself only if it is alone.
    let is_named = !*process.is_leaving.borrow() || listed.clone().next().is_none();
    let myself = identity.cluster_address.clone().filter(|_| is_named).map(|address| (&identity.id, address));
    let mut proxies: Vec<(&String, Address)> = myself.into_iter().chain(listed).collect();
    proxies.sort_by(|one, other| one.1.cmp(&other.1));
    proxies.dedup_by(|later, earlier| later.1 == earlier.1);
    let node = |((id, address), slots): ((&String, Address), SlotRange)| Node {
        id: long_id(id),
        address,
        slots,
        myself: *id == identity.id,
    };
    let ranges = SlotRange::split_evenly(proxies.len());
    proxies.into_iter().zip(ranges).map(node).collect()
}

/// The part of the keyspace that this proxy reports to a client. A cluster-aware client asks every node and
/// adds up the answers, so each must report only its own; any other client gets the whole.
#[derive(Clone, Copy, Default)]
pub struct Share(Option<(SlotRange, usize, usize)>);

impl Share {
    pub const WHOLE: Self = Self(None);

    /// For the clients of this proxy's cluster port.
    pub fn of_node(process: &Process, routes: &Routes) -> Self {
        let nodes = nodes(process, routes);
        let position = nodes.iter().position(|node| node.myself);
        Self(position.map(|position| (nodes[position].slots, position, nodes.len())))
    }

    /// By the slot that the client computes, which knows nothing of colocation.
    pub fn has_key(&self, key: &[u8]) -> bool {
        self.0.is_none_or(|(slots, _, _)| slots.slots().contains(&key_slot(key)))
    }

    /// Servers cannot count keys by slot, so counts are dealt out by group. Their sum is still exact.
    pub fn has_group(&self, group: u16) -> bool {
        self.0.is_none_or(|(_, position, count)| usize::from(group) % count == position)
    }
}
