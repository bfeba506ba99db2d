//! Why some commands are refused, and what to do instead.

use slotway_protocol::command::{Command, CommandId};

use crate::client::Session;
use crate::fault::Fault;

const NOT_AVAILABLE: &str = "is not available through Slotway";

pub fn refuse(session: &Session, command: &Command) -> Fault {
    use CommandId::{Failover, Migrate, Psync, Replconf, Replicaof, RestoreAsking, Slaveof, Sync};
    let container = command.name.split('|').next();
    let reason = match command.id {
        // Clients go by these words to tell one Redis from a cluster.
        _ if container == Some("cluster") && !session.is_cluster_client() => {
            return Fault::new("ERR This instance has cluster support disabled");
        }
        _ if container == Some("cluster") => "the dashboard manages slots and servers; see `slotway --help`",
        _ if container == Some("acl") => {
            "the dashboard stores each change to a user at once, so there is no file"
        }
        Replicaof | Slaveof | Failover => {
            "the dashboard decides each server's role; see `slotway failover --help`"
        }
        Migrate | RestoreAsking => "the dashboard decides where keys live; DUMP and RESTORE copy one",
        Psync | Sync | Replconf => {
            "a cluster has no single replication stream; connect to each group's primary"
        }
        _ => "it concerns one server; connect to that server itself (`slotway status` lists them)",
    };
    unavailable(command.name.as_bytes(), reason)
}

pub fn unavailable(name: &[u8], reason: &str) -> Fault {
    Fault::quoting("ERR '", name, &format!("' {NOT_AVAILABLE}: {reason}"))
}

/// The metrics label of a fault, if it is the proxy's refusal of a command.
pub fn reason(fault: &Fault) -> Option<&'static str> {
    let cause = fault.cause();
    let prefixes = [
        ("CROSSSLOT", "cross_slot"),
        ("ERR unknown command", "unknown_command"),
        ("NOAUTH", "auth"),
        ("WRONGPASS", "auth"),
        ("NOPERM", "acl"),
    ];
    let by_prefix =
        prefixes.into_iter().find(|(prefix, _)| cause.starts_with(prefix)).map(|(_, reason)| reason);
    by_prefix.or_else(|| cause.contains(NOT_AVAILABLE).then_some("unavailable"))
}
