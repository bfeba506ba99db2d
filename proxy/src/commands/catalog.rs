//! What the servers can do beyond, or short of, our command table: modules' commands and newer or older
//! versions' are found by asking COMMAND.

use std::cell::RefCell;

use hashbrown::{HashMap, HashSet};
use slotway_protocol::acl::ForeignCommand;
use slotway_protocol::command::{Categories, Command, Rejection, Route, arity_accepts};
use slotway_protocol::{Request, Value, encode, reply};

use super::blocked::{Blocked, interrupted_reply};
use super::{groups, refusals};
use crate::backend::{Effect, Version};
use crate::client::Session;
use crate::fault::{self, Fault, Outcome, build, request};
use crate::placement::{Located, one_slot};
use crate::routes::Routes;
use crate::{acl, stamp};

/// No server is asked about a longer name.
const MAX_NAME_BYTES: usize = 64;

/// Remembers only what exists, so its size is bounded by the servers and not by clients.
#[derive(Default)]
pub struct Catalog {
    commands: RefCell<HashMap<Vec<u8>, Description>>,
    /// The groups that have restored a payload of each format.
    formats: RefCell<HashSet<(u16, [u8; 3])>>,
}

/// A command as a server describes it.
#[derive(Clone, Copy)]
struct Description {
    arity: i32,
    effect: Effect,
    blocking: bool,
    admin: bool,
    categories: Categories,
    /// The first key, the last and the step between, unless only the server can find them.
    keys: Option<(usize, i64, usize)>,
}

/// One request for a command that is not in our table.
pub struct ForeignCall {
    pub effect: Effect,
    blocking: bool,
    categories: Categories,
    pub keys: Vec<Vec<u8>>,
}

impl Catalog {
    /// Forgets everything, since other servers may now stand behind the groups.
    pub fn clear(&self) {
        self.commands.take();
        self.formats.take();
    }

    /// Whether the servers are known to have a command of our table, or need not have it.
    pub fn is_known_to_exist(&self, command: &Command) -> bool {
        let since = Version(command.since.0.into(), command.since.1.into(), 0);
        since <= Version::OLDEST
            || command.route == Route::Proxy
            || self.get(container_name(command)).is_some()
    }

    pub fn reads_format(&self, group: u16, format: [u8; 3]) -> bool {
        self.formats.borrow().contains(&(group, format))
    }

    pub fn note_format(&self, group: u16, format: [u8; 3]) {
        self.formats.borrow_mut().insert((group, format));
    }

    fn get(&self, name: &[u8]) -> Option<Description> {
        let mut buffer = [0; MAX_NAME_BYTES];
        let lowered = buffer.get_mut(..name.len())?;
        lowered.copy_from_slice(name);
        lowered.make_ascii_lowercase();
        self.commands.borrow().get(&*lowered).copied()
    }
}

fn container_name(command: &Command) -> &[u8] {
    command.name.split('|').next().unwrap_or_default().as_bytes()
}

impl Description {
    fn parse(entry: &[Value]) -> Option<Self> {
        let number = |index: usize| entry.get(index)?.as_integer();
        let flags = entry.get(2)?.as_array()?;
        let has = |flag| flags.iter().any(|each| each.as_str() == Some(flag));
        let has_subcommands =
            entry.get(9).and_then(Value::as_array).is_some_and(|subcommands| !subcommands.is_empty());
        let fixed = (usize::try_from(number(3)?).ok()?, number(4)?, usize::try_from(number(5)?).ok()?.max(1));
        Some(Self {
            arity: i32::try_from(number(1)?).ok()?,
            // A module may fail after changing something, as a script may.
            effect: if has("readonly") { Effect::Read } else { Effect::Script },
            blocking: has("blocking"),
            admin: has("admin"),
            categories: ForeignCommand::categories_in(entry),
            keys: (!has("movablekeys") && !has_subcommands).then_some(fixed),
        })
    }

    fn fixed_keys<'a>(
        &self,
        request: &Request<'a>,
    ) -> Option<impl Iterator<Item = &'a [u8]> + Clone + use<'a>> {
        let (first, last, step) = self.keys?;
        let end = if last < 0 { request.len() as i64 + last + 1 } else { last + 1 };
        Some(request.args().take(if first == 0 { 0 } else { end.max(0) as usize }).skip(first).step_by(step))
    }
}

async fn describe(session: &Session, name: &[u8], request: Request<'_>) -> Result<Description, Fault> {
    find(session, name).await?.ok_or_else(|| Fault::new(Rejection::UnknownCommand.message(&request)))
}

/// Whether the servers have a command of this name, which our table lacks.
pub async fn is_foreign(session: &Session, name: &[u8]) -> Result<bool, Fault> {
    Ok(find(session, name).await?.is_some())
}

async fn find(session: &Session, name: &[u8]) -> Result<Option<Description>, Fault> {
    let catalog = &session.worker.catalog;
    if let Some(known) = catalog.get(name) {
        return Ok(Some(known));
    }
    // A server would take `a|b` for a subcommand.
    if name.len() > MAX_NAME_BYTES || name.contains(&b'|') {
        return Ok(None);
    }
    let reply = fault::decode(&groups::ask_any(session, &request!("COMMAND", "INFO", name)).await?)?;
    let description = reply.as_array().and_then(|entries| Description::parse(entries.first()?.as_array()?));
    catalog.commands.borrow_mut().extend(description.map(|found| (name.to_ascii_lowercase(), found)));
    Ok(description)
}

/// Refuses a command of our table that the servers are too old for.
pub(super) async fn require(session: &Session, command: &Command, request: Request<'_>) -> Result<(), Fault> {
    // A server that runs a script answers nothing else, so these cannot wait for COMMAND.
    let while_busy = matches!(command.name, "function|kill" | "function|stats");
    if !while_busy && !session.worker.catalog.is_known_to_exist(command) {
        describe(session, container_name(command), request).await?;
    }
    Ok(())
}

/// Finds the keys of a request whose command is not in our table.
pub async fn describe_foreign(session: &Session, request: Request<'_>) -> Result<ForeignCall, Fault> {
    let description = describe(session, request.arg(0), request).await?;
    // Modules often declare no arity, but one that has a key needs at least that.
    let lacks_key = description.keys.is_some_and(|(first, _, _)| first >= request.len());
    if lacks_key || !arity_accepts(description.arity, request.len()) {
        return Err(Fault::quoting("ERR wrong number of arguments for '", request.arg(0), "' command"));
    }
    if description.admin {
        return Err(refusals::unavailable(
            request.arg(0),
            "it administers one server; connect to that server itself",
        ));
    }
    let keys = match description.fixed_keys(&request) {
        Some(keys) => keys.map(Vec::from).collect(),
        None => {
            let args: Vec<&[u8]> = [&b"COMMAND"[..], b"GETKEYS"].into_iter().chain(request.args()).collect();
            let answer = groups::ask_any(session, &build(|out| encode::command(out, &args))).await?;
            let has_none = answer.starts_with(b"-ERR The command has no key arguments");
            let keys = if has_none { Vec::new() } else { fault::elements(&answer)? };
            keys.into_iter().filter_map(reply::string).map(Vec::from).collect()
        }
    };
    Ok(ForeignCall {
        effect: description.effect,
        blocking: description.blocking,
        categories: description.categories,
        keys,
    })
}

impl ForeignCall {
    /// The command as ACL rules see it.
    pub fn command<'a>(&self, name: &'a [u8]) -> ForeignCommand<'a> {
        ForeignCommand { name, categories: self.categories }
    }

    /// Refuses the request if the client's user may not send it.
    pub fn authorize(&self, session: &Session, request: &Request<'_>) -> Result<(), Fault> {
        acl::authorize_foreign(session, self.command(request.arg(0)), &self.keys)
    }

    /// The one slot in which the request runs. Nothing is known of how to merge its replies, so its keys
    /// must share a slot, and without keys it would answer for one group as if that were all.
    pub fn locate<'a>(
        &'a self,
        routes: &Routes,
        database: u8,
        request: &Request<'a>,
    ) -> Result<Located<'a>, Fault> {
        stamp::key::check(database, self.keys.iter().map(Vec::as_slice))?;
        let whole_database = routes
            .topology
            .colocation
            .database_slot(database)
            .map(|slot| Located { key: request.arg(0), slot });
        let first = one_slot(self.keys.iter().map(|key| Located { key, slot: routes.slot(database, key) }))?;
        first.or(whole_database).ok_or_else(|| {
            let reason = "it names no key, so it would see one group's data only. It works in a database that \
                          `slotway colocate add --db N` keeps together";
            refusals::unavailable(request.arg(0), reason)
        })
    }
}

/// The group and effect of a request that needs no question to a server and will not block.
pub fn route_known_foreign(
    session: &Session,
    routes: &Routes,
    request: &Request<'_>,
) -> Option<(u16, Effect)> {
    let description =
        session.worker.catalog.get(request.arg(0)).filter(|known| !known.blocking && !known.admin)?;
    let (keys, account) = (description.fixed_keys(request)?, session.client.login.account());
    if account.is_limited {
        let command = ForeignCommand { name: request.arg(0), categories: description.categories };
        account.user.check_foreign(command, keys.clone()).ok()?;
    }
    let keys = keys.map(|key| Located { key, slot: routes.slot(session.spec.database, key) });
    let slot = one_slot(keys).ok()??.slot;
    let open = routes.barrier([slot], description.effect.writes()).is_none();
    Some((routes.owner(slot).ok().filter(|_| open)?, description.effect))
}

pub(super) async fn execute_foreign(session: &Session, request: Request<'_>) -> Outcome {
    let call = describe_foreign(session, request).await?;
    call.authorize(session, &request)?;
    let slot = |routes: &Routes| call.locate(routes, session.spec.database, &request).map(|key| key.slot);
    let routes = session.lease_with_room(call.effect, |routes| slot(routes).into_iter().collect()).await?;
    let (slot, client) = (slot(&routes)?, &session.client);
    let group = routes.owner(slot)?;
    if !call.blocking {
        return session.call(group, request.bytes(), call.effect).await;
    }
    // Only the server understands its timeout, so when its slot is held it ends as if that had passed.
    let stop = async {
        tokio::select! {
            how = client.interrupted() => Some(how),
            () = session.worker.routes_until(|current| current.disturbs(&routes, slot)) => None,
        }
    };
    let blocked = Blocked::start(session, group, &[request.bytes()], call.effect);
    match client.while_blocked(blocked.finish(session, None, stop)).await {
        (Ok(reply), Some(Some(how))) if reply::is_null(&reply) => interrupted_reply(how, Ok(reply)),
        (outcome, _) => outcome,
    }
}
