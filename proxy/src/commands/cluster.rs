//! Presents the live proxies as a Redis Cluster, for clients that insist on one.

use slotway_protocol::command::{Command, CommandId};
use slotway_protocol::slot::{SLOT_COUNT, key_slot};
use slotway_protocol::{Request, Value};

use crate::base::fault::{self, Fault, Outcome, bulk, integer};
use crate::routing::nodes::{Node, long_id, nodes};
use crate::session::Session;

pub(super) fn run(session: &Session, command: &Command, request: Request<'_>) -> Outcome {
    let routes = session.routes();
    let (nodes, epoch) = (nodes(session.process(), &routes), routes.topology.epoch);
    match command.id {
        CommandId::ClusterKeyslot => integer(key_slot(request.arg(2))),
        CommandId::ClusterMyid | CommandId::ClusterMyshardid => bulk(long_id(&session.process().identity.id)),
        CommandId::ClusterSlots => session.encode(&Value::Array(nodes.iter().map(slots_entry).collect())),
        CommandId::ClusterShards => session.encode(&Value::Array(nodes.iter().map(shard_entry).collect())),
        CommandId::ClusterNodes => {
            session.text(nodes.iter().map(|node| line(node, epoch)).collect::<String>())
        }
        CommandId::ClusterInfo => session.text(info(routes.owner(0).is_ok(), nodes.len(), epoch)),
        // CLUSTER REPLICAS, of which a proxy has none.
        _ if nodes.iter().any(|node| node.id.as_bytes() == request.arg(2)) => fault::array::<&[u8]>(&[]),
        _ => Err(Fault::quoting("ERR Unknown node ", request.arg(2), "")),
    }
}

fn bounds(node: &Node) -> [Value; 2] {
    let (first, last) = node.slots.into();
    [first, last].map(|slot: u16| Value::Integer(slot.into()))
}

fn port(node: &Node) -> Value {
    Value::Integer(node.address.port().into())
}

fn slots_entry(node: &Node) -> Value {
    let primary = Value::Array(vec![
        Value::bulk(node.address.host()),
        port(node),
        Value::bulk(&node.id),
        Value::Map(Vec::new()),
    ]);
    Value::Array(bounds(node).into_iter().chain([primary]).collect())
}

fn shard_entry(node: &Node) -> Value {
    let primary = fault::map([
        ("id", Value::bulk(&node.id)),
        ("port", port(node)),
        ("ip", Value::bulk(node.address.host())),
        ("endpoint", Value::bulk(node.address.host())),
        ("role", Value::bulk("master")),
        ("replication-offset", Value::Integer(0)),
        ("health", Value::bulk("online")),
    ]);
    fault::map([("slots", Value::Array(bounds(node).into())), ("nodes", Value::Array(vec![primary]))])
}

fn line(node: &Node, epoch: u64) -> String {
    let Node { id, address, slots, myself } = node;
    let flags = if *myself { "myself,master" } else { "master" };
    format!("{id} {}:{}@0 {flags} - 0 0 {epoch} connected {slots}\n", address.host(), address.port())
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
