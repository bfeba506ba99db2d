//! Takes a client's invalidations to whoever is to hear them, which with REDIRECT may be on another thread or proxy.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use slotway_protocol::{Protocol, encode};
use slotway_topology::Blob;
use tokio::time::sleep;

use crate::base::fault::{Fault, build};
use crate::client::{Client, Clients, Stale, invalidate, invalidate_client};
use crate::peers::{Peers, Question};

/// Past this, one flush stands for all the invalidations that wait.
const MAX_WAITING_BYTES: usize = 64 * 1024;
const KEY_OVERHEAD_BYTES: usize = 16;
/// In a takeover a client is on neither proxy for a moment, so it is looked for several times.
const SEARCHES: usize = 3;
const SEARCH_INTERVAL: Duration = Duration::from_millis(100);

pub struct Recipient {
    source: Rc<Client>,
    peers: Arc<Peers>,
    target: Cell<u64>,
    waiting: RefCell<Vec<Stale>>,
    waiting_bytes: Cell<usize>,
    is_sending: Cell<bool>,
}

/// Returns whether some proxy has the client, or an error if one that may have it does not answer.
async fn deliver(clients: &Clients, peers: &Peers, client: u64, stale: Vec<Stale>) -> Result<bool, Fault> {
    if invalidate_client(&clients.mailboxes, client, stale.clone()).await {
        return Ok(true);
    }
    Ok(peers.find(Question::Invalidate { client, stale }).await?.unwrap_or(false))
}

pub async fn client_exists(clients: &Clients, peers: &Peers, id: u64) -> Result<bool, Fault> {
    deliver(clients, peers, id, Vec::new()).await
}

impl Recipient {
    pub fn new(source: &Rc<Client>, peers: &Arc<Peers>) -> Rc<Self> {
        let (target, waiting, waiting_bytes, is_sending) = Default::default();
        Rc::new(Self {
            source: source.clone(),
            peers: peers.clone(),
            target,
            waiting,
            waiting_bytes,
            is_sending,
        })
    }

    /// `None` stands for every key.
    pub fn tell(self: &Rc<Self>, redirect: Option<u64>, keys: Option<&[&[u8]]>) {
        let Some(target) = redirect.filter(|&target| target != self.source.id) else {
            return invalidate(&self.source, keys, false);
        };
        // What waits goes first, even if the target has since arrived on this thread.
        let is_ready = |client: &Rc<Client>| !client.is_closed() && !self.is_sending.get();
        if let Some(client) = self.source.clients.get(target).filter(is_ready) {
            return invalidate(&client, keys, true);
        }
        self.target.set(target);
        let bytes = keys.into_iter().flatten().map(|key| key.len() + KEY_OVERHEAD_BYTES).sum::<usize>();
        self.waiting_bytes.update(|waiting| waiting + bytes);
        match keys.filter(|_| self.waiting_bytes.get() <= MAX_WAITING_BYTES) {
            Some(keys) => {
                self.waiting.borrow_mut().push(Some(keys.iter().map(|&key| Blob::from(key)).collect()))
            }
            None => self.wait_with_flush(),
        }
        if !self.is_sending.replace(true) {
            tokio::task::spawn_local(self.clone().send_waiting());
        }
    }

    fn wait_with_flush(&self) {
        self.waiting.replace(vec![None]);
        self.waiting_bytes.set(0);
    }

    async fn send_waiting(self: Rc<Self>) {
        let mut searches = 0;
        while !self.waiting.borrow().is_empty() {
            self.waiting_bytes.set(0);
            let found =
                deliver(&self.source.clients, &self.peers, self.target.get(), self.waiting.take()).await;
            searches = if matches!(found, Ok(false)) { searches + 1 } else { 0 };
            if searches == SEARCHES {
                self.report_broken();
                searches = 0;
            } else if !matches!(found, Ok(true)) && !self.source.is_closed() {
                self.wait_with_flush();
                sleep(SEARCH_INTERVAL).await;
            }
        }
        self.is_sending.set(false);
    }

    fn report_broken(&self) {
        let mut profile = self.source.profile.borrow_mut();
        if profile.tracking_redirect != Some(self.target.get()) {
            return;
        }
        profile.redirect_broken = true;
        let protocol = profile.protocol;
        drop(profile);
        if protocol == Protocol::Resp3 {
            self.source.push(&build(|out| {
                encode::push(out, protocol, 2);
                encode::bulk(out, "tracking-redir-broken");
                encode::integer(out, self.target.get() as i64);
            }));
        }
    }
}
