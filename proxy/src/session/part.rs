//! What one group runs of a transaction, between MULTI and EXEC.

use slotway_coordination::commit::Call;
use slotway_protocol::command::Route;
use slotway_topology::access::Role;

use crate::base::arguments::command_of;
use crate::base::effect::Effect;
use crate::base::fault::{self, EXEC, Fault, MULTI, Reply, request};
use crate::client::Client;

pub struct Part {
    pub bytes: Vec<u8>,
    /// How many replies come before EXEC's.
    pub skipped: u32,
    pub effect: Effect,
    /// Of each call, in the reply to EXEC.
    positions: Vec<usize>,
    database: u8,
}

/// A command that is not in our table may be a module's, and fail half-way as a script may.
pub fn effect_of(call: &Call) -> Effect {
    command_of(&call.request).map_or(Effect::Script, Effect::of)
}

impl Part {
    /// For a connection that is in `database`, and is left there.
    pub fn new<'a>(client: &Client, database: u8, calls: impl IntoIterator<Item = &'a Call>) -> Self {
        let confinement = client.login.confinement(&client.thread.process.identity, Role::Data);
        let mut bytes = Vec::with_capacity(256);
        bytes.extend_from_slice(MULTI);
        let mut part = Self { bytes, skipped: 1, effect: Effect::Read, positions: Vec::new(), database };
        for call in calls {
            part.select(call.database);
            part.effect = part.effect.and(effect_of(call));
            // A script goes between the requests that put it under its user's rules.
            let is_script = |_: &_| command_of(&call.request).is_some_and(|it| it.route == Route::Script);
            let around = confinement.as_deref().filter(is_script);
            around.into_iter().flat_map(|it| &it.enter).for_each(|request| part.append(request));
            part.positions.push(part.skipped as usize - 1);
            part.append(&call.request);
            around.into_iter().for_each(|it| part.append(&it.leave));
        }
        part.select(database);
        part.bytes.extend_from_slice(EXEC);
        part
    }

    /// Each call's reply, given the reply to EXEC.
    pub fn replies(&self, reply: &[u8]) -> Result<Vec<Reply>, Fault> {
        let elements = fault::elements(reply)?;
        let at = |&position: &usize| {
            elements.get(position).map(|it| it.to_vec()).ok_or_else(Fault::unexpected_reply)
        };
        self.positions.iter().map(at).collect()
    }

    /// Inside a transaction a SELECT cannot be refused by itself, so it is safe on a shared connection.
    fn select(&mut self, database: u8) {
        if std::mem::replace(&mut self.database, database) != database {
            self.append(&request!("SELECT", database.to_string()));
        }
    }

    fn append(&mut self, request: &[u8]) {
        self.bytes.extend_from_slice(request);
        self.skipped += 1;
    }
}
