//! LMOVE, SMOVE, RENAME, MOVE and their kin, while their slots are locked.
//!
//! Nothing can change between a look at the two keys and the writes, so those are known beforehand and are one step.

use slotway_coordination::commit::Call;
use slotway_protocol::command::{Command, CommandId};
use slotway_protocol::{Request, reply};

use super::calls::{explain_malformed, scratch_key};
use super::payload::{Reading, check_restored, check_sizes};
use crate::backend::Spec;
use crate::base::arguments::choice;
use crate::base::effect::Effect;
use crate::base::fault::{Fault, Outcome, Reply, checked, integer, ok, request};
use crate::routing::placement::destination_database;
use crate::session::Pass;

/// One end of a list.
#[derive(Clone, Copy)]
struct Side {
    index: &'static str,
    pop: &'static str,
    push: &'static str,
}

const LEFT: Side = Side { index: "0", pop: "LPOP", push: "LPUSH" };
const RIGHT: Side = Side { index: "-1", pop: "RPOP", push: "RPUSH" };

struct Key<'a> {
    name: &'a [u8],
    database: u8,
    group: u16,
}

struct Transfer<'a> {
    pass: &'a Pass<'a>,
    source: Key<'a>,
    destination: Key<'a>,
}

pub(super) async fn run(pass: &Pass<'_>, command: &Command, request: Request<'_>) -> Outcome {
    let key = |database, name| {
        Ok::<_, Fault>(Key { name, database, group: pass.routes.owner_of_key(database, name)? })
    };
    let destination = match destination_database(command, &request) {
        Some(database) => key(database, request.arg(1))?,
        None => key(pass.groups.spec.database, request.arg(2))?,
    };
    let transfer = Transfer { pass, source: key(pass.groups.spec.database, request.arg(1))?, destination };
    let side = |position| choice(request, position, &[("left", LEFT), ("right", RIGHT)]);
    match command.id {
        CommandId::Rpoplpush | CommandId::Brpoplpush => transfer.element(RIGHT, LEFT).await,
        CommandId::Lmove | CommandId::Blmove => match side(3).zip(side(4)) {
            Some((from, to)) => transfer.element(from, to).await,
            None => Err(explain_malformed(pass.groups, command, request).await),
        },
        CommandId::Smove => transfer.member(request.arg(3)).await,
        id => match (id, transfer.key(id == CommandId::Rename).await?) {
            (CommandId::Rename | CommandId::Renamenx, None) => Err(Fault::new("ERR no such key")),
            (CommandId::Rename, _) => ok(),
            (_, has_moved) => integer(u8::from(has_moved == Some(true))),
        },
    }
}

impl Transfer<'_> {
    async fn element(&self, from: Side, to: Side) -> Outcome {
        let Self { source, destination, .. } = self;
        let look = self.ask(source, request!("LINDEX", source.name, from.index));
        let (found, accepts) = tokio::join!(look, self.destination_accepts("list"));
        let found = found?;
        let Some(element) = reply::string(&found) else { return Ok(found) };
        accepts?;
        self.write(vec![request!(from.pop, source.name)], vec![request!(to.push, destination.name, element)])
            .await?;
        Ok(found)
    }

    async fn member(&self, member: &[u8]) -> Outcome {
        let Self { source, destination, .. } = self;
        let (exists, is_member, accepts) = tokio::join!(
            self.ask(source, request!("EXISTS", source.name)),
            self.ask(source, request!("SISMEMBER", source.name, member)),
            self.destination_accepts("set"),
        );
        if reply::integer(&exists?) == Some(0) {
            return integer(0);
        }
        let is_member = is_member.and_then(|reply| accepts.map(|()| reply))?;
        if reply::integer(&is_member) == Some(1) {
            let (take, give) =
                (request!("SREM", source.name, member), request!("SADD", destination.name, member));
            self.write(vec![take], vec![give]).await?;
        }
        Ok(is_member)
    }

    /// Carries a whole key, and returns whether it did. `None` if there is no such key.
    async fn key(&self, replaces: bool) -> Result<Option<bool>, Fault> {
        let Self { pass, source, destination } = self;
        let exists = async |key: &Key<'_>| {
            Ok::<_, Fault>(reply::integer(&self.ask(key, request!("EXISTS", key.name)).await?) == Some(1))
        };
        if !replaces && exists(destination).await? {
            return Ok(exists(source).await?.then_some(false));
        }
        if !check_sizes(pass, &[(source.group, source.name)]).await? {
            return Ok(None);
        }
        // The TTL is read first, so that a key which expires in between is not taken for one that has none.
        let reading = Reading::new(pass, source.group, source.name);
        let [dump, expiry] = reading.requests.clone().map(|request| self.ask(source, request));
        let (expiry, dump) = tokio::join!(biased; expiry, dump);
        let Some(mut payload) = reading.payload(&[dump?, expiry?])? else { return Ok(None) };
        payload.make_readable(pass, destination.group).await?;
        let scratch = scratch_key(0);
        let take = vec![request!("RENAME", source.name, scratch), request!("UNLINK", scratch)];
        let replies = self.write(take, payload.rename_to(destination.name, &scratch)).await?;
        check_restored(&replies[2]).map(|()| Some(true))
    }

    async fn destination_accepts(&self, wanted: &str) -> Result<(), Fault> {
        let found = self.ask(&self.destination, request!("TYPE", self.destination.name)).await?;
        let accepts = reply::string(&found).is_some_and(|name| name == b"none" || name == wanted.as_bytes());
        accepts.then_some(()).ok_or_else(Fault::wrong_type)
    }

    /// What a write looks at is not tracked for the client, so this uses the shared connections.
    async fn ask(&self, key: &Key<'_>, request: Vec<u8>) -> Outcome {
        let groups = self.pass.groups;
        let connections = groups.backends.shared(Spec { database: key.database, ..groups.spec });
        self.pass.in_flight.step(key.group, false).await?;
        let effect = if groups.confirms_reads_on(key.group) { Effect::Write } else { Effect::SlowRead };
        checked(connections.to(key.group).call(&request, effect).await.map_err(Fault::without_effect)?)
    }

    async fn write(
        &self,
        on_source: Vec<Vec<u8>>,
        on_destination: Vec<Vec<u8>>,
    ) -> Result<Vec<Reply>, Fault> {
        let calls =
            [(&self.source, on_source), (&self.destination, on_destination)].map(|(key, requests)| {
                requests.into_iter().map(|request| (key.group, Call { database: key.database, request }))
            });
        self.pass.write(calls.into_iter().flatten().collect()).await?.into_iter().collect()
    }
}
