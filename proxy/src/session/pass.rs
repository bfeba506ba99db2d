//! Takes a slow-path command through the gate, and each of its steps through it again.

use std::sync::Arc;

use slotway_coordination::proxy::{Routes, Slots};
use slotway_protocol::Request;
use slotway_protocol::command::{Command, Route};

use super::groups::Groups;
use crate::backend::Connection;
use crate::base::arguments::rewrite;
use crate::base::buffer::Buffer;
use crate::base::effect::Effect;
use crate::base::fault::{Fault, Outcome, Reply};
use crate::routing::InFlight;
use crate::routing::placement;

/// A command that has had to start again this often keeps its slots from moving, so that it ends.
const MAX_RESTARTS: usize = 3;

/// A command that the gate has admitted.
pub struct Pass<'a> {
    pub groups: &'a Groups,
    /// The routes that it runs by.
    pub routes: Arc<Routes>,
    pub in_flight: InFlight,
}

impl Groups {
    /// Waits until a command may use the `slots`, and the connections to their groups have room.
    pub async fn enter(&self, effect: Effect, slots: impl Fn(&Routes) -> Slots) -> Result<Pass<'_>, Fault> {
        loop {
            let in_flight = self.gate.enter(effect.writes(), &slots).await?;
            let routes = self.gate.snapshot();
            let named = if let Slots::Only(named) = slots(&routes) { named } else { Vec::new() };
            let owners = named.into_iter().filter_map(|slot| routes.owner(slot).ok());
            match owners.map(|group| self.connections.to(group)).find(|connection| !connection.has_room()) {
                None => return Ok(Pass { groups: self, routes, in_flight }),
                Some(crowded) => {
                    drop(in_flight);
                    crowded.room().await;
                }
            }
        }
    }

    /// Runs `command` once it may use the `slots`. Until its first write it holds up no freeze, so it is run again if
    /// its slots may have moved before then.
    pub async fn run<T>(
        &self,
        effect: Effect,
        slots: impl Fn(&Routes) -> Slots,
        mut command: impl AsyncFnMut(&Pass<'_>) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        let mut restarts = 0;
        loop {
            let pass = self.enter(effect, &slots).await?;
            if restarts >= MAX_RESTARTS {
                pass.in_flight.keep_slots()?;
            }
            let outcome = command(&pass).await;
            if !pass.in_flight.must_restart() || outcome.as_ref().is_err_and(Fault::is_outage) {
                return outcome;
            }
            restarts += 1;
        }
    }

    /// [`Self::run`] for a request's keys.
    pub async fn run_on_keys<T>(
        &self,
        command: &Command,
        request: Request<'_>,
        run: impl AsyncFnMut(&Pass<'_>) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        let slots =
            |routes: &Routes| placement::slots(routes, self.spec.database, command, &request).collect();
        self.run(Effect::of(command), slots, run).await
    }
}

impl Pass<'_> {
    /// For a command that sends all its requests before it awaits. Their connections count them from then on, so a
    /// freeze waits only for those on its own groups.
    pub fn in_one_step(&self) -> &Groups {
        self.in_flight.leave();
        self.groups
    }

    /// The id of the group that has `key` in the client's database.
    pub fn owner_of(&self, key: &[u8]) -> Result<u16, Fault> {
        Ok(self.routes.owner_of_key(self.groups.spec.database, key)?)
    }

    pub async fn call(&self, group: u16, bytes: &[u8], effect: Effect) -> Outcome {
        self.call_on(&self.groups.connections.to(group), bytes, 0, effect).await
    }

    /// The reply is the one after the first `skipped`.
    pub async fn call_on(
        &self,
        connection: &Connection,
        bytes: &[u8],
        skipped: u32,
        effect: Effect,
    ) -> Outcome {
        self.in_flight.step(connection.group, effect.writes()).await?;
        self.groups.call_on(connection, bytes, skipped, effect).await
    }

    /// Sends `requests` as one transaction, and gives the reply to each.
    pub async fn call_atomically(
        &self,
        connection: &Connection,
        requests: &[impl AsRef<[u8]>],
        effect: Effect,
    ) -> Result<Vec<Reply>, Fault> {
        self.in_flight.step(connection.group, effect.writes()).await?;
        self.groups
            .call_atomically(connection, &Vec::from_iter(requests.iter().map(AsRef::as_ref)), effect)
            .await
    }

    /// Sends a request for `command` so that it answers at once, even if it is a blocking one.
    pub async fn call_unblocked(&self, group: u16, command: &Command, request: Request<'_>) -> Outcome {
        let effect = Effect::of(command);
        let Some(timeout) = placement::timeout_position(command, &request) else {
            return self.call(group, request.bytes(), effect).await;
        };
        self.in_flight.step(group, effect.writes()).await?;
        match self.groups.call_unblocked(group, request.bytes(), effect).await {
            // A full server refuses every transaction, and popping is how it gets room again.
            Err(fault) if fault.cause().starts_with("OOM ") => {
                let shortest: &[u8] = if command.route == Route::Streams { b"1" } else { b"0.0015" };
                self.call_on(&self.groups.borrow(group), &rewrite(request, [(timeout, shortest)]), 0, effect)
                    .await
            }
            outcome => outcome,
        }
    }

    /// Sends a large write on a connection of its own, so that no other client's request waits behind it.
    pub async fn call_large(&self, group: u16, bytes: &[u8]) -> Outcome {
        let request = Buffer::from_large_slice(bytes).await;
        self.in_flight.step(group, true).await?;
        self.groups.client.writes.note(group);
        let connection = self.groups.borrow(group);
        connection.call_large(request).await
    }
}
