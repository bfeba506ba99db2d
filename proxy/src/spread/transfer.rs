//! Commands that take data from one key and give it to another: LMOVE, SMOVE, RENAME, MOVE and their kin.
//!
//! The data is first claimed: moved, atomically and on its own group, to a hidden staging key that a journal
//! lists. So only one client can have it, and if this proxy dies the dashboard finds it and gives it back.
//! Then it is delivered, and only then released. A crash can leave a second copy, but never none.

use std::rc::Rc;

use slotway_protocol::command::{Command, CommandId};
use slotway_protocol::{Request, reply};
use slotway_topology::transit::{JOURNAL_KEY, Kind, Transit};

use super::payload::{Reading, check_restored, check_size, memory_usage};
use super::{explain_malformed, scratch_key};
use crate::backend::{Backends, Effect, Lane, Spec};
use crate::client::Session;
use crate::commands::arguments::choice;
use crate::fault::{Fault, Outcome, Reply, checked, integer, request};
use crate::placement::destination_database;
use crate::routes::Routes;

const SIDES: [(&str, Kind); 2] = [("left", Kind::ListLeft), ("right", Kind::ListRight)];

/// A key and the lane that reaches it.
struct End<'a> {
    key: &'a [u8],
    lane: Rc<Lane>,
}

struct Transfer<'a> {
    session: &'a Session,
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

pub(super) async fn run(
    session: &Session,
    routes: &Routes,
    command: &Command,
    request: Request<'_>,
) -> Outcome {
    let end = |database, key| {
        let same = database == session.spec.database;
        let lanes = if same {
            session.lanes.clone()
        } else {
            Backends::shared(&session.worker, Spec { database, ..session.spec })
        };
        Ok::<_, Fault>(End { key, lane: lanes.lane(routes.owner_of_key(database, key)?) })
    };
    let source = end(session.spec.database, request.arg(1))?;
    let destination = match destination_database(command, &request) {
        Some(database) => end(database, request.arg(1))?,
        None => end(session.spec.database, request.arg(2))?,
    };
    let transfer = Transfer { session, source, destination };
    let no_such_key = || Fault::new("ERR no such key");
    match command.id {
        CommandId::Rpoplpush | CommandId::Brpoplpush => {
            transfer.element(Kind::ListRight, Kind::ListLeft).await
        }
        CommandId::Lmove | CommandId::Blmove => {
            match (choice(request, 3, &SIDES), choice(request, 4, &SIDES)) {
                (Some(from), Some(to)) => transfer.element(from, to).await,
                _ => Err(explain_malformed(session, routes, command, request).await),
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
            return Ok(self.session.null());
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
        let Self { session, source, destination } = self;
        let (size, taken) =
            (memory_usage(session, source.lane.group, source.key), self.ask(destination, "EXISTS"));
        let (size, taken) = (size.await?, reply::integer(&checked(taken.await?)?) == Some(1));
        if size == 0 {
            return Ok(None);
        }
        if taken && rename == "RENAMENX" {
            return integer(0).map(Some);
        }
        check_size(source.key, size)?;

        let claim = self.prepare(Kind::Key, |staging| request!("RENAMENX", staging, source.key));
        let reading = Reading::new(session, source.lane.group, &claim.staging);
        let replies = claim
            .take([&[request!("RENAME", source.key, claim.staging)], &reading.requests[..]].concat())
            .await?;
        let payload = match reading.payload(&replies[1..]) {
            Ok(Some(payload)) => payload,
            Ok(None) => return claim.release(Ok(None)).await,
            Err(fault) => return claim.give_back(Err(fault)).await,
        };
        // Arriving under a scratch name first gives the destination Redis's own event and NX check.
        let scratch = scratch_key(0);
        let steps = [
            payload.restore(&scratch),
            request!(rename, scratch, destination.key),
            request!("UNLINK", scratch),
        ];
        let arrived = session.call_atomically(&destination.lane, &steps, Effect::Write).await.and_then(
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
        let [source, destination] = [&self.source, &self.destination].map(|end| self.ask(end, "TYPE"));
        let exists = |reply: Outcome| match reply::string(&checked(reply?)?) {
            Some(b"none") => Ok(false),
            Some(name) if name == wanted.as_bytes() => Ok(true),
            _ => Err(Fault::wrong_type()),
        };
        if !exists(source.await)? {
            return Ok(false);
        }
        exists(destination.await).map(|_| true)
    }

    fn ask(&self, end: &End<'_>, command: &str) -> impl Future<Output = Outcome> + use<> {
        self.session.call_on(&end.lane, &request!(command, end.key), 0, Effect::Read)
    }

    async fn deliver(&self, request: &[u8]) -> Outcome {
        checked(self.session.call_on(&self.destination.lane, request, 0, Effect::Write).await?)
    }

    fn prepare(&'a self, kind: Kind, undo: impl FnOnce(&[u8]) -> Vec<u8>) -> Claim<'a> {
        let shared = &self.session.worker.shared;
        let transit = Transit {
            kind,
            proxy_id: shared.identity.id.clone(),
            serial: shared.next_serial(),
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
        self.transfer.session.call_atomically(&self.transfer.source.lane, steps, effect).await
    }

    fn leave_to_dashboard(&self, cause: &str) {
        tracing::warn!(staging_key = %self.staging.escape_ascii(), cause, "left data in transit for the dashboard to return");
    }
}
