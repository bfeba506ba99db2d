//! The comparison through two proxies, while slots move back and forth.

use std::thread;

use slotway_harness::{Backend, Cluster, Proxy};
use slotway_protocol::command::CommandId::{ClientTracking, ObjectEncoding, Watch};
use slotway_workload::{Options, Step};

use crate::oracles;
use crate::run::{SERVER_FLAGS, Trial};

/// These can rightly tell that a key has moved: an open WATCH fails, tracking invalidates everything, OBJECT
/// shows a fresh encoding and idle time, and the servers' statistics count the copying.
const AWARE_OF_MOVES: [&str; 4] = ["connection", "keys", "server", "transactions"];

/// The family `mixed` draws on those too.
fn is_unaware_of_moves(step: &Step) -> bool {
    step.command().is_none_or(|command| !matches!(command.id, Watch | ClientTracking | ObjectEncoding))
}

#[test]
fn replies_and_data_match_while_slots_move() {
    let cluster = Cluster::builder(Backend::Redis).proxies(2).server_flags(&SERVER_FLAGS).start();
    let (subject, (oracles, version)) =
        (cluster.proxies.iter().map(Proxy::address).collect(), oracles(Backend::Redis));
    let options = Options { version, is_cluster: true, ..Options::default() };
    let trial = Trial { subject, oracles, options, follows_events: false };
    let moves = ["--slots 0-9000 --to g3", "--slots 4000-16383 --to g1", "--slots 2000-12000 --to g2"];
    thread::scope(|scope| {
        let comparison = scope.spawn(|| trial.run_only(&AWARE_OF_MOVES, is_unaware_of_moves));
        let mut turns = moves.iter().cycle().enumerate();
        while let Some((_, next)) =
            turns.next().filter(|(done, _)| *done < moves.len() || !comparison.is_finished())
        {
            cluster.admin(format!("move {next} --yes")).success();
        }
    });
    cluster.admin("check").success();
}
