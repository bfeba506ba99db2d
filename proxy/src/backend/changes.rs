//! Does to the connections what the gate asks for when the routes change.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use slotway_coordination::proxy::{Action, Routes};
use tokio::task::spawn_local;
use tokio::time::{sleep, timeout};

use super::connection::Connection;
use super::registry::Registry;
use super::state::Interruption;

/// How long a freeze waits for a replica, before the primary is given its reads.
const REPLICA_WAIT: Duration = Duration::from_millis(50);
/// How long an acknowledgement waits for listeners to read what was sent under the old owners, or to reach a new primary.
const CATCH_UP_WAIT: Duration = Duration::from_secs(2);
/// It does not wait for a group that has been silent for this long, or for an old primary.
const SILENT_GROUP_WAIT: Duration = Duration::from_millis(500);
const READY_POLL: Duration = Duration::from_millis(1);

/// Each action waits by itself, so that a group that hangs delays no other's.
pub fn carry_out(registry: &Registry, old: &Arc<Routes>, new: &Routes, actions: Vec<Action>) {
    // Blocked commands withdraw by themselves.
    let mut connections = if actions.is_empty() { Vec::new() } else { registry.all() };
    connections.retain(|connection| !connection.is_blocking());
    for action in actions {
        let gate = registry.context.gate.clone();
        let busy = connections.iter().filter(|connection| !connection.is_idle());
        match action {
            Action::Abort { group } => busy.filter(|it| it.group == group).for_each(|it| it.abort()),
            Action::Drain { freeze, groups } => {
                let drained = join_all(busy.filter(|it| groups.contains(&it.group)).cloned().map(drain));
                spawn_local(async move {
                    drained.await;
                    gate.record(|gate| gate.drained(freeze));
                });
            }
            Action::CatchUp { group, from_epoch } => {
                let listening = connections.iter().filter(|it| it.group == group && it.is_observed());
                let caught_up = join_all(listening.map(|it| catch_up(it.clone(), old, new)));
                // A task of its own, since it has to end properly even if it is not waited for.
                let (caught_up, thread) = (spawn_local(caught_up), registry.context.thread.clone());
                spawn_local(async move {
                    let caught_up = thread.process.health.unless_silent(group, SILENT_GROUP_WAIT, caught_up);
                    let _ = timeout(CATCH_UP_WAIT, caught_up).await;
                    gate.record(|gate| gate.caught_up(group, from_epoch));
                });
            }
        }
    }
}

/// Gives a future that is ready once all that is queued on a connection now has ended.
pub fn drain(connection: Rc<Connection>) -> impl Future<Output = ()> {
    let mut drained = Box::pin(connection.drained());
    async move {
        if connection.replica.is_some() {
            if timeout(REPLICA_WAIT, &mut drained).await.is_ok() {
                return;
            }
            connection.interrupt(Interruption::Bypassed);
        }
        drained.await;
    }
}

/// Gives a future that is ready once a listening connection misses nothing that is published after the change.
///
/// Who owns a key changes at a cut-over, while messages from before it may still be on their way. So the connection
/// goes by the old owners until it has read those. The cut-over's freeze stays on until that has been acknowledged,
/// so no client writes to the new owner before it.
fn catch_up(connection: Rc<Connection>, old: &Arc<Routes>, new: &Routes) -> impl Future<Output = ()> + use<> {
    let has_old_messages = old.topology.is_moving_keys && connection.is_open();
    let finishes_old_primary = connection.finishes_old_primary(old, new);
    let drained = (has_old_messages || finishes_old_primary).then(|| connection.drained());
    connection.earlier_routes.borrow_mut().extend(has_old_messages.then(|| old.clone()));
    async move {
        match drained {
            Some(drained) if finishes_old_primary => {
                let _ = timeout(SILENT_GROUP_WAIT, drained).await;
                connection.interrupt(Interruption::ServerChanged);
            }
            Some(drained) => drained.await,
            None => {}
        }
        if has_old_messages {
            connection.earlier_routes.borrow_mut().pop_front();
        }
        let is_ready = || connection.observer.as_ref().is_none_or(|observer| observer.is_ready(&connection));
        let become_ready = async {
            while !is_ready() && connection.is_owned() && !connection.is_down() {
                sleep(READY_POLL).await;
            }
        };
        let _ = timeout(CATCH_UP_WAIT, become_ready).await;
    }
}
