//! Does to the connections what the gate asks for when the routes change.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use slotway_coordination::proxy::{Action, Routes};
use tokio::task::spawn_local;
use tokio::time::timeout;

use super::connection::Connection;
use super::registry::Registry;
use super::state::Interruption;

/// How long a freeze waits for a replica, before the primary is given its reads.
const REPLICA_WAIT: Duration = Duration::from_millis(50);
/// How long an acknowledgement waits for subscribers to read what was sent under the old owners.
const CATCH_UP_WAIT: Duration = Duration::from_millis(500);
/// And for them to reach a new primary.
const RECONNECT_WAIT: Duration = Duration::from_millis(250);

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
                let is_new_primary = old.primary(group) != new.primary(group);
                let caught_up = listening.filter_map(|it| catch_up(it.clone(), old, is_new_primary));
                // A task of its own, since it has to end properly even if it is not waited for.
                let caught_up = spawn_local(join_all(caught_up));
                spawn_local(async move {
                    let _ =
                        timeout(if is_new_primary { RECONNECT_WAIT } else { CATCH_UP_WAIT }, caught_up).await;
                    gate.record(|gate| gate.caught_up(group, from_epoch));
                });
            }
        }
    }
}

fn drain(connection: Rc<Connection>) -> impl Future<Output = ()> {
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
fn catch_up(
    connection: Rc<Connection>,
    old: &Arc<Routes>,
    is_new_primary: bool,
) -> Option<impl Future<Output = ()> + use<>> {
    let has_old_messages = old.topology.is_moving_keys && connection.is_open();
    let drained = (has_old_messages || is_new_primary).then(|| connection.drained())?;
    connection.earlier_routes.borrow_mut().extend(has_old_messages.then(|| old.clone()));
    Some(async move {
        drained.await;
        if has_old_messages {
            connection.earlier_routes.borrow_mut().pop_front();
        } else {
            // Its subscriptions were queued when it connected, behind the first wait.
            connection.drained().await;
        }
    })
}
