//! One client's way to the groups: which connections it uses, and how a request is sent on its behalf.
//!
//! What is sent here must have passed the gate just before, or touch no key. A command that has awaited since it was
//! admitted sends through its [`super::Pass`].

use std::rc::Rc;

use slotway_coordination::proxy::Routes;
use slotway_protocol::command::Command;
use slotway_protocol::{Request, encode};
use slotway_topology::Durability;
use slotway_topology::access::Role;

use crate::backend::{Backends, Connection, ConnectionSet, ReplyTarget, Spec};
use crate::base::config::CrossSlotMode;
use crate::base::effect::Effect;
use crate::base::fault::{self, EXEC, Fault, MULTI, Outcome, Reply, build};
use crate::client::Client;
use crate::listeners::Member;
use crate::locks::{Keeper, Work};
use crate::routing::Gate;
use crate::routing::placement::{self, Placement};

#[derive(Clone)]
pub struct Groups {
    pub client: Rc<Client>,
    pub gate: Rc<Gate>,
    pub backends: Rc<Backends>,
    pub keeper: Rc<Keeper>,
    /// Set for the commands that run under a lock. They are steps of this transaction.
    pub work: Option<Rc<Work>>,
    pub spec: Spec,
    /// The shared connections for `spec`, which are others while the client is tracking.
    pub connections: Rc<ConnectionSet>,
    pub tracking: Option<Rc<Member>>,
    /// The CLIENT CACHING request that goes before each part of the next command.
    pub caching: Option<&'static [u8]>,
}

impl Groups {
    pub fn new(client: Rc<Client>, gate: Rc<Gate>, backends: Rc<Backends>, keeper: Rc<Keeper>) -> Self {
        let (spec, connections) = (Spec::INITIAL, backends.shared(Spec::INITIAL));
        Self { client, gate, backends, keeper, work: None, spec, connections, tracking: None, caching: None }
    }

    #[inline]
    pub fn cross_slot(&self, routes: &Routes) -> CrossSlotMode {
        match self.work {
            Some(_) => CrossSlotMode::Atomic,
            None => self.client.thread.config().cross_slot_mode(routes.is_atomic()),
        }
    }

    #[inline]
    pub fn is_atomic(&self, routes: &Routes) -> bool {
        self.cross_slot(routes) == CrossSlotMode::Atomic
    }

    #[inline(always)]
    pub fn place(
        &self,
        routes: &Routes,
        command: &Command,
        request: &Request<'_>,
    ) -> Result<Placement, Fault> {
        placement::place(routes, || self.cross_slot(routes), self.spec.database, command, request)
    }

    /// Sends a request on this client's behalf.
    #[inline(always)]
    pub fn send(
        &self,
        connection: &Connection,
        bytes: &[u8],
        skipped: u32,
        effect: Effect,
        target: ReplyTarget,
    ) {
        if effect.writes() {
            self.client.writes.note(connection.group);
        }
        match &self.tracking {
            None => connection.send(&[bytes], skipped, effect, target),
            Some(member) => self.send_tracked(member, connection, bytes, skipped, effect, target),
        }
    }

    #[inline(never)]
    fn send_tracked(
        &self,
        member: &Member,
        connection: &Connection,
        bytes: &[u8],
        skipped: u32,
        effect: Effect,
        target: ReplyTarget,
    ) {
        let caching = self.caching_on(connection);
        let skipped = skipped + u32::from(caching.is_some());
        let aside = self.aside_from(connection, effect);
        aside.as_deref().unwrap_or(connection).send(
            &[caching.unwrap_or_default(), bytes],
            skipped,
            effect,
            target,
        );
        member.note_sent(connection, bytes, effect, self.caching.is_some());
    }

    /// Whether the request [cannot go](Member::sends_aside) where the client's others do, and so must not be pipelined.
    #[inline]
    pub fn sends_aside(&self, effect: Effect) -> bool {
        effect == Effect::Script && self.tracking.as_ref().is_some_and(|member| member.sends_aside(effect))
    }

    fn aside_from(&self, connection: &Connection, effect: Effect) -> Option<Rc<Connection>> {
        (self.sends_aside(effect) && connection.is_observed())
            .then(|| self.backends.shared(self.spec).to(connection.group))
    }

    fn caching_on(&self, connection: &Connection) -> Option<&'static [u8]> {
        self.caching
            .filter(|_| self.tracking.as_ref().is_some_and(|member| member.needs_caching_on(connection)))
    }

    /// [`Self::send`] for a script, which its server is made to run under the rules of the client's user. If it
    /// is restricted, `left` gets the reply to the AUTH that ends that.
    pub fn send_script(
        &self,
        connection: &Connection,
        bytes: &[u8],
        effect: Effect,
        target: ReplyTarget,
        left: ReplyTarget,
    ) {
        let identity = &self.client.thread.process.identity;
        let Some(confinement) = self.client.login.confinement(identity, connection.role()) else {
            return self.send(connection, bytes, 0, effect, target);
        };
        if effect.writes() {
            self.client.writes.note(connection.group);
        }
        let ([powerless, confined], caching) = (&confinement.enter, self.caching_on(connection));
        let pieces = [powerless, confined, caching.unwrap_or_default(), bytes];
        let aside = self.aside_from(connection, effect);
        let used = aside.as_deref().unwrap_or(connection);
        used.send_confined(&pieces, 2 + u32::from(caching.is_some()), effect, target);
        // A connection that sends the script on another socket sends this too, since it is a read and is younger.
        // It has an echo because a failed AUTH may get no reply, and must not take the next request's.
        used.send(&[&confinement.leave], 0, Effect::ReadScript, left);
        self.tracking
            .iter()
            .for_each(|member| member.note_sent(connection, bytes, effect, self.caching.is_some()));
    }

    /// Sends a script now; the future only waits for the reply, and until the connection is its own user again.
    pub fn call_script(
        &self,
        connection: &Connection,
        bytes: &[u8],
        effect: Effect,
    ) -> impl Future<Output = Outcome> + use<> {
        let (target, reply) = ReplyTarget::call(Some(self.client.clone()));
        let (left, has_left) = ReplyTarget::channel(None);
        self.send_script(connection, bytes, effect, target, left);
        async {
            let _ = has_left.await;
            reply.await
        }
    }

    /// Sends a request now; the future only waits for the reply.
    pub fn call_on(
        &self,
        connection: &Connection,
        bytes: &[u8],
        skipped: u32,
        effect: Effect,
    ) -> impl Future<Output = Outcome> + use<> {
        let (target, reply) = ReplyTarget::call(Some(self.client.clone()));
        let confirms = !effect.writes() && self.confirms_reads_on(connection.group);
        self.send(
            connection,
            bytes,
            skipped,
            if confirms { effect.and(Effect::Write) } else { effect },
            target,
        );
        async move { reply.await.map_err(|fault| if confirms { fault.without_effect() } else { fault }) }
    }

    /// A transaction must not write what it has read from a primary that has been replaced, or what a failover may still
    /// undo. So where replicas confirm writes, they confirm its reads too. A planned failover loses nothing.
    pub fn confirms_reads_on(&self, group: u16) -> bool {
        self.work.as_ref().is_some_and(|work| work.may_write.get()) && {
            let routes = self.gate.routes();
            routes.group(group).is_some_and(|it| it.durability != Durability::Async)
                && !routes.is_failing_over(group)
        }
    }

    /// See [`Self::call_on`].
    pub fn call(&self, group: u16, bytes: &[u8], effect: Effect) -> impl Future<Output = Outcome> + use<> {
        self.call_on(&self.connections.to(group), bytes, 0, effect)
    }

    /// Sends `requests` now as one transaction; the future gives the reply to each.
    pub fn call_atomically(
        &self,
        connection: &Connection,
        requests: &[&[u8]],
        effect: Effect,
    ) -> impl Future<Output = Result<Vec<Reply>, Fault>> + use<> {
        let (bytes, count) = ([&[MULTI], requests, &[EXEC]].concat().concat(), requests.len());
        let reply = self.call_on(connection, &bytes, count as u32 + 1, effect);
        async move {
            let reply = reply.await?;
            let replies = fault::elements(&reply).map_err(Fault::without_abort)?;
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
        let replies = self.call_atomically(&self.connections.to(group), &[request], effect);
        async { Ok(replies.await?.remove(0)) }
    }

    /// The shared connections that log in with `role`, in this client's database and protocol.
    pub fn connections_as(&self, role: Role) -> Rc<ConnectionSet> {
        self.backends.shared(Spec { role, no_touch: false, ..self.spec })
    }

    pub fn null(&self) -> Reply {
        build(|out| encode::null(out, self.spec.protocol))
    }

    pub fn null_array(&self) -> Reply {
        build(|out| encode::null_array(out, self.spec.protocol))
    }
}
