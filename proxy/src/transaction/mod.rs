//! MULTI, EXEC and WATCH.
//!
//! The proxy queues a transaction itself, and sends it whole once EXEC arrives. Nothing can come between
//! its commands, so it may use a shared lane; only WATCH needs one to itself.

mod exec;
mod plan;
mod watch;

use slotway_protocol::command::{Command, CommandId, Flags, Route};
use slotway_protocol::{OwnedRequest, Request};

pub use self::exec::{as_one_part, exec};
pub use self::watch::{Watch, unwatch, watch};
use crate::backend::Effect;
use crate::client::Session;
use crate::commands::{self, ForeignCall, arguments};
use crate::config::CrossSlot;
use crate::fault::{Fault, Outcome, ok};
use crate::placement::{self, Located, Placement, cross_slot_fault};
use crate::routes::Routes;
use crate::stamp;

const MULTI: &[u8] = b"*1\r\n$5\r\nMULTI\r\n";
const EXEC: &[u8] = b"*1\r\n$4\r\nEXEC\r\n";

pub struct Transaction {
    queued: Vec<Queued>,
    bytes: usize,
    /// The database in which the next command will run.
    database: u8,
    /// Whether a command was refused, so that EXEC must be.
    failed: bool,
    /// Kept only where the transaction may have to stay in one slot: its first key, and one in another slot.
    anchor: Option<(Vec<u8>, u16)>,
    stray: Option<Vec<u8>>,
    writes: bool,
}

struct Queued {
    request: OwnedRequest,
    database: u8,
    kind: Kind,
}

enum Kind {
    Core(&'static Command),
    Foreign(ForeignCall),
    /// When EXEC came, the client's user could not run it.
    Forbidden(Fault),
}

impl Queued {
    fn effect(&self) -> Effect {
        match &self.kind {
            Kind::Core(command) => Effect::of(command),
            Kind::Foreign(call) => call.effect,
            Kind::Forbidden(_) => Effect::Read,
        }
    }

    fn slots(&self, routes: &Routes) -> Vec<u16> {
        let request = self.request.view();
        match &self.kind {
            Kind::Core(command) => placement::slots(routes, self.database, command, &request).collect(),
            Kind::Foreign(call) => {
                call.locate(routes, self.database, &request).iter().map(|key| key.slot).collect()
            }
            Kind::Forbidden(_) => Vec::new(),
        }
    }
}

/// `requests` between MULTI and EXEC.
pub fn wrap<'a>(requests: impl Iterator<Item = &'a [u8]>) -> Vec<u8> {
    let mut bytes = MULTI.to_vec();
    requests.for_each(|request| bytes.extend_from_slice(request));
    bytes.extend_from_slice(EXEC);
    bytes
}

pub fn multi(session: &mut Session) -> Outcome {
    if session.transaction.is_some() {
        return Err(Fault::new("ERR MULTI calls can not be nested"));
    }
    let (anchor, database) =
        (session.watch.as_ref().map(|watch| watch.anchor.clone()), session.spec.database);
    session.transaction = Some(Transaction {
        queued: Vec::new(),
        bytes: 0,
        database,
        failed: false,
        anchor,
        stray: None,
        writes: false,
    });
    session.client.queued.set(Some((0, 0)));
    ok()
}

pub async fn discard(session: &mut Session) -> Outcome {
    close(session).ok_or_else(|| Fault::new("ERR DISCARD without MULTI"))?;
    unwatch(session).await
}

/// Takes the open transaction out of the session.
pub fn close(session: &mut Session) -> Option<Transaction> {
    session.client.queued.set(None);
    session.transaction.take()
}

/// Notes that a request was refused, which dooms the open transaction if there is one.
pub fn doom(session: &mut Session) {
    if let Some(transaction) = &mut session.transaction {
        (transaction.failed, transaction.queued, transaction.bytes) = (true, Vec::new(), 0);
        session.client.queued.set(Some((0, 0)));
    }
}

/// Whether a command is queued inside MULTI rather than run at once.
pub fn is_queued(command: &Command) -> bool {
    use CommandId::{Discard, Exec, Multi, Quit, Reset, Watch};
    !matches!(command.id, Exec | Discard | Multi | Watch | Quit | Reset)
}

/// Queues a command and gives the reply, if that takes no question to a server and ends in no refusal.
pub fn try_queue(session: &mut Session, command: &'static Command, request: &Request<'_>) -> Option<Outcome> {
    let ready = is_queued(command)
        && command.route != Route::Refused
        && session.worker.catalog.is_known_to_exist(command);
    ready.then(|| queue(session, command, request)).filter(Result::is_ok)
}

pub fn queue(session: &mut Session, command: &'static Command, request: &Request<'_>) -> Outcome {
    // CLIENT REPLY would leave a hole in EXEC's reply.
    if command.flags.contains(Flags::NO_MULTI) || command.id == CommandId::ClientReply {
        return Err(Fault::new("ERR Command not allowed inside a transaction"));
    }
    let worker = session.worker.clone();
    let (routes, database) = (worker.routes(), open(session).database);
    stamp::key::check_request(database, command, request)?;
    let placement = placement::has_keys(command.route)
        .then(|| placement::place(&routes, worker.config().cross_slot, database, command, request))
        .transpose()?;
    if session.watch.is_some()
        && (placement == Some(Placement::Keyless) || plan::runs_on_every_group(command))
    {
        return Err(Fault::new(format!(
            "CROSSSLOT '{}' is not confined to the slot of the watched keys. Send it outside the transaction",
            command.name
        )));
    }
    if placement.is_some() {
        note_keys(session, placement::locate(&routes, database, command, request), Effect::of(command))?;
    }
    if command.id == CommandId::Select {
        open(session).database = arguments::database(request.arg(1)).unwrap_or(database);
    }
    push(session, Kind::Core(command), request)
}

/// Queues a command that is not in our table.
pub async fn queue_foreign(session: &mut Session, request: Request<'_>) -> Outcome {
    let call = commands::describe_foreign(session, request).await?;
    call.authorize(session, &request)?;
    let (routes, database) = (session.worker.snapshot(), open(session).database);
    let located = call.locate(&routes, database, &request)?;
    note_keys(session, std::iter::once(located), call.effect)?;
    push(session, Kind::Foreign(call), &request)
}

fn open(session: &mut Session) -> &mut Transaction {
    session.transaction.as_mut().expect("commands are queued only inside MULTI")
}

/// Refuses keys that would take the transaction out of its slot, where it has to stay in one.
fn note_keys<'a>(
    session: &mut Session,
    keys: impl Iterator<Item = Located<'a>>,
    effect: Effect,
) -> Result<(), Fault> {
    let watching = session.watch.is_some();
    if !watching && session.worker.config().cross_slot == CrossSlot::Spread {
        return Ok(());
    }
    let transaction = open(session);
    transaction.writes |= effect.writes();
    for Located { key, slot } in keys {
        let (_, anchor_slot) = transaction.anchor.get_or_insert_with(|| (key.to_vec(), slot));
        if slot != *anchor_slot && transaction.stray.is_none() {
            transaction.stray = Some(key.to_vec());
        }
    }
    match (&transaction.anchor, &transaction.stray) {
        (Some((anchor, _)), Some(stray)) if !transaction.failed && (watching || transaction.writes) => {
            Err(cross_slot_fault(anchor, stray))
        }
        _ => Ok(()),
    }
}

fn push(session: &mut Session, kind: Kind, request: &Request<'_>) -> Outcome {
    let transaction = open(session);
    if !transaction.failed {
        let queued = Queued { request: Request::to_owned(*request), database: transaction.database, kind };
        transaction.bytes += queued.request.allocated_bytes() + size_of::<Queued>();
        transaction.queued.push(queued);
        let account = (transaction.queued.len(), transaction.bytes);
        session.client.queued.set(Some(account));
    }
    Ok(b"+QUEUED\r\n".to_vec())
}
