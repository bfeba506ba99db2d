//! PUBLISH, SUBSCRIBE, MONITOR and their kin.

use slotway_link::units::Size;
use slotway_protocol::command::{Command, CommandId, Flags, Route};
use slotway_protocol::slot::key_slot;
use slotway_protocol::{Request, encode};

use crate::base::effect::Effect;
use crate::base::fault::{Fault, Outcome, ok};
use crate::listeners::add_receivers;
use crate::peers::NameKind;
use crate::session::Session;

/// By default a server disconnects a subscriber for which 32 MB wait, and here that stands for a thread's subscribers.
const MAX_MESSAGE_BYTES: usize = 31 << 20;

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

/// How many receivers of a PUBLISH or SPUBLISH its server does not know of.
pub fn extra_receivers(session: &Session, command: &Command, request: &Request<'_>) -> u64 {
    let kind = if command.id == CommandId::Spublish { NameKind::ShardChannel } else { NameKind::Channel };
    session.listeners.peers.extra_subscribers.of_message(kind, request.arg(1))
}

/// Refuses a message that no subscriber could take, and that would cost others their messages.
pub fn check_message(session: &Session, request: &Request<'_>) -> Result<(), Fault> {
    let limit = Size(MAX_MESSAGE_BYTES.max(session.config().subscriber_buffer_limit.0 - (1 << 20)));
    if request.bytes().len() > limit.0 {
        return Err(Fault::new(format!(
            "ERR a message may have at most {limit}: see subscriber_buffer_limit"
        )));
    }
    Ok(())
}

pub(super) async fn publish(session: &Session, command: &Command, request: Request<'_>) -> Outcome {
    let slot = key_slot(request.arg(1));
    session.routes().owner(slot)?;
    session.listeners.peers.extra_subscribers.until_current().await;
    let pass = session.groups.enter(Effect::Write, |_| [slot].into_iter().collect()).await?;
    let extra = extra_receivers(session, command, &request);
    let count = pass.in_one_step().call(pass.routes.owner(slot)?, request.bytes(), Effect::Write).await?;
    Ok(add_receivers(&count, extra))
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
    let [channels, patterns, shard_channels] = session.client.profile.borrow().subscriptions;
    let mut count = if kind == NameKind::ShardChannel { shard_channels } else { channels + patterns } as i64;
    let mut names: Vec<_> = request.args().skip(1).map(Vec::from).collect();
    let changed = if adding {
        subscribe(session, kind, &names).await?
    } else {
        // What was published before this goes before its confirmation.
        session.client.release_pushes();
        if names.is_empty() {
            names = session.subscriptions().names(kind);
        }
        session.subscriptions().unsubscribe(kind, &names).await
    };
    let (protocol, mut out) = (session.protocol(), Vec::new());
    for (name, has_changed) in
        names.iter().map(Some).zip(changed).chain(names.is_empty().then_some((None, false)))
    {
        count += i64::from(has_changed) * if adding { 1 } else { -1 };
        encode::push(&mut out, protocol, 3);
        encode::bulk(&mut out, command.name);
        match name {
            Some(name) => encode::bulk(&mut out, name),
            None => encode::null(&mut out, protocol),
        }
        encode::integer(&mut out, count);
    }
    Ok(out)
}

async fn subscribe(session: &mut Session, kind: NameKind, names: &[Vec<u8>]) -> Result<Vec<bool>, Fault> {
    session.routes().all_groups()?;
    let limit = session.config().subscriber_buffer_limit;
    if session.subscriptions().bytes_with(names) > limit.0 {
        return Err(Fault::new(format!(
            "ERR this client's subscriptions would exceed subscriber_buffer_limit ({limit})"
        )));
    }
    let outcome = session.subscriptions().subscribe(kind, names).await;
    // Another group may have sent a message meanwhile, which the client would take for a reply.
    if !session.subscriptions().is_active() && session.tracking.is_none() {
        session.client.take_deferred();
    }
    outcome
}

/// Ends every subscription, and waits until no PUBLISH counts them.
pub(super) async fn end(session: &mut Session) {
    let Some(subscriptions) = session.subscriptions.take() else { return };
    for kind in NameKind::ALL {
        subscriptions.unsubscribe(kind, &subscriptions.names(kind)).await;
    }
}

pub(super) async fn monitor(session: &mut Session) -> Outcome {
    if session.in_exec {
        return Err(Fault::new("ERR MONITOR isn't allowed for DENY BLOCKING client"));
    }
    if session.monitor.is_some() {
        return Ok(Vec::new());
    }
    session.routes().all_groups()?;
    session.monitor =
        Some(session.listeners.monitors.start(&session.client, &session.groups.backends).await?);
    session.client.profile.borrow_mut().monitoring = true;
    ok()
}
