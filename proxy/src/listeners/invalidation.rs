//! Carries servers' invalidations to the client that is to hear them.

use std::cell::Cell;
use std::rc::Rc;

use slotway_protocol::{OwnedRequest, Protocol, encode, reply};
use slotway_topology::{DATABASE_COUNT, INTERNAL_PREFIX};

use crate::backend::{Connection, Observer};
use crate::base::fault::{Fault, build};
use crate::client::{Client, Clients};
use crate::process::Job;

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
    thread: usize,
}

impl Redirect {
    pub async fn find(clients: &Clients, client: u64) -> Result<Self, Fault> {
        let found =
            clients.mailboxes.ask_all(move |clients| clients.get(client).map(|_| clients.thread.index));
        let thread = found.await.into_iter().flatten().next();
        let missing = || Fault::new("ERR The client ID you want redirect to does not exist");
        thread.map(|thread| Self { client, thread }).ok_or_else(missing)
    }
}

pub struct Relay {
    client: Rc<Client>,
    redirect: Option<Redirect>,
    /// What follows CLIENT TRACKING ON.
    arguments: Vec<Vec<u8>>,
    silenced: Cell<bool>,
    /// Whether a flush is waiting for room in another thread's mailbox.
    flush_waiting: Rc<Cell<bool>>,
}

impl Relay {
    pub fn new(client: &Rc<Client>, redirect: Option<Redirect>, arguments: Vec<Vec<u8>>) -> Rc<Self> {
        client.profile.borrow_mut().redirect_broken = false;
        Rc::new(Self {
            client: client.clone(),
            redirect,
            arguments,
            silenced: Cell::new(false),
            flush_waiting: Rc::default(),
        })
    }

    /// Drops whatever the connections still bring while they close.
    pub fn silence(&self) {
        self.silenced.set(true);
    }

    /// `keys` is an encoded array, or `None` for everything.
    fn pass_on(&self, keys: Option<Vec<u8>>) {
        if self.silenced.get() {
            return;
        }
        let clients = &self.client.clients;
        let source = Redirect { client: self.client.id, thread: clients.thread.index };
        let target = self.redirect.unwrap_or(source);
        if target.thread == source.thread {
            return deliver(clients, source, target, keys);
        }
        let job =
            move |keys| -> Job<Clients> { Box::new(move |clients| deliver(clients, source, target, keys)) };
        let mailbox = &clients.mailboxes.all()[target.thread];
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
fn deliver(clients: &Clients, source: Redirect, target: Redirect, keys: Option<Vec<u8>>) {
    let Some(client) = clients.get(target.client) else {
        let job: Job<Clients> = Box::new(move |clients| {
            clients.get(source.client).iter().for_each(|client| report_broken(client, target))
        });
        // If there is no room, the next invalidation reports it.
        let _ = clients.mailboxes.all()[source.thread].try_send(job);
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
            .chain(self.arguments.iter().map(Vec::as_slice))
            .collect();
        Some(OwnedRequest::from_args(&args))
    }

    fn notice(&self, connection: &Connection, message: &[u8]) -> bool {
        match Invalidation::parse(message) {
            Some(Invalidation::Keys(mut keys)) => {
                // An invalidation names no database, and one too many is better than one too few.
                let is_real = |key: &[u8]| {
                    (0..DATABASE_COUNT as u8)
                        .any(|at| connection.is_owner(at, key) || connection.spoke_as_owner(at, key))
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
