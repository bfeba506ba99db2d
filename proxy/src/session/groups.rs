//! One client's way to the groups: which connections it uses, and how a request is sent on its behalf.
//!
//! What is sent here must have passed the gate just before, or touch no key. A command that has awaited since it was
//! admitted sends through its [`super::Pass`].

use std::rc::Rc;

use slotway_coordination::proxy::Routes;
use slotway_protocol::command::Command;
use slotway_protocol::{Request, encode};
use slotway_topology::access::Role;

use crate::backend::{Backends, Borrowed, Connection, ConnectionSet, ReplyTarget, Spec};
use crate::base::effect::Effect;
use crate::base::fault::{self, ABORTED, EXEC, Fault, MULTI, Outcome, Reply, build};
use crate::client::Client;
use crate::routing::Gate;
use crate::routing::placement::{self, Placement};

#[derive(Clone)]
pub struct Groups {
    pub client: Rc<Client>,
    pub gate: Rc<Gate>,
    pub backends: Rc<Backends>,
    pub spec: Spec,
    /// The shared connections for `spec`, or the client's own while it is tracking.
    pub connections: Rc<ConnectionSet>,
    pub are_private: bool,
    /// The CLIENT CACHING request that goes before each part of the next command.
    pub caching: Option<&'static [u8]>,
}

impl Groups {
    pub fn new(client: Rc<Client>, gate: Rc<Gate>, backends: Rc<Backends>) -> Self {
        let (spec, connections) = (Spec::INITIAL, backends.shared(Spec::INITIAL));
        Self { client, gate, backends, spec, connections, are_private: false, caching: None }
    }

    #[inline(always)]
    pub fn place(
        &self,
        routes: &Routes,
        command: &Command,
        request: &Request<'_>,
    ) -> Result<Placement, Fault> {
        placement::place(
            routes,
            || self.client.thread.config().cross_slot,
            self.spec.database,
            command,
            request,
        )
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
        // Only the client's own connections track, and only they have an observer.
        match self.caching.filter(|_| connection.is_observed()) {
            None => connection.send(&[bytes], skipped, effect, target),
            Some(caching) => connection.send(&[caching, bytes], skipped + 1, effect, target),
        }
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
        let ([powerless, confined], caching) =
            (&confinement.enter, self.caching.filter(|_| connection.is_observed()));
        let pieces = [powerless, confined, caching.unwrap_or_default(), bytes];
        connection.send_confined(&pieces, 2 + u32::from(caching.is_some()), effect, target);
        // A connection that sends the script on another socket sends this too, since it is a read and is younger.
        // It has an echo because a failed AUTH may get no reply, and must not take the next request's.
        connection.send(&[&confinement.leave], 0, Effect::ReadScript, left);
    }

    /// Sends a script now; the future only waits for the reply, and until the connection is its own user again.
    pub fn call_script(
        &self,
        connection: &Connection,
        bytes: &[u8],
        effect: Effect,
    ) -> impl Future<Output = Outcome> + use<> {
        let ((target, reply), (left, has_left)) = (ReplyTarget::call(), tokio::sync::oneshot::channel());
        self.send_script(connection, bytes, effect, target, ReplyTarget::Call(left));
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
        let (target, reply) = ReplyTarget::call();
        self.send(connection, bytes, skipped, effect, target);
        reply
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
            // The client sent no EXEC, so it is given the cause alone.
            if let Some(cause) = reply.strip_prefix(b"-").and_then(|it| it.strip_prefix(ABORTED.as_bytes())) {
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
        let replies = self.call_atomically(&self.connections.to(group), &[request], effect);
        async { Ok(replies.await?.remove(0)) }
    }

    /// The shared connections that log in with `role`, in this client's database and protocol.
    pub fn connections_as(&self, role: Role) -> Rc<ConnectionSet> {
        self.backends.shared(Spec { role, no_touch: false, ..self.spec })
    }

    /// A connection that no other client uses. A tracking client keeps to its own, where its reads are noted.
    pub fn borrow(&self, group: u16) -> Borrowed {
        if self.are_private {
            Borrowed::own(self.connections.to(group))
        } else {
            self.backends.borrow(self.spec, group)
        }
    }

    pub fn null(&self) -> Reply {
        build(|out| encode::null(out, self.spec.protocol))
    }

    pub fn null_array(&self) -> Reply {
        build(|out| encode::null_array(out, self.spec.protocol))
    }
}
