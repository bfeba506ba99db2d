//! Why some commands are refused, and what to do instead.

use slotway_protocol::command::{Command, CommandId};

use crate::base::fault::Fault;
use crate::session::Session;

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
    Fault::not_available(command.name.as_bytes(), reason)
}
