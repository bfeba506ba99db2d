//! Carries servers' invalidations to the client that is to hear them.

use std::cell::Cell;
use std::rc::Rc;

use slotway_protocol::{OwnedRequest, Protocol, encode, reply};
use slotway_topology::{DATABASE_COUNT, INTERNAL_PREFIX};

use super::tracking::Options;
use crate::backend::{Lane, Observer};
use crate::client::{Client, Session};
use crate::fault::{Fault, build};
use crate::shared::Job;
use crate::worker::Worker;

/// What a server says is no longer valid.
pub enum Invalidation<'a> {
    Keys(Vec<&'a [u8]>),
    Everything,
}

impl<'a> Invalidation<'a> {
    /// Reads a RESP3 push, if it is an invalidation.
    pub fn parse(message: &'a [u8]) -> Option<Self> {
        let mut elements = reply::elements(Some(message).filter(|message| message[0] == b'>')?)?;
        reply::string(elements.next()?).filter(|kind| *kind == b"invalidate")?;
        Some(
            reply::elements(elements.next()?)
                .map_or(Self::Everything, |keys| Self::Keys(keys.filter_map(reply::string).collect())),
        )
    }
}

/// The client that gets another's invalidations.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Redirect {
    pub client: u64,
    worker: usize,
}

impl Redirect {
    pub async fn find(session: &Session, client: u64) -> Result<Self, Fault> {
        let found =
            session.worker.shared.ask_all(move |worker| worker.client(client).map(|_| worker.index)).await;
        let worker = found.into_iter().flatten().next();
        worker
            .map(|worker| Self { client, worker })
            .ok_or_else(|| Fault::new("ERR The client ID you want redirect to does not exist"))
    }
}

pub struct Relay {
    client: Rc<Client>,
    options: Options,
    silenced: Cell<bool>,
    /// Whether a flush is waiting for room in another worker's mailbox.
    flush_waiting: Rc<Cell<bool>>,
}

impl Relay {
    pub fn new(client: &Rc<Client>, options: Options) -> Rc<Self> {
        client.profile.borrow_mut().redirect_broken = false;
        Rc::new(Self {
            client: client.clone(),
            options,
            silenced: Cell::new(false),
            flush_waiting: Rc::default(),
        })
    }

    /// Drops whatever the lanes still bring while they close.
    pub fn silence(&self) {
        self.silenced.set(true);
    }

    /// `keys` is an encoded array, or `None` for everything.
    fn pass_on(&self, keys: Option<Vec<u8>>) {
        if self.silenced.get() {
            return;
        }
        let worker = &self.client.worker;
        let source = Redirect { client: self.client.id, worker: worker.index };
        let target = self.options.redirect.unwrap_or(source);
        if target.worker == worker.index {
            return deliver(worker, source, target, keys);
        }
        let job = move |keys| -> Job { Box::new(move |worker| deliver(worker, source, target, keys)) };
        let mailbox = &worker.shared.mailboxes[target.worker];
        // If the other thread is far behind, one flush stands for all that cannot be queued.
        if mailbox.try_send(job(keys)).is_err() && !self.flush_waiting.replace(true) {
            let (mailbox, waiting) = (mailbox.clone(), self.flush_waiting.clone());
            tokio::task::spawn_local(async move {
                let _ = mailbox.send(job(None)).await;
                waiting.set(false);
            });
        }
    }
}

/// Runs on the target's thread.
fn deliver(worker: &Rc<Worker>, source: Redirect, target: Redirect, keys: Option<Vec<u8>>) {
    let Some(client) = worker.client(target.client) else {
        let job: Job = Box::new(move |worker| {
            worker.client(source.client).iter().for_each(|client| report_broken(client, target))
        });
        // If there is no room, the next invalidation reports it.
        let _ = worker.shared.mailboxes[source.worker].try_send(job);
        return;
    };
    let (protocol, is_subscriber) = {
        let profile = client.profile.borrow();
        (profile.protocol, profile.is_subscriber())
    };
    let heading: &[&str] = match protocol {
        Protocol::Resp3 => &["invalidate"],
        Protocol::Resp2 if is_subscriber && source != target => &["message", "__redis__:invalidate"],
        Protocol::Resp2 => return,
    };
    client.push(&build(|out| {
        encode::push(out, protocol, heading.len() + 1);
        heading.iter().for_each(|word| encode::bulk(out, word));
        match keys {
            Some(keys) => out.extend(keys),
            None => encode::null(out, protocol),
        }
    }));
}

fn report_broken(client: &Rc<Client>, target: Redirect) {
    client.profile.borrow_mut().redirect_broken = true;
    if client.profile.borrow().protocol == Protocol::Resp3 {
        client.push(&build(|out| {
            encode::push(out, Protocol::Resp3, 2);
            encode::bulk(out, "tracking-redir-broken");
            encode::integer(out, target.client as i64);
        }));
    }
}

impl Observer for Relay {
    fn setup(&self, side_id: Option<i64>) -> Option<OwnedRequest> {
        let side_id = side_id.map(|id| id.to_string());
        let redirect = side_id.iter().flat_map(|id| [&b"REDIRECT"[..], id.as_bytes()]);
        let args: Vec<&[u8]> = [&b"CLIENT"[..], b"TRACKING", b"ON"]
            .into_iter()
            .chain(redirect)
            .chain(self.options.arguments())
            .collect();
        Some(OwnedRequest::from_args(&args))
    }

    fn notice(&self, lane: &Lane, message: &[u8]) -> bool {
        match Invalidation::parse(message) {
            Some(Invalidation::Keys(mut keys)) => {
                // An invalidation names no database, and one too many is better than one too few.
                let is_real = |key: &[u8]| {
                    (0..DATABASE_COUNT as u8).any(|at| lane.is_owner(at, key) || lane.spoke_as_owner(at, key))
                };
                keys.retain(|key| !key.starts_with(INTERNAL_PREFIX) && is_real(key));
                if !keys.is_empty() {
                    self.pass_on(Some(build(|out| encode::command(out, &keys))));
                }
            }
            Some(Invalidation::Everything) => self.missed(),
            None => {}
        }
        message[0] == b'>'
    }

    fn missed(&self) {
        self.pass_on(None);
    }
}
