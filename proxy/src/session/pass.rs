//! Takes a slow-path command through the gate, and each of its steps through it again.

use std::rc::Rc;
use std::sync::Arc;

use slotway_coordination::commit::{Call, Edit, Servers};
use slotway_coordination::proxy::{Routes, Slots};
use slotway_protocol::Request;
use slotway_protocol::command::{Command, Route};

use super::groups::Groups;
use crate::backend::{Borrowed, Connection, NotLent, Purpose};
use crate::base::buffer::Buffer;
use crate::base::effect::Effect;
use crate::base::fault::{Fault, Outcome, Reply};
use crate::locks::Work;
use crate::routing::{InFlight, placement, without_blocking};

/// A command that has had to start again this often keeps its slots from moving, so that it ends.
const MAX_RESTARTS: usize = 3;

/// A command that the gate has admitted.
pub struct Pass<'a> {
    pub groups: &'a Groups,
    /// The routes that it runs by.
    pub routes: Arc<Routes>,
    pub in_flight: Rc<InFlight>,
    /// The transaction that it is, or is part of, if its slots are locked. Its writes then have to be [one step](Self::write).
    pub work: Option<Rc<Work>>,
}

impl Groups {
    /// Waits until a command may use the `slots`, and the connections to their groups have room.
    pub async fn enter(&self, effect: Effect, slots: impl Fn(&Routes) -> Slots) -> Result<Pass<'_>, Fault> {
        if let Some(work) = &self.work {
            return Box::pin(self.enter_within(work, effect, slots)).await;
        }
        loop {
            let in_flight = self.gate.enter(effect.writes(), &slots).await?;
            let routes = self.gate.snapshot();
            let crowded = in_flight.with_slots(|slots| {
                let named = if let Slots::Only(named) = slots { &named[..] } else { &[] };
                let owners = named.iter().filter_map(|&slot| routes.owner(slot).ok());
                owners.map(|group| self.connections.to(group)).find(|connection| !connection.has_room())
            });
            match crowded {
                None => return Ok(Pass { groups: self, routes, in_flight: Rc::new(in_flight), work: None }),
                Some(crowded) => {
                    drop(in_flight);
                    crowded.room().await;
                }
            }
        }
    }

    /// A command inside a locked transaction has been admitted with it, and only has to wait for its groups' failovers.
    async fn enter_within(
        &self,
        work: &Rc<Work>,
        effect: Effect,
        slots: impl Fn(&Routes) -> Slots,
    ) -> Result<Pass<'_>, Fault> {
        loop {
            let routes = self.gate.snapshot();
            for group in routes.groups_of(&slots(&routes)) {
                work.in_flight.step(group, effect.writes()).await?;
            }
            if Arc::ptr_eq(&routes, &self.gate.snapshot()) {
                return Ok(Pass {
                    groups: self,
                    routes,
                    in_flight: work.in_flight.clone(),
                    work: Some(work.clone()),
                });
            }
        }
    }

    /// Borrows a connection to the owner of `slot`, and then [enters](Self::enter), so that no freeze comes between.
    pub async fn enter_with_connection(
        &self,
        effect: Effect,
        purpose: Purpose,
        slot: impl Fn(&Routes) -> Result<u16, Fault>,
    ) -> Result<(Pass<'_>, Borrowed), Fault> {
        let owner = |routes: &Routes| Ok::<_, Fault>(routes.owner(slot(routes)?)?);
        let enter = || self.enter(effect, |routes| slot(routes).into_iter().collect());
        loop {
            let group = owner(&enter().await?.routes)?;
            let connection = self.backends.borrow(self.spec, group, purpose).await?;
            let pass = enter().await?;
            if owner(&pass.routes)? == group {
                return Ok((pass, connection));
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
        if self.work.is_none() {
            self.in_flight.leave();
        }
        self.groups
    }

    /// Runs `calls` on their groups, all or none. The slots must be locked. See [`super::Steps::take`].
    pub async fn write(&self, calls: Vec<(u16, Call)>) -> Result<Vec<Outcome>, Fault> {
        let work = self.work.as_ref().expect("the slots are locked");
        self.groups.steps(work).take(calls).await
    }

    /// Sends `requests` as one transaction that leaves the data as it was. A full server takes it unless the command
    /// needs memory.
    pub async fn try_out(&self, group: u16, requests: Vec<Vec<u8>>) -> Result<Vec<Reply>, Fault> {
        let tried =
            self.call_atomically(&self.groups.connections.to(group), &requests, Effect::SlowRead).await;
        match &self.work {
            Some(work) if tried.as_ref().is_err_and(Fault::is_out_of_memory) => {
                let calls = Vec::from_iter(requests.into_iter().map(|request| self.on(group, request).1));
                let steps = self.groups.steps(work);
                steps
                    .run(group, &calls, Edit::Keep, work.commit.may_be_committed())
                    .await
                    .map_err(Fault::without_abort)
            }
            _ => tried,
        }
    }

    /// A request in the client's database, for [`Self::write`].
    pub fn on(&self, group: u16, request: Vec<u8>) -> (u16, Call) {
        (group, Call { database: self.groups.spec.database, request })
    }

    /// Sends `requests` as one transaction, which is all that the command writes if it writes. Gives the reply to each.
    pub async fn finish_on(
        &self,
        group: u16,
        requests: Vec<Vec<u8>>,
        effect: Effect,
    ) -> Result<Vec<Reply>, Fault> {
        if self.work.is_none() || !effect.writes() {
            return self.call_atomically(&self.groups.connections.to(group), &requests, effect).await;
        }
        self.write(requests.into_iter().map(|request| self.on(group, request)).collect())
            .await?
            .into_iter()
            .collect()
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
        if self.work.is_some() {
            return Ok(Box::pin(self.finish_on(group, vec![request.bytes().to_vec()], effect))
                .await?
                .remove(0));
        }
        if !placement::may_block(command, &request) {
            return self.call(group, request.bytes(), effect).await;
        }
        self.in_flight.step(group, effect.writes()).await?;
        let outcome = self.groups.call_unblocked(group, request.bytes(), effect).await;
        // A full server refuses every transaction, and popping is how it gets room again.
        if !outcome.as_ref().is_err_and(|fault| fault.cause().starts_with("OOM ")) {
            return outcome;
        }
        if command.route == Route::Streams {
            return self.call(group, &without_blocking::read_streams(request), effect).await;
        }
        if command.route != Route::Pop || !without_blocking::is_well_formed(command, request) {
            return outcome;
        }
        for key in command.keys(&request).map(|position| request.arg(position)) {
            let taken = self.call(group, &without_blocking::take_from(key, command, request), effect).await?;
            if let Some(reply) = without_blocking::reply_for(key, command, taken) {
                return Ok(reply);
            }
        }
        Ok(self.groups.null_array())
    }

    /// Sends a large write on a connection of its own, so that no other client's request waits behind it. If
    /// none is to be had, a wait for the others is the lesser harm.
    pub async fn call_large(&self, group: u16, bytes: &[u8]) -> Outcome {
        let request = Buffer::from_large_slice(bytes).await;
        let borrowed = match self.groups.backends.borrow(self.groups.spec, group, Purpose::LargeWrite).await {
            Err(NotLent::Outage(fault)) => return Err(fault),
            borrowed => borrowed.ok(),
        };
        self.in_flight.step(group, true).await?;
        self.groups.client.writes.note(group);
        match &borrowed {
            Some(connection) => connection.call_large(request).await,
            None => self.groups.connections.to(group).call_large(request).await,
        }
    }
}
