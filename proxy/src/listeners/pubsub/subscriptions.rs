//! One client's subscriptions, and what has to be true before a change to them is confirmed.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use slotway_protocol::slot::key_slot;
use slotway_topology::{Blob, INTERNAL_PREFIX};
use tokio::time::timeout;

use super::channels::{Channels, Pending, is_everywhere};
use super::subscriber::{Handover, Subscriber};
use crate::backend::Connection;
use crate::base::effect::Effect;
use crate::base::fault::{Fault, request};
use crate::client::Client;
use crate::peers::NameKind;

/// What a name costs beyond its bytes, as counted toward `subscriber_buffer_limit`.
const NAME_OVERHEAD_BYTES: usize = 64;
/// How long each proxy of a takeover waits for a subscriber's markers.
const MARKER_WAIT: Duration = Duration::from_secs(5);
const MARKER_LOOK_INTERVAL: Duration = Duration::from_millis(100);

/// Dropping it ends the subscriptions.
pub struct Subscriptions {
    channels: Rc<Channels>,
    subscriber: Rc<Subscriber>,
    names: RefCell<[BTreeSet<Rc<[u8]>>; 3]>,
    name_bytes: Cell<usize>,
}

fn weight(name: &[u8]) -> usize {
    name.len() + NAME_OVERHEAD_BYTES
}

impl Subscriptions {
    pub fn new(client: &Rc<Client>, channels: &Rc<Channels>) -> Self {
        let (names, name_bytes, handover) = Default::default();
        let subscriber = Rc::new(Subscriber { client: client.clone(), handover });
        Self { channels: channels.clone(), subscriber, names, name_bytes }
    }

    pub fn is_active(&self) -> bool {
        self.names.borrow().iter().any(|names| !names.is_empty())
    }

    pub fn names(&self, kind: NameKind) -> Vec<Vec<u8>> {
        self.names.borrow()[kind as usize].iter().map(|name| name.to_vec()).collect()
    }

    /// What the names would count toward the limit, with `more`.
    pub fn bytes_with(&self, more: &[Vec<u8>]) -> usize {
        self.name_bytes.get() + more.iter().map(|name| weight(name)).sum::<usize>()
    }

    /// Returns whether that changed anything.
    fn change(&self, kind: NameKind, name: &[u8], adding: bool, pending: &mut Pending) -> bool {
        let mut all = self.names.borrow_mut();
        let names = &mut all[kind as usize];
        if names.contains(name) == adding {
            return false;
        }
        match names.take(name) {
            Some(name) => self.channels.remove(kind, name, &self.subscriber, pending),
            None => _ = names.insert(self.channels.add(kind, name, &self.subscriber, pending)),
        }
        self.name_bytes.update(|bytes| if adding { bytes + weight(name) } else { bytes - weight(name) });
        self.subscriber.client.profile.borrow_mut().subscriptions = all.each_ref().map(BTreeSet::len);
        true
    }

    /// Waits until the messages that have been published so far are delivered.
    async fn catch_up(&self) {
        self.channels.servers.until_settled(self.channels.servers.tell(None)).await;
    }

    async fn settle(&self, pending: Pending) {
        self.channels.servers.until_settled(pending.round).await;
        self.channels.peers.extra_subscribers.until_shared(pending.count).await;
    }

    /// Once this returns, the client gets every message that is published to the `names`, and every proxy counts it.
    /// Gives which of them are new. After an error it has none of those.
    pub async fn subscribe(&self, kind: NameKind, names: &[Vec<u8>]) -> Result<Vec<bool>, Fault> {
        // Messages that were published for others are not for this client.
        if names.iter().any(|name| self.channels.subscriber_count(kind, name) > 0) {
            self.catch_up().await;
        }
        let mut pending = Pending::default();
        let are_new = Vec::from_iter(names.iter().map(|name| self.change(kind, name, true, &mut pending)));
        self.settle(pending).await;
        let Err(fault) = self.until_live(kind, names, pending.round).await else { return Ok(are_new) };
        for (name, _) in names.iter().zip(are_new).filter(|(_, is_new)| *is_new) {
            self.change(kind, name, false, &mut pending);
        }
        Err(fault)
    }

    /// Waits for the groups to which PUBLISH sends the `names`.
    async fn until_live(&self, kind: NameKind, names: &[Vec<u8>], round: u64) -> Result<(), Fault> {
        let (servers, routes) = (&self.channels.servers, self.channels.servers.gate.snapshot());
        let connections = servers.connections();
        let (anywhere, owned): (Vec<_>, Vec<_>) = names.iter().partition(|name| is_everywhere(kind, name));
        for name in owned {
            servers.until_live(&connections.to(routes.owner(key_slot(name))?), round).await?;
        }
        let mut others = if anywhere.is_empty() { Vec::new() } else { connections.started() };
        others.retain(|connection| !servers.is_live(connection, round));
        try_join_all(others.iter().map(|it| it.unless_out_of_service(servers.until_live(it, round))))
            .await
            .map(drop)
    }

    /// The client first gets what was published before. Gives which of the `names` it had.
    pub async fn unsubscribe(&self, kind: NameKind, names: &[Vec<u8>]) -> Vec<bool> {
        if names.iter().any(|name| self.names.borrow()[kind as usize].contains(name.as_slice())) {
            self.catch_up().await;
        }
        let mut pending = Pending::default();
        let were_there = names.iter().map(|name| self.change(kind, name, false, &mut pending)).collect();
        self.settle(pending).await;
        were_there
    }

    /// Every name, for the proxy that takes over.
    pub fn all_names(&self) -> Vec<(NameKind, Blob)> {
        let of_kind = |kind| self.names(kind).into_iter().map(move |name| (kind, Blob(name)));
        NameKind::ALL.into_iter().flat_map(of_kind).collect()
    }

    fn begin_handover(&self, is_arriving: bool, pending: &mut Pending) -> Rc<Handover> {
        let name = [INTERNAL_PREFIX, format!("takeover:{}", self.subscriber.client.id).as_bytes()].concat();
        let marker_channel = self.channels.add(NameKind::Channel, &name, &self.subscriber, pending);
        let (marked, marker_came) = Default::default();
        let handover = Rc::new(Handover { marker_channel, is_arriving, marked, marker_came });
        self.subscriber.handover.replace(Some(handover.clone()));
        handover
    }

    /// Listens for the markers of a [`Handover`]. The client may be handed over once this returns.
    pub async fn prepare_to_leave(&self) {
        let mut pending = Pending::default();
        self.begin_handover(false, &mut pending);
        self.settle(pending).await;
    }

    /// Takes over a client's subscriptions, and publishes its markers. Returns false if its user may not have them.
    pub async fn arrive(&self, names: &[(NameKind, Blob)]) -> bool {
        let (servers, mut pending) = (&self.channels.servers, Pending::default());
        let handover = self.begin_handover(true, &mut pending);
        names.iter().for_each(|(kind, name)| _ = self.change(*kind, &name.0, true, &mut pending));
        servers.until_settled(pending.round).await;
        let marker = request!("PUBLISH", handover.marker_channel, "");
        let mark = async |connection: Rc<Connection>| {
            servers.until_live(&connection, pending.round).await?;
            // PUBLISH is replicated, so during a failover it would put the old primary ahead of the new.
            servers.gate.routes_until(|routes| !routes.is_failing_over(connection.group)).await;
            connection.call(&marker, Effect::Read).await.map(drop)
        };
        let mark = async |it: Rc<Connection>| it.clone().unless_out_of_service(mark(it)).await;
        let _ = timeout(MARKER_WAIT, join_all(servers.connections().started().into_iter().map(mark))).await;
        names.iter().all(|(kind, name)| self.subscriber.is_allowed(*kind, &name.0))
    }

    /// Waits until the marker has come from every group that answers.
    pub async fn until_marked(&self) {
        let (Some(handover), servers) = (self.subscriber.handover.borrow().clone(), &self.channels.servers)
        else {
            return;
        };
        let is_awaited = |it: &Rc<Connection>| {
            !handover.marked.borrow().contains(&it.group) && servers.is_worth_waiting_for(it)
        };
        let all_marked = async {
            while servers.connections().started().iter().any(is_awaited) {
                let _ = timeout(MARKER_LOOK_INTERVAL, handover.marker_came.notified()).await;
            }
        };
        let _ = timeout(MARKER_WAIT, all_marked).await;
    }

    /// From now on this proxy delivers every group's messages.
    pub fn end_handover(&self) {
        if let Some(handover) = self.subscriber.handover.take() {
            let channel = handover.marker_channel.clone();
            self.channels.remove(NameKind::Channel, channel, &self.subscriber, &mut Pending::default());
        }
    }
}

impl Drop for Subscriptions {
    fn drop(&mut self) {
        self.end_handover();
        for (kind, names) in NameKind::ALL.into_iter().zip(self.names.take()) {
            names
                .into_iter()
                .for_each(|it| self.channels.remove(kind, it, &self.subscriber, &mut Pending::default()));
        }
    }
}
