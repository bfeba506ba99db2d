//! Commands that take data from one key and give it to another: LMOVE, SMOVE, RENAME, MOVE and their kin.
//!
//! The data is first claimed: moved, atomically and on its own group, to a hidden staging key that a journal
//! lists. So only one client can have it, and if this proxy dies the dashboard finds it and gives it back.
//! Then it is delivered, and only then released. A crash can leave a second copy, but never none.

use std::rc::Rc;

use futures_util::StreamExt;
use futures_util::stream::FuturesOrdered;
use slotway_protocol::command::{Command, CommandId};
use slotway_protocol::{Request, reply};
use slotway_topology::transit::{JOURNAL_KEY, Kind, Transit};

use super::calls::{explain_malformed, scratch_key};
use super::payload::{Reading, check_restored, check_sizes};
use crate::backend::{Connection, Spec};
use crate::base::arguments::choice;
use crate::base::effect::Effect;
use crate::base::fault::{Fault, Outcome, Reply, checked, integer, request};
use crate::routing::placement::destination_database;
use crate::session::Pass;

const SIDES: [(&str, Kind); 2] = [("left", Kind::ListLeft), ("right", Kind::ListRight)];

/// A key and the connection that reaches it.
struct End<'a> {
    key: &'a [u8],
    connection: Rc<Connection>,
}

struct Transfer<'a> {
    pass: &'a Pass<'a>,
    source: End<'a>,
    destination: End<'a>,
}

/// Data that may be in a staging key.
struct Claim<'a> {
    transfer: &'a Transfer<'a>,
    staging: Vec<u8>,
    /// The request that puts it back.
    undo: Vec<u8>,
}

pub(super) async fn run(pass: &Pass<'_>, command: &Command, request: Request<'_>) -> Outcome {
    let end = |database, key| {
        let same = database == pass.groups.spec.database;
        let connections = if same {
            pass.groups.connections.clone()
        } else {
            pass.groups.backends.shared(Spec { database, ..pass.groups.spec })
        };
        Ok::<_, Fault>(End { key, connection: connections.to(pass.routes.owner_of_key(database, key)?) })
    };
    let source = end(pass.groups.spec.database, request.arg(1))?;
    let destination = match destination_database(command, &request) {
        Some(database) => end(database, request.arg(1))?,
        None => end(pass.groups.spec.database, request.arg(2))?,
    };
    let transfer = Transfer { pass, source, destination };
    let no_such_key = || Fault::new("ERR no such key");
    match command.id {
        CommandId::Rpoplpush | CommandId::Brpoplpush => {
            transfer.element(Kind::ListRight, Kind::ListLeft).await
        }
        CommandId::Lmove | CommandId::Blmove => {
            match (choice(request, 3, &SIDES), choice(request, 4, &SIDES)) {
                (Some(from), Some(to)) => transfer.element(from, to).await,
                _ => Err(explain_malformed(pass.groups, command, request).await),
            }
        }
        CommandId::Smove => transfer.member(request.arg(3)).await,
        CommandId::Rename => transfer.key("RENAME").await?.ok_or_else(no_such_key),
        CommandId::Renamenx => transfer.key("RENAMENX").await?.ok_or_else(no_such_key),
        CommandId::Move => transfer.key("RENAMENX").await?.map_or_else(|| integer(0), Ok),
        id => unreachable!("{id:?} transfers nothing"),
    }
}

impl<'a> Transfer<'a> {
    async fn element(&'a self, from: Kind, to: Kind) -> Outcome {
        if !self.source_exists_as("list").await? {
            return Ok(self.pass.groups.null());
        }
        let side = if from == Kind::ListLeft { "LEFT" } else { "RIGHT" };
        let claim = self.prepare(from, |staging| request!("LMOVE", staging, self.source.key, side, side));
        let taken = claim
            .take(vec![request!("LMOVE", self.source.key, claim.staging, side, side)])
            .await?
            .swap_remove(0);
        let Some(element) = reply::string(&taken) else { return claim.release(Ok(taken)).await };
        let push =
            request!(if to == Kind::ListLeft { "LPUSH" } else { "RPUSH" }, self.destination.key, element);
        claim.settle(self.deliver(&push).await.map(|_| taken)).await
    }

    async fn member(&'a self, member: &[u8]) -> Outcome {
        if !self.source_exists_as("set").await? {
            return integer(0);
        }
        let claim =
            self.prepare(Kind::SetMember, |staging| request!("SMOVE", staging, self.source.key, member));
        let taken =
            claim.take(vec![request!("SMOVE", self.source.key, claim.staging, member)]).await?.swap_remove(0);
        if reply::integer(&taken) != Some(1) {
            return claim.release(Ok(taken)).await;
        }
        claim.settle(self.deliver(&request!("SADD", self.destination.key, member)).await.map(|_| taken)).await
    }

    /// Carries a whole key, which arrives by way of the command `rename`. `None` if there is no such key.
    async fn key(&'a self, rename: &str) -> Result<Option<Reply>, Fault> {
        let Self { pass, source, destination } = self;
        let group = source.connection.group;
        let sized = [(group, source.key)];
        let (is_taken, exists) = tokio::join!(self.ask(destination, "EXISTS"), check_sizes(pass, &sized));
        let is_refused = reply::integer(&checked(is_taken?)?) == Some(1) && rename == "RENAMENX";
        if is_refused && reply::integer(&checked(self.ask(source, "EXISTS").await?)?) == Some(1) {
            return integer(0).map(Some);
        }
        if is_refused || !exists? {
            return Ok(None);
        }

        let claim = self.prepare(Kind::Key, |staging| request!("RENAMENX", staging, source.key));
        let reading = Reading::new(pass, group, &claim.staging);
        let replies = claim
            .take([&[request!("RENAME", source.key, claim.staging)], &reading.requests[..]].concat())
            .await?;
        let mut payload = match reading.payload(&replies[1..]) {
            Ok(Some(payload)) => payload,
            Ok(None) => return claim.release(Ok(None)).await,
            Err(fault) => return claim.give_back(Err(fault)).await,
        };
        if let Err(fault) = payload.make_readable(pass, destination.connection.group).await {
            return claim.give_back(Err(fault)).await;
        }
        // Arriving under a scratch name first gives the destination Redis's own event and NX check.
        let scratch = scratch_key(0);
        let steps = [
            payload.restore(&scratch),
            request!(rename, scratch, destination.key),
            request!("UNLINK", scratch),
        ];
        let arrived = pass.call_atomically(&destination.connection, &steps, Effect::Write).await.and_then(
            |mut replies| {
                check_restored(&replies[0])?;
                checked(replies.swap_remove(1))
            },
        );
        match arrived {
            Ok(reply) if reply::integer(&reply) == Some(0) => claim.give_back(Ok(Some(reply))).await,
            arrived => claim.settle(arrived.map(Some)).await,
        }
    }

    /// Checks both keys' types before anything is touched, as Redis does.
    async fn source_exists_as(&self, wanted: &str) -> Result<bool, Fault> {
        let exists = |reply: Outcome| match reply::string(&checked(reply?)?) {
            Some(b"none") => Ok(false),
            Some(name) if name == wanted.as_bytes() => Ok(true),
            _ => Err(Fault::wrong_type()),
        };
        let mut types: FuturesOrdered<_> =
            [&self.source, &self.destination].map(|end| self.ask(end, "TYPE")).into_iter().collect();
        // An empty source is the answer, whether or not the destination's group gives one.
        if !exists(types.next().await.expect("it was asked"))? {
            return Ok(false);
        }
        exists(types.next().await.expect("it was asked")).map(|_| true)
    }

    async fn ask(&self, end: &End<'_>, command: &str) -> Outcome {
        self.pass.call_on(&end.connection, &request!(command, end.key), 0, Effect::Read).await
    }

    async fn deliver(&self, request: &[u8]) -> Outcome {
        checked(self.pass.call_on(&self.destination.connection, request, 0, Effect::Write).await?)
    }

    fn prepare(&'a self, kind: Kind, undo: impl FnOnce(&[u8]) -> Vec<u8>) -> Claim<'a> {
        let process = &self.pass.groups.client.thread.process;
        let transit = Transit {
            kind,
            proxy_id: process.identity.id.clone(),
            serial: process.next_serial(),
            source_key: self.source.key.to_vec(),
        };
        let staging = transit.staging_key();
        Claim { transfer: self, undo: undo(&staging), staging }
    }
}

impl Claim<'_> {
    /// Runs `steps`, the first of which fills the staging key, together with the journal's entry.
    async fn take(&self, mut steps: Vec<Vec<u8>>) -> Result<Vec<Reply>, Fault> {
        steps.push(request!("SADD", JOURNAL_KEY, self.staging));
        match self.on_source(&steps, Effect::Write).await {
            Err(fault) if fault.may_have_run() => self.give_back(Err(fault)).await,
            taken => taken,
        }
    }

    /// Ends the claim according to how delivery went. If that is unknown, a second copy is the lesser harm.
    async fn settle<T>(&self, delivered: Result<T, Fault>) -> Result<T, Fault> {
        if delivered.is_ok() { self.release(delivered).await } else { self.give_back(delivered).await }
    }

    /// Deletes the staging key, then passes `outcome` on. Doing it twice is harmless, so it may be resent.
    async fn release<T>(&self, outcome: T) -> T {
        let steps = [request!("UNLINK", self.staging), request!("SREM", JOURNAL_KEY, self.staging)];
        if let Err(fault) = self.on_source(&steps, Effect::Read).await {
            self.leave_to_dashboard(&fault.cause());
        }
        outcome
    }

    /// Returns the data to its source, then passes `outcome` on.
    async fn give_back<T>(&self, outcome: T) -> T {
        let steps = [self.undo.clone(), request!("EXISTS", self.staging)];
        match self.on_source(&steps, Effect::Read).await {
            Ok(replies) if reply::integer(&replies[1]) == Some(0) => return self.release(outcome).await,
            Ok(_) => self.leave_to_dashboard("its source key has been written meanwhile"),
            Err(fault) => self.leave_to_dashboard(&fault.cause()),
        }
        outcome
    }

    async fn on_source(&self, steps: &[Vec<u8>], effect: Effect) -> Result<Vec<Reply>, Fault> {
        self.transfer.pass.call_atomically(&self.transfer.source.connection, steps, effect).await
    }

    fn leave_to_dashboard(&self, cause: &str) {
        tracing::warn!(staging_key = %self.staging.escape_ascii(), cause, "left data in transit for the dashboard to return");
    }
}
