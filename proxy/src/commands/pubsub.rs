//! Subscriptions.
//!
//! A subscriber is subscribed on every group, by lanes of its own. A message is published on exactly one, so
//! it arrives once wherever it came from (PUBLISH, a script or a keyspace event), and that server's count of
//! receivers is the true count over all proxies.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;

use futures_util::future::join_all;
use slotway_protocol::command::{Command, CommandId, Route};
use slotway_protocol::{Protocol, Request, encode, reply};
use slotway_topology::INTERNAL_PREFIX;

use super::arguments;
use crate::backend::{Effect, Lane, LaneSet, Observer, Sink, Spec};
use crate::client::{Client, Session};
use crate::fault::{Fault, Outcome, Reply, build, request};

/// The command that subscribes to each kind of name, in the order of `Profile::subscriptions`.
const SUBSCRIBE: [&str; 3] = ["SUBSCRIBE", "PSUBSCRIBE", "SSUBSCRIBE"];
const UNSUBSCRIBE: [&str; 3] = ["UNSUBSCRIBE", "PUNSUBSCRIBE", "SUNSUBSCRIBE"];
const PATTERNS: usize = 1;
const SHARD_CHANNELS: usize = 2;
/// What a name costs beyond its bytes, as counted toward `subscriber_buffer_limit`.
const NAME_OVERHEAD_BYTES: usize = 64;

type Names = [BTreeSet<Vec<u8>>; 3];

/// The lanes stay when the last subscription ends, since a client that subscribed once usually does again.
pub struct Subscriptions {
    subscriber: Rc<Subscriber>,
    lanes: Rc<LaneSet>,
}

struct Subscriber {
    client: Rc<Client>,
    names: RefCell<Names>,
    name_bytes: Cell<usize>,
    ended: Cell<bool>,
}

impl Subscriptions {
    pub fn is_active(&self) -> bool {
        self.subscriber.names.borrow().iter().any(|names| !names.is_empty())
    }
}

impl Drop for Subscriptions {
    fn drop(&mut self) {
        self.subscriber.ended.set(true);
    }
}

pub(super) fn check_allowed(command: &Command) -> Result<(), Fault> {
    if command.route == Route::Subscribe
        || matches!(command.id, CommandId::Ping | CommandId::Quit | CommandId::Reset)
    {
        return Ok(());
    }
    let allowed = "only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context";
    Err(Fault::new(format!("ERR Can't execute '{}': {allowed}", command.name)))
}

/// Subscribes or unsubscribes, and confirms once every group that can be reached has.
pub(super) async fn change(session: &mut Session, command: &Command, request: Request<'_>) -> Outcome {
    let (kind, adding) = match command.id {
        CommandId::Subscribe => (0, true),
        CommandId::Unsubscribe => (0, false),
        CommandId::Psubscribe => (PATTERNS, true),
        CommandId::Punsubscribe => (PATTERNS, false),
        CommandId::Ssubscribe => (SHARD_CHANNELS, true),
        _ => (SHARD_CHANNELS, false),
    };
    if adding {
        prepare(session, request)?;
    } else {
        // What was published before this goes before its confirmation.
        session.client.release_pushes();
    }
    let Some(Subscriptions { subscriber, lanes }) = &session.subscriptions else {
        return Ok(Subscriber::new(&session.client).apply(command, request, kind, false));
    };
    let confirmations = subscriber.apply(command, request, kind, adding);
    tell_every_group(lanes, request.bytes()).await;
    Ok(confirmations)
}

/// Ends every subscription. Closing the lanes would do that too, but a PUBLISH could still count them.
pub(super) async fn end(session: &mut Session) {
    let Some(subscriptions) = session.subscriptions.take() else { return };
    let names = subscriptions.subscriber.names.take();
    subscriptions.subscriber.ended.set(true);
    let used = UNSUBSCRIBE.iter().zip(&names).filter(|(_, names)| !names.is_empty());
    let requests: Vec<u8> = used.flat_map(|(command, _)| request!(*command)).collect();
    if !requests.is_empty() {
        tell_every_group(&subscriptions.lanes, &requests).await;
    }
}

/// The server's confirmations are pushes, which answer nothing. The reply to a PING follows them.
async fn tell_every_group(lanes: &LaneSet, requests: &[u8]) {
    let pieces = [requests, &request!("PING")];
    join_all(lanes.open_lanes().iter().map(|lane| lane.call_several(&pieces, 0, Effect::Read))).await;
}

fn prepare(session: &mut Session, request: Request<'_>) -> Result<(), Fault> {
    session.worker.routes().all_groups()?;
    let subscriptions = session.subscriptions.get_or_insert_with(|| {
        let subscriber = Rc::new(Subscriber::new(&session.client));
        Subscriptions {
            lanes: LaneSet::observed(&session.worker, Spec::LISTENING, subscriber.clone(), true),
            subscriber,
        }
    });
    let (added, limit) =
        (request.args().skip(1).map(weight).sum::<usize>(), session.worker.config().subscriber_buffer_limit);
    if subscriptions.subscriber.name_bytes.get() + added > limit.0 {
        return Err(Fault::new(format!(
            "ERR this client's subscriptions would exceed subscriber_buffer_limit ({limit})"
        )));
    }
    Ok(())
}

fn weight(name: &[u8]) -> usize {
    name.len() + NAME_OVERHEAD_BYTES
}

impl Subscriber {
    fn new(client: &Rc<Client>) -> Self {
        Self {
            client: client.clone(),
            names: RefCell::default(),
            name_bytes: Cell::new(0),
            ended: Cell::new(false),
        }
    }

    /// Changes the names and returns Redis's confirmations. A lane that connects later starts from the names.
    fn apply(&self, command: &Command, request: Request<'_>, kind: usize, adding: bool) -> Reply {
        let (mut names, mut profile, mut out) =
            (self.names.borrow_mut(), self.client.profile.borrow_mut(), Vec::new());
        let named: Vec<Vec<u8>> = if request.len() > 1 {
            request.args().skip(1).map(Vec::from).collect()
        } else {
            names[kind].iter().cloned().collect()
        };
        let protocol = profile.protocol;
        let mut confirm = |name: Option<&[u8]>, names: &Names| {
            encode::push(&mut out, protocol, 3);
            encode::bulk(&mut out, command.name);
            match name {
                Some(name) => encode::bulk(&mut out, name),
                None => encode::null(&mut out, protocol),
            }
            let count =
                if kind == SHARD_CHANNELS { names[kind].len() } else { names[0].len() + names[1].len() };
            encode::integer(&mut out, count as i64);
        };
        if named.is_empty() {
            confirm(None, &names);
        }
        for name in named {
            if adding && names[kind].insert(name.clone()) {
                self.name_bytes.update(|bytes| bytes + weight(&name));
            } else if !adding && names[kind].remove(&name) {
                self.name_bytes.update(|bytes| bytes - weight(&name));
            }
            confirm(Some(&name), &names);
        }
        profile.subscriptions = names.each_ref().map(BTreeSet::len);
        out
    }
}

impl Observer for Subscriber {
    fn connected(&self, lane: &Lane) {
        for (command, names) in
            SUBSCRIBE.iter().zip(&*self.names.borrow()).filter(|(_, names)| !names.is_empty())
        {
            let args: Vec<&[u8]> =
                [command.as_bytes()].into_iter().chain(names.iter().map(Vec::as_slice)).collect();
            lane.send(
                &[&build(|out| encode::command(out, &args)), &request!("PING")],
                0,
                Effect::Read,
                Sink::Nobody,
            );
        }
    }

    /// As in Redis, a subscriber that is no longer allowed one of its channels is disconnected.
    fn followed(&self) {
        let (account, names) = (self.client.login.account(), self.names.borrow());
        let is_forbidden = |(kind, names): (usize, &BTreeSet<Vec<u8>>)| {
            names.iter().any(|name| !account.user.may_subscribe(name, kind == PATTERNS))
        };
        if account.is_limited && !self.ended.get() && names.iter().enumerate().any(is_forbidden) {
            self.client.login.end(&self.client);
        }
    }

    fn notice(&self, lane: &Lane, message: &[u8]) -> bool {
        if message[0] != b'>' {
            return false;
        }
        if !self.ended.get() && is_for_clients(lane, message) == Some(true) {
            let protocol = self.client.profile.borrow().protocol;
            match protocol {
                Protocol::Resp3 => self.client.push(message),
                Protocol::Resp2 => self.client.push(&[b"*", &message[1..]].concat()),
            }
        }
        true
    }
}

/// Whether a push is a message, and not about Slotway's own keys or channels, or a job's copying.
fn is_for_clients(lane: &Lane, push: &[u8]) -> Option<bool> {
    let mut fields = reply::elements(push)?.map(reply::string);
    let channel = match fields.next()?? {
        b"message" | b"smessage" => fields.next()??,
        b"pmessage" => fields.nth(1)??,
        _ => return Some(false),
    };
    let event = channel.strip_prefix(b"__keyevent@");
    let Some(rest) = event.or_else(|| channel.strip_prefix(b"__keyspace@")) else {
        return Some(!channel.starts_with(INTERNAL_PREFIX));
    };
    let Some(end) = memchr::memmem::find(rest, b"__:") else { return Some(true) };
    let key = if event.is_some() { fields.next()?? } else { &rest[end + 3..] };
    let is_owner =
        arguments::database(&rest[..end]).map_or(true, |database| lane.spoke_as_owner(database, key));
    Some(is_owner && !key.starts_with(INTERNAL_PREFIX))
}
