//! Clients that wait: for a key, for replicas, for the disk, or for a shutdown.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};

use slotway_protocol::command::Command;
use slotway_protocol::{OwnedRequest, Request};

use crate::client::{ClientKey, Life};
use crate::context::{Context, Origin};
use crate::error::Error;
use crate::replication::Durability;
use crate::reply::Reply;
use crate::server::Server;
use crate::value::Blob;

/// What a command that blocks on keys waits for.
pub(crate) struct Wait {
    /// The type, as TYPE names it, that a key must hold for the command to be tried again.
    pub kind: &'static str,
    pub deadline_ms: Option<i64>,
    /// Try again also when the key is deleted or changes its type, so that the command can fail.
    pub ends_with_key: bool,
    /// What to run on a retry, if not the request as it was sent.
    pub retry_as: Option<OwnedRequest>,
}

pub(crate) struct KeyWait {
    keys: Vec<Blob>,
    kind: &'static str,
    ends_with_key: bool,
    command: &'static Command,
    request: OwnedRequest,
}

pub(crate) enum Reason {
    Keys(KeyWait),
    Durability(Durability),
    Shutdown,
}

pub(crate) struct Blocked {
    pub reason: Reason,
    deadline_ms: Option<i64>,
    /// Orders the waiters of a key.
    sequence: u64,
}

#[derive(Default)]
struct Waiters {
    clients: BTreeMap<u64, ClientKey>,
    is_ready: bool,
}

#[derive(Default)]
pub(crate) struct Blocking {
    /// By database; none is left empty.
    by_key: BTreeMap<usize, HashMap<Blob, Waiters>>,
    /// Keys that changed while clients waited for them.
    ready: VecDeque<(usize, Blob)>,
    deadlines: BTreeSet<(i64, ClientKey)>,
    /// Clients in WAIT or WAITAOF.
    pub awaiting_durability: BTreeSet<ClientKey>,
    pub client_count: usize,
    last_sequence: u64,
}

impl Blocking {
    /// Notes that `key` changed. Its waiters are served when the current command is over.
    #[inline]
    pub fn signal(&mut self, db: usize, key: &[u8]) {
        if !self.by_key.is_empty()
            && let Some(waiters) = self.waiters(db, key)
            && !std::mem::replace(&mut waiters.is_ready, true)
        {
            self.ready.push_back((db, key.into()));
        }
    }

    pub fn signal_all(&mut self, db: usize) {
        let keys: Vec<Blob> = self.by_key.get(&db).into_iter().flat_map(HashMap::keys).cloned().collect();
        keys.iter().for_each(|key| self.signal(db, key));
    }

    pub fn first_deadline_ms(&self) -> Option<i64> {
        self.deadlines.first().map(|&(deadline_ms, _)| deadline_ms)
    }

    pub fn deadline_count(&self) -> usize {
        self.deadlines.len()
    }

    pub fn key_count(&self) -> usize {
        self.by_key.values().map(HashMap::len).sum()
    }

    fn waiters(&mut self, db: usize, key: &[u8]) -> Option<&mut Waiters> {
        self.by_key.get_mut(&db)?.get_mut(key)
    }

    fn remove_waiter(&mut self, db: usize, key: &[u8], sequence: u64) {
        let Some(keys) = self.by_key.get_mut(&db) else { return };
        let Some(waiters) = keys.get_mut(key) else { return };
        waiters.clients.remove(&sequence);
        if waiters.clients.is_empty() {
            keys.remove(key);
        }
        if keys.is_empty() {
            self.by_key.remove(&db);
        }
    }
}

impl Server {
    pub fn block_on_keys(
        &mut self,
        key: ClientKey,
        command: &'static Command,
        request: Request<'_>,
        keys: Vec<Blob>,
        wait: Wait,
    ) {
        let Wait { kind, deadline_ms, ends_with_key, retry_as } = wait;
        let request = retry_as.unwrap_or_else(|| request.to_owned());
        self.block(key, Reason::Keys(KeyWait { keys, kind, ends_with_key, command, request }), deadline_ms);
    }

    pub fn block(&mut self, key: ClientKey, reason: Reason, deadline_ms: Option<i64>) {
        let (blocking, client) = (&mut self.blocking, &mut self.clients[key]);
        blocking.last_sequence += 1;
        blocking.client_count += 1;
        let sequence = blocking.last_sequence;
        match &reason {
            Reason::Keys(wait) => {
                for name in &wait.keys {
                    let waiters =
                        blocking.by_key.entry(client.db).or_default().entry(name.clone()).or_default();
                    waiters.clients.insert(sequence, key);
                }
            }
            Reason::Durability(_) => _ = blocking.awaiting_durability.insert(key),
            Reason::Shutdown => {}
        }
        blocking.deadlines.extend(deadline_ms.map(|deadline_ms| (deadline_ms, key)));
        client.blocked = Some(Box::new(Blocked { reason, deadline_ms, sequence }));
    }

    /// Takes the client off every waiting list, without answering it.
    pub fn end_wait(&mut self, key: ClientKey) -> Option<Reason> {
        let (blocking, client) = (&mut self.blocking, &mut self.clients[key]);
        let Blocked { reason, deadline_ms, sequence } = *client.blocked.take()?;
        if let Reason::Keys(wait) = &reason {
            wait.keys.iter().for_each(|name| blocking.remove_waiter(client.db, name, sequence));
        }
        if let Some(deadline_ms) = deadline_ms {
            blocking.deadlines.remove(&(deadline_ms, key));
        }
        blocking.awaiting_durability.remove(&key);
        blocking.client_count -= 1;
        self.schedule_run(key);
        Some(reason)
    }

    /// Ends a wait with the reply for a timeout, which for WAIT is also the reply for success.
    pub fn conclude_wait(&mut self, key: ClientKey) {
        let mut reply = Reply::new(self.clients[key].reply.protocol);
        match self.end_wait(key) {
            Some(Reason::Durability(wanted)) => self.report_durability(wanted, &mut reply),
            _ => reply.null_array(),
        }
        self.answer_blocked(key, &reply);
    }

    pub fn fail_wait(&mut self, key: ClientKey, error: &Error) {
        let mut reply = Reply::default();
        self.end_wait(key);
        self.report_error(key, error, &mut reply);
        self.answer_blocked(key, &reply);
    }

    /// Fails the waits whose reason is `chosen`, and returns their clients.
    pub fn fail_blocked(&mut self, chosen: fn(&Reason) -> bool, error: &Error) -> Vec<ClientKey> {
        let keys = self.clients.select(|client| client.blocked.as_ref().is_some_and(|it| chosen(&it.reason)));
        keys.iter().for_each(|&key| self.fail_wait(key, error));
        keys
    }

    fn answer_blocked(&mut self, key: ClientKey, answer: &Reply) {
        if self.clients[key].reply_mode != crate::client::ReplyMode::Off {
            self.push_to(key, |reply| reply.raw(&answer.bytes));
        }
    }

    pub fn time_out_blocked_clients(&mut self) {
        while let Some(&(_, key)) =
            self.blocking.deadlines.first().filter(|(at_ms, _)| *at_ms < self.clock.now_ms)
        {
            self.conclude_wait(key);
        }
    }

    /// Serves the waiters of keys that changed, longest waiting first. What they do may make more keys ready.
    #[inline]
    pub fn serve_ready_keys(&mut self) {
        // A wait that ends takes an element, which is a write.
        while !self.blocking.ready.is_empty() && !self.writes_are_paused() && self.loading.is_none() {
            let (db, name) = self.blocking.ready.pop_front().expect("the queue is not empty");
            self.serve_waiters(db, &name);
        }
    }

    fn serve_waiters(&mut self, db: usize, name: &[u8]) {
        let Some(waiters) = self.blocking.waiters(db, name) else { return };
        waiters.is_ready = false;
        let (mut next, mut has_served) = (0, false);
        while let Some((&sequence, &key)) =
            self.blocking.waiters(db, name).and_then(|it| it.clients.range(next..).next())
        {
            next = sequence + 1;
            let held = self.databases[db].entries.get(name).map(|entry| entry.value.type_name());
            if held.is_none() && has_served {
                // The waiters before took everything. Those behind are left unvisited, however many.
                break;
            }
            let client = &self.clients[key];
            let Some(Reason::Keys(wait)) = client.blocked.as_ref().map(|blocked| &blocked.reason) else {
                continue;
            };
            // A client that has hung up would never receive what it took.
            if client.life == Life::Open
                && !client.scheduling.hung_up
                && (held == Some(wait.kind) || wait.ends_with_key)
            {
                let (command, request) = (wait.command, wait.request.clone());
                has_served |= held.is_some();
                self.retry(key, command, request.view());
            }
        }
    }

    fn retry(&mut self, key: ClientKey, command: &'static Command, request: Request<'_>) {
        if let Err(reason) = self.authorize(key, command, &request, Origin::Retry) {
            return self.fail_wait(key, &Error::quoting("NOPERM ", &reason, ""));
        }
        let mut reply = Reply::new(self.clients[key].reply.protocol);
        let mut context = Context::new(self, key, command, Origin::Retry);
        context.answer(request, &mut reply);
        if context.blocked_on.is_none() {
            self.end_wait(key);
            self.answer_blocked(key, &reply);
        }
        self.finish_command(key);
    }
}
