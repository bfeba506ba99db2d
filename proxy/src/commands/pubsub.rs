//! SUBSCRIBE, MONITOR and their kin.

use std::time::Duration;

use futures_util::future::join_all;
use slotway_protocol::command::{Command, CommandId, Flags, Route};
use slotway_protocol::slot::key_slot;
use slotway_protocol::{Request, encode};

use crate::base::effect::Effect;
use crate::base::fault::{Fault, Outcome, ok, request};
use crate::listeners::{Monitor, NameKind, Subscriptions};
use crate::session::{OPTIONAL_WAIT, Session};

/// How long a group may be silent before a plain channel is confirmed without it. Only a script can publish to the
/// channel there, and the group joins when it can.
const OTHER_GROUPS_WAIT: Duration = Duration::from_millis(250);

/// Refuses what a RESP2 subscriber may not send.
pub fn check_for_subscriber(command: &Command) -> Result<(), Fault> {
    if command.route == Route::Subscribe
        || matches!(command.id, CommandId::Ping | CommandId::Quit | CommandId::Reset)
    {
        return Ok(());
    }
    let allowed = "only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context";
    Err(Fault::new(format!("ERR Can't execute '{}': {allowed}", command.name)))
}

/// Refuses what a client in MONITOR may not send.
pub fn check_for_monitor(command: &Command) -> Result<(), Fault> {
    if command.flags.intersects(Flags::WRITE.with(Flags::READONLY))
        || matches!(command.route, Route::Script | Route::Publish)
    {
        return Err(Fault::new("ERR Replica can't interact with the keyspace"));
    }
    Ok(())
}

/// Subscribes or unsubscribes, and gives Redis's confirmations.
pub(super) async fn change(session: &mut Session, command: &Command, request: Request<'_>) -> Outcome {
    let (kind, adding) = match command.id {
        CommandId::Subscribe => (NameKind::Channel, true),
        CommandId::Unsubscribe => (NameKind::Channel, false),
        CommandId::Psubscribe => (NameKind::Pattern, true),
        CommandId::Punsubscribe => (NameKind::Pattern, false),
        CommandId::Ssubscribe => (NameKind::ShardChannel, true),
        _ => (NameKind::ShardChannel, false),
    };
    let mut names: Vec<_> = request.args().skip(1).map(Vec::from).collect();
    if adding {
        prepare(session, &names)?;
    } else {
        // What was published before this goes before its confirmation.
        session.client.release_pushes();
    }
    let subscriptions = session.subscriptions.as_ref();
    if let Some(subscriptions) = subscriptions.filter(|_| names.is_empty()) {
        names = subscriptions.names(kind);
    }
    let (protocol, mut out) = (session.protocol(), Vec::new());
    for name in names.iter().map(Some).chain(names.is_empty().then_some(None)) {
        subscriptions.zip(name).inspect(|(subscriptions, name)| subscriptions.change(kind, name, adding));
        encode::push(&mut out, protocol, 3);
        encode::bulk(&mut out, command.name);
        match name {
            Some(name) => encode::bulk(&mut out, name),
            None => encode::null(&mut out, protocol),
        }
        let [channels, patterns, shard_channels] = session.client.profile.borrow().subscriptions;
        encode::integer(
            &mut out,
            if kind == NameKind::ShardChannel { shard_channels } else { channels + patterns } as i64,
        );
    }
    if let Some(subscriptions) = subscriptions {
        let is_everywhere = kind == NameKind::Pattern || names.iter().any(|name| name.starts_with(b"__key"));
        let owners = names.iter().filter(|_| adding && !is_everywhere);
        let owners: Vec<_> = owners.filter_map(|name| session.routes().owner(key_slot(name)).ok()).collect();
        let patience = if is_everywhere { OPTIONAL_WAIT } else { OTHER_GROUPS_WAIT };
        tell_every_group(session, subscriptions, request.bytes(), &owners, patience).await;
        subscriptions.confirm();
    }
    Ok(out)
}

fn prepare(session: &mut Session, names: &[Vec<u8>]) -> Result<(), Fault> {
    session.routes().all_groups()?;
    let limit = session.config().subscriber_buffer_limit;
    let new = || Subscriptions::new(&session.client, &session.groups.backends);
    if session.subscriptions.get_or_insert_with(new).bytes_with(names) > limit.0 {
        return Err(Fault::new(format!(
            "ERR this client's subscriptions would exceed subscriber_buffer_limit ({limit})"
        )));
    }
    Ok(())
}

/// Ends every subscription. Closing the connections would do that too, but a PUBLISH could still count them.
pub(super) async fn end(session: &mut Session) {
    let Some(subscriptions) = session.subscriptions.take() else { return };
    let mut requests = Vec::new();
    for kind in NameKind::ALL {
        let names = subscriptions.names(kind);
        names.iter().for_each(|name| subscriptions.change(kind, name, false));
        requests.extend(if names.is_empty() { Vec::new() } else { request!(kind.commands()[1]) });
    }
    subscriptions.confirm();
    if !requests.is_empty() {
        tell_every_group(session, &subscriptions, &requests, &[], OTHER_GROUPS_WAIT).await;
    }
}

/// Waits for the `needed` groups, and for each other one unless it has been silent for `patience`.
async fn tell_every_group(
    session: &Session,
    subscriptions: &Subscriptions,
    requests: &[u8],
    needed: &[u16],
    patience: Duration,
) {
    // The server's confirmations are pushes, which answer nothing. The reply to a PING follows them.
    let pieces = [requests, &request!("PING")];
    let calls = subscriptions.connections.started().into_iter().map(|connection| {
        let patience = if needed.contains(&connection.group) { Duration::MAX } else { patience };
        let answer = connection.call_several(&pieces, 0, Effect::Read);
        session.process().health.unless_silent(connection.group, patience, answer)
    });
    join_all(calls).await;
}

pub(super) async fn monitor(session: &mut Session) -> Outcome {
    if session.in_exec {
        return Err(Fault::new("ERR MONITOR isn't allowed for DENY BLOCKING client"));
    }
    if session.monitor.is_some() {
        return Ok(Vec::new());
    }
    session.routes().all_groups()?;
    let monitor = Monitor::start(&session.client, &session.groups.backends);
    monitor.connections.set_up(OPTIONAL_WAIT).await;
    session.monitor = Some(monitor);
    session.client.profile.borrow_mut().monitoring = true;
    ok()
}
