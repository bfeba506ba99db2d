//! WATCH, which lives on one backend connection and so needs a connection to itself.

use slotway_coordination::proxy::Routes;
use slotway_protocol::{Protocol, Request};

use super::groups::Groups;
use crate::backend::{Borrowed, Mode};
use crate::base::effect::Effect;
use crate::base::fault::{Fault, Outcome, checked, request};

pub struct Watch {
    /// The first watched key and its slot, which all the transaction's keys must share.
    pub anchor: (Vec<u8>, u16),
    /// What the connection was dialled with.
    pub database: u8,
    protocol: Protocol,
    is_tracking: bool,
    connection: Borrowed,
    /// The connection's losses before the first WATCH was sent.
    losses: u64,
    /// Whether the socket is known to watch nothing, so that another client may have it.
    clean: bool,
}

impl Watch {
    /// Sends the first WATCH, before it awaits.
    pub async fn start(
        groups: &Groups,
        group: u16,
        anchor: (Vec<u8>, u16),
        is_tracking: bool,
        request: Request<'_>,
    ) -> Result<Box<Self>, Fault> {
        let (connection, spec) = (groups.borrow(group), groups.spec);
        let (database, protocol, losses) = (spec.database, spec.protocol, connection.losses());
        let watch =
            Box::new(Self { anchor, database, protocol, is_tracking, connection, losses, clean: false });
        checked(watch.connection.call(request.bytes(), Effect::Read).await?).and(Ok(watch))
    }

    pub fn group(&self) -> u16 {
        self.connection.group
    }

    /// Sends a later WATCH, before it awaits. If the earlier keys are no longer watched there is nothing to add to,
    /// since EXEC will report a conflict.
    pub async fn add(&self, request: Request<'_>, database: u8) -> Result<(), Fault> {
        if !self.is_intact() {
            return Ok(());
        }
        let [there, back] =
            [database, self.database].map(|database| request!("SELECT", database.to_string()));
        let (pieces, skipped): (&[&[u8]], _) = if database == self.database {
            (&[request.bytes()], 0)
        } else {
            (&[&there, request.bytes(), &back], 2)
        };
        let outcome = self.connection.call_several(pieces, skipped, Effect::Read).await.and_then(checked);
        // The socket may be in another database by now. EXEC will find it gone.
        outcome.map(drop).inspect_err(|_| self.connection.abort())
    }

    /// Whether the server that owns the keys now has been watching them all along, on a connection that
    /// still suits the client.
    pub fn still_guards(&self, routes: &Routes, protocol: Protocol, is_tracking: bool) -> bool {
        self.is_intact()
            && routes.owner(self.anchor.1).is_ok_and(|owner| owner == self.group())
            && (self.protocol, self.is_tracking) == (protocol, is_tracking)
    }

    fn is_intact(&self) -> bool {
        self.connection.losses() == self.losses && self.connection.is_open()
    }

    /// Must follow [`Self::still_guards`] with no await between.
    pub async fn exec(
        mut self: Box<Self>,
        groups: &Groups,
        bytes: &[u8],
        skipped: u32,
        effect: Effect,
    ) -> Outcome {
        self.connection.mode.set(Mode::Pinned);
        let outcome = groups.call_on(&self.connection, bytes, skipped, effect).await;
        self.clean = outcome.is_ok();
        outcome
    }

    pub async fn release(mut self: Box<Self>) {
        if self.is_intact() {
            self.connection.mode.set(Mode::Pinned);
            self.clean =
                self.connection.call(&request!("UNWATCH"), Effect::Read).await.and_then(checked).is_ok();
        }
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        if !self.clean {
            self.connection.abort();
        }
    }
}
