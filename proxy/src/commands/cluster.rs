//! Presents the live proxies as a Redis Cluster, for clients that insist on one.
//!
//! The slots are dealt evenly among the proxies only to spread the load. Any proxy serves any key, so a client
//! with an outdated map is never redirected.

use slotway_link::Address;
use slotway_protocol::command::{Command, CommandId};
use slotway_protocol::slot::{SLOT_COUNT, key_slot};
use slotway_protocol::{Request, Value};
use slotway_topology::SlotRange;

use crate::base::fault::{self, Fault, Outcome, bulk, integer};
use crate::session::Session;
use slotway_coordination::proxy::Routes;

/// A proxy in the part of a primary.
struct Node {
    id: String,
    address: Address,
    slots: SlotRange,
    myself: bool,
}

/// Forty hexadecimal digits, which is how Redis's ids look, that stand for one of ours.
pub fn long_id(id: &str) -> String {
    sha1_smol::Sha1::from(id).digest().to_string()
}

fn nodes(session: &Session, routes: &Routes) -> Vec<Node> {
    let identity = &session.process().identity;
    let listed = routes
        .topology
        .proxies
        .iter()
        .filter(|proxy| !proxy.is_leaving)
        .filter_map(|proxy| Some((&proxy.id, proxy.cluster_address.as_ref()?.parse().ok()?)));
    // This proxy is alive whatever the dashboard last heard. One that is stopping names itself only if it is alone.
    let is_named = !*session.process().is_leaving.borrow() || listed.clone().next().is_none();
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
pub struct Share(Option<(SlotRange, usize, usize)>);

impl Share {
    pub fn of(session: &Session, routes: &Routes) -> Self {
        let nodes = if session.is_cluster_client() { nodes(session, routes) } else { Vec::new() };
        Self(
            nodes
                .iter()
                .position(|node| node.myself)
                .map(|position| (nodes[position].slots, position, nodes.len())),
        )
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

pub(super) fn run(session: &Session, command: &Command, request: Request<'_>) -> Outcome {
    let routes = session.routes();
    let (nodes, epoch) = (nodes(session, &routes), routes.topology.epoch);
    match command.id {
        CommandId::ClusterKeyslot => integer(key_slot(request.arg(2))),
        CommandId::ClusterMyid | CommandId::ClusterMyshardid => bulk(long_id(&session.process().identity.id)),
        CommandId::ClusterSlots => {
            session.encode(&Value::Array(nodes.iter().map(Node::slots_entry).collect()))
        }
        CommandId::ClusterShards => {
            session.encode(&Value::Array(nodes.iter().map(Node::shard_entry).collect()))
        }
        CommandId::ClusterNodes => {
            session.text(nodes.iter().map(|node| node.line(epoch)).collect::<String>())
        }
        CommandId::ClusterInfo => session.text(info(routes.owner(0).is_ok(), nodes.len(), epoch)),
        // CLUSTER REPLICAS, of which a proxy has none.
        _ if nodes.iter().any(|node| node.id.as_bytes() == request.arg(2)) => fault::array::<&[u8]>(&[]),
        _ => Err(Fault::quoting("ERR Unknown node ", request.arg(2), "")),
    }
}

impl Node {
    fn bounds(&self) -> [Value; 2] {
        let (first, last) = self.slots.into();
        [first, last].map(|slot: u16| Value::Integer(slot.into()))
    }

    fn port(&self) -> Value {
        Value::Integer(self.address.port().into())
    }

    fn slots_entry(&self) -> Value {
        let node = Value::Array(vec![
            Value::bulk(self.address.host()),
            self.port(),
            Value::bulk(&self.id),
            Value::Map(Vec::new()),
        ]);
        Value::Array(self.bounds().into_iter().chain([node]).collect())
    }

    fn shard_entry(&self) -> Value {
        let node = fault::map([
            ("id", Value::bulk(&self.id)),
            ("port", self.port()),
            ("ip", Value::bulk(self.address.host())),
            ("endpoint", Value::bulk(self.address.host())),
            ("role", Value::bulk("master")),
            ("replication-offset", Value::Integer(0)),
            ("health", Value::bulk("online")),
        ]);
        fault::map([("slots", Value::Array(self.bounds().into())), ("nodes", Value::Array(vec![node]))])
    }

    fn line(&self, epoch: u64) -> String {
        let Self { id, address, slots, myself } = self;
        let flags = if *myself { "myself,master" } else { "master" };
        format!("{id} {}:{}@0 {flags} - 0 0 {epoch} connected {slots}\n", address.host(), address.port())
    }
}

fn info(routable: bool, nodes: usize, epoch: u64) -> String {
    let (state, slots) = if routable { ("ok", SLOT_COUNT as u64) } else { ("fail", 0) };
    let counts = [
        ("slots_assigned", slots),
        ("slots_ok", slots),
        ("slots_pfail", 0),
        ("slots_fail", 0),
        ("known_nodes", nodes as u64),
        ("size", nodes as u64),
        ("current_epoch", epoch),
        ("my_epoch", epoch),
    ];
    format!("cluster_state:{state}\r\n")
        + &counts.map(|(name, count)| format!("cluster_{name}:{count}\r\n")).concat()
}
