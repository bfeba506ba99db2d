//! The state that a client's commands have set, and its ways to reach the groups.

use std::rc::Rc;

use slotway_protocol::command::Command;
use slotway_protocol::{Protocol, Request, Value, encode};
use slotway_topology::access::Role;
use tokio::sync::oneshot;

use super::dispatch::InFlight;
use super::handle::UNAUTHENTICATED_LIMIT_BYTES;
use super::{Client, Port};
use crate::acl;
use crate::backend::{Backends, Borrowed, Effect, Lane, LaneSet, Sink, Spec};
use crate::buffer::Buffer;
use crate::commands::{Monitor, Subscriptions, Tracking};
use crate::fault::{self, Fault, Outcome, Reply, build};
use crate::leases::Lease;
use crate::placement::{self, Placement};
use crate::routes::Routes;
use crate::transaction::{Transaction, Watch, wrap};
use crate::worker::Worker;

pub struct Session {
    pub worker: Rc<Worker>,
    pub client: Rc<Client>,
    pub spec: Spec,
    /// The shared lanes for `spec`, or the client's own while it is tracking.
    pub lanes: Rc<LaneSet>,
    pub authenticated: bool,
    pub readonly: bool,
    pub skip_next_reply: bool,
    pub quitting: bool,
    /// While EXEC runs commands one by one, none of them may block.
    pub in_exec: bool,
    pub transaction: Option<Transaction>,
    pub watch: Option<Box<Watch>>,
    pub tracking: Option<Box<Tracking>>,
    /// The CLIENT CACHING request that goes before each part of the next command.
    pub caching: Option<&'static [u8]>,
    pub subscriptions: Option<Subscriptions>,
    pub monitor: Option<Monitor>,
    pub(super) in_flight: InFlight,
}

impl Session {
    pub fn new(client: Rc<Client>) -> Self {
        let worker = client.worker.clone();
        let mut session = Self {
            lanes: Backends::shared(&worker, Spec::INITIAL),
            worker,
            client,
            spec: Spec::INITIAL,
            authenticated: false,
            readonly: false,
            skip_next_reply: false,
            quitting: false,
            in_exec: false,
            transaction: None,
            watch: None,
            tracking: None,
            caching: None,
            subscriptions: None,
            monitor: None,
            in_flight: InFlight::default(),
        };
        acl::log_out(&mut session);
        session
    }

    pub fn set_authenticated(&mut self, authenticated: bool) {
        self.authenticated = authenticated;
        let limit = self.worker.config().client_limit_bytes();
        self.client.limit_bytes.set(if authenticated { limit } else { UNAUTHENTICATED_LIMIT_BYTES });
    }

    /// Changes the database, the protocol or NO-TOUCH, and with them the lanes.
    pub fn set_spec(&mut self, spec: Spec) {
        if std::mem::replace(&mut self.spec, spec) == spec {
            return;
        }
        let mut profile = self.client.profile.borrow_mut();
        (profile.database, profile.protocol, profile.no_touch) =
            (spec.database, spec.protocol, spec.no_touch);
        drop(profile);
        self.choose_lanes();
    }

    pub fn choose_lanes(&mut self) {
        let own = self.tracking.as_mut().and_then(|tracking| tracking.open_lanes(&self.client, self.spec));
        self.lanes = own.unwrap_or_else(|| Backends::shared(&self.worker, self.spec));
    }

    pub fn protocol(&self) -> Protocol {
        self.spec.protocol
    }

    pub fn is_cluster_client(&self) -> bool {
        self.client.port == Port::Cluster
    }

    /// What HELLO and INFO say this server is.
    pub fn mode(&self) -> &'static str {
        if self.is_cluster_client() { "cluster" } else { "standalone" }
    }

    /// In RESP2 a subscriber may send only a few commands, since replies and messages look alike.
    pub fn is_resp2_subscriber(&self) -> bool {
        self.protocol() == Protocol::Resp2
            && self.subscriptions.as_ref().is_some_and(Subscriptions::is_active)
    }

    /// Whether the client is in a state that the fast path knows nothing of.
    pub(super) fn is_restricted(&self) -> bool {
        !self.authenticated || self.skip_next_reply || self.monitor.is_some() || self.is_resp2_subscriber()
    }

    /// Ends what lasts for one command or one transaction.
    #[inline]
    pub fn finish_command(&mut self, command: Option<&Command>) {
        if self.caching.is_some()
            && self.transaction.is_none()
            && command.is_none_or(|command| !command.name.starts_with("client|"))
        {
            self.caching = None;
        }
    }

    /// Sends a request on this client's behalf.
    #[inline]
    pub fn send(&self, lane: &Lane, bytes: &[u8], skipped: u32, effect: Effect, sink: Sink) {
        if effect.writes() {
            self.client.writes.note(lane.group);
        }
        // Only the client's own lanes track, and only they have an observer.
        match self.caching.filter(|_| lane.is_observed()) {
            None => lane.send(&[bytes], skipped, effect, sink),
            Some(caching) => lane.send(&[caching, bytes], skipped + 1, effect, sink),
        }
    }

    /// [`Self::send`] for a script, which its server is made to run under the rules of the client's user. If it
    /// is restricted, `left` gets the reply to the AUTH that ends that.
    pub fn send_script(&self, lane: &Lane, bytes: &[u8], effect: Effect, sink: Sink, left: Sink) {
        let Some(confinement) = acl::confinement(self, lane.role()) else {
            return self.send(lane, bytes, 0, effect, sink);
        };
        if effect.writes() {
            self.client.writes.note(lane.group);
        }
        let ([powerless, confined], caching) =
            (&confinement.enter, self.caching.filter(|_| lane.is_observed()));
        let pieces = [powerless, confined, caching.unwrap_or_default(), bytes];
        lane.send_confined(&pieces, 2 + u32::from(caching.is_some()), effect, sink);
        // A lane that sends the script on another connection sends this too, since it is a read and is younger.
        // It is guarded because a failed AUTH may get no reply, and must not take the next request's.
        lane.send(&[&confinement.leave], 0, Effect::ReadScript, left);
    }

    /// Sends a script now; the future only waits for the reply, and until the connection is its own user again.
    pub fn call_script(
        &self,
        lane: &Lane,
        bytes: &[u8],
        effect: Effect,
    ) -> impl Future<Output = Outcome> + use<> {
        let ((sender, receiver), (left, has_left)) = (oneshot::channel(), oneshot::channel());
        self.send_script(lane, bytes, effect, Sink::Call(sender), Sink::Call(left));
        async {
            let _ = has_left.await;
            receiver.await.expect("a lane answers or fails every request")
        }
    }

    /// Sends a request now; the future only waits for the reply.
    pub fn call_on(
        &self,
        lane: &Lane,
        bytes: &[u8],
        skipped: u32,
        effect: Effect,
    ) -> impl Future<Output = Outcome> + use<> {
        let (sender, receiver) = oneshot::channel();
        self.send(lane, bytes, skipped, effect, Sink::Call(sender));
        async { receiver.await.expect("a lane answers or fails every request") }
    }

    /// See [`Self::call_on`].
    pub fn call(&self, group: u16, bytes: &[u8], effect: Effect) -> impl Future<Output = Outcome> + use<> {
        self.call_on(&self.lanes.lane(group), bytes, 0, effect)
    }

    /// Sends a large write on a lane of its own, so that no other client's request waits behind it.
    pub async fn call_large(&self, group: u16, bytes: &[u8]) -> Outcome {
        let request = Buffer::from_large_slice(bytes).await;
        self.client.writes.note(group);
        self.borrow_lane(group).call_large(request, Effect::Write).await
    }

    /// Sends `requests` now as one transaction; the future gives the reply to each.
    pub fn call_atomically<R: AsRef<[u8]>>(
        &self,
        lane: &Lane,
        requests: &[R],
        effect: Effect,
    ) -> impl Future<Output = Result<Vec<Reply>, Fault>> + use<R> {
        self.call_wrapped(lane, &wrap(requests.iter().map(AsRef::as_ref)), requests.len(), effect)
    }

    fn call_wrapped(
        &self,
        lane: &Lane,
        bytes: &[u8],
        count: usize,
        effect: Effect,
    ) -> impl Future<Output = Result<Vec<Reply>, Fault>> + use<> {
        let reply = self.call_on(lane, bytes, count as u32 + 1, effect);
        async move {
            let reply = reply.await?;
            // The client sent no EXEC, so it is given the cause alone.
            if let Some(cause) = reply.strip_prefix(b"-EXECABORT Transaction discarded because of: ") {
                let has_code = cause
                    .split(|&byte| byte == b' ')
                    .next()
                    .is_some_and(|word| word.iter().all(u8::is_ascii_uppercase));
                return Err(Fault::new(
                    [if has_code { "" } else { "ERR " }.as_bytes(), cause.trim_ascii_end()].concat(),
                ));
            }
            let replies = fault::elements(&reply)?;
            if replies.len() == count {
                Ok(replies.into_iter().map(Vec::from).collect())
            } else {
                Err(Fault::unexpected_reply())
            }
        }
    }

    /// Sends a request inside a transaction, where a blocking command answers at once.
    pub fn call_unblocked(
        &self,
        group: u16,
        request: &[u8],
        effect: Effect,
    ) -> impl Future<Output = Outcome> + use<> {
        let replies = self.call_wrapped(&self.lanes.lane(group), &wrap([request].into_iter()), 1, effect);
        async { Ok(replies.await?.remove(0)) }
    }

    /// The shared lanes that log in with `role`, in this client's database and protocol.
    pub fn lanes_as(&self, role: Role) -> Rc<LaneSet> {
        Backends::shared(&self.worker, Spec { role, no_touch: false, ..self.spec })
    }

    /// A lane that no other client uses. A tracking client keeps to its own, where its reads are noted.
    pub fn borrow_lane(&self, group: u16) -> Borrowed {
        if self.tracking.as_ref().is_some_and(|tracking| tracking.has_lanes()) {
            Borrowed::own(self.lanes.lane(group))
        } else {
            Borrowed::from_pool(&self.worker, self.spec, group)
        }
    }

    /// Waits until a command may use the `slots`.
    pub async fn lease(&self, effect: Effect, slots: impl Fn(&Routes) -> Vec<u16>) -> Result<Lease, Fault> {
        Lease::take(&self.worker, effect.writes(), |routes| Some(slots(routes))).await
    }

    /// Waits until a command may use every slot.
    pub async fn lease_all(&self, effect: Effect) -> Result<Lease, Fault> {
        Lease::take(&self.worker, effect.writes(), |_| None).await
    }

    /// Like [`Self::lease`], and also waits until the lanes to the slots' groups have room.
    pub async fn lease_with_room(
        &self,
        effect: Effect,
        slots: impl Fn(&Routes) -> Vec<u16>,
    ) -> Result<Lease, Fault> {
        loop {
            let lease = self.lease(effect, &slots).await?;
            let mut lanes = slots(&lease)
                .into_iter()
                .filter_map(|slot| lease.owner(slot).ok())
                .map(|group| self.lanes.lane(group));
            let Some(crowded) = lanes.find(|lane| !lane.has_room()) else { return Ok(lease) };
            drop(lease);
            crowded.room().await;
        }
    }

    /// [`Self::lease_with_room`] for a request's keys.
    pub async fn lease_keys(&self, command: &Command, request: Request<'_>) -> Result<Lease, Fault> {
        self.lease_with_room(Effect::of(command), |routes| {
            placement::slots(routes, self.spec.database, command, &request).collect()
        })
        .await
    }

    #[inline]
    pub fn place(
        &self,
        routes: &Routes,
        command: &Command,
        request: &Request<'_>,
    ) -> Result<Placement, Fault> {
        placement::place(routes, self.worker.config().cross_slot, self.spec.database, command, request)
    }

    pub fn null(&self) -> Reply {
        build(|out| encode::null(out, self.protocol()))
    }

    pub fn null_array(&self) -> Reply {
        build(|out| encode::null_array(out, self.protocol()))
    }

    /// A reply that is text for people.
    pub fn text(&self, text: impl AsRef<[u8]>) -> Outcome {
        Ok(build(|out| encode::verbatim(out, self.protocol(), text)))
    }

    /// A reply in this client's protocol.
    pub fn encode(&self, value: &Value) -> Outcome {
        Ok(build(|out| value.encode(out, self.protocol())))
    }
}
