//! What the servers can do beyond, or short of, our command table, as they have said in answer to COMMAND.

use std::cell::RefCell;

use hashbrown::HashMap;
use slotway_coordination::proxy::Routes;
use slotway_protocol::acl::ForeignCommand;
use slotway_protocol::command::{Categories, Command, Route};
use slotway_protocol::{Request, Value};

use super::placement::{Located, one_slot};
use super::stamp;
use crate::base::effect::Effect;
use crate::base::fault::Fault;
use crate::base::version::Version;

/// Remembers only what exists, so its size is bounded by the servers and not by clients.
#[derive(Default)]
pub struct Catalog(RefCell<HashMap<Vec<u8>, Description>>);

/// A command as a server describes it.
#[derive(Clone, Copy)]
pub struct Description {
    pub arity: i32,
    pub effect: Effect,
    pub blocking: bool,
    pub admin: bool,
    categories: Categories,
    /// The first key, the last and the step between, unless only the server can find them.
    pub keys: Option<(usize, i64, usize)>,
}

/// One request for a command that is not in our table.
pub struct UnknownCall {
    pub description: Description,
    pub keys: Vec<Vec<u8>>,
}

impl Catalog {
    /// No server is asked about a longer name.
    pub const MAX_NAME_BYTES: usize = 64;

    /// Forgets everything, since other servers may now stand behind the groups.
    pub fn clear(&self) {
        self.0.take();
    }

    /// The name to ask the servers about, unless they are known to have this command of our table or need not.
    pub fn name_in_doubt(&self, command: &Command) -> Option<&'static [u8]> {
        let since = Version(command.since.0.into(), command.since.1.into(), 0);
        if since <= Version::OLDEST || command.route == Route::Proxy {
            return None;
        }
        let name = command.name.split('|').next().unwrap_or_default().as_bytes();
        self.get(name).is_none().then_some(name)
    }

    pub fn get(&self, name: &[u8]) -> Option<Description> {
        let mut buffer = [0; Self::MAX_NAME_BYTES];
        let lowered = buffer.get_mut(..name.len())?;
        lowered.copy_from_slice(name);
        lowered.make_ascii_lowercase();
        self.0.borrow().get(&*lowered).copied()
    }

    /// Takes a server's `answer` to COMMAND INFO, and returns what it says.
    pub fn learn(&self, name: &[u8], answer: &Value) -> Option<Description> {
        let description = Description::parse(answer.as_array()?.first()?.as_array()?)?;
        self.0.borrow_mut().insert(name.to_ascii_lowercase(), description);
        Some(description)
    }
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
            effect: match (has("readonly"), has("fast")) {
                (true, true) => Effect::Read,
                (true, false) => Effect::SlowRead,
                (false, _) => Effect::Script,
            },
            blocking: has("blocking"),
            admin: has("admin"),
            categories: ForeignCommand::categories_in(entry),
            keys: (!has("movablekeys") && !has_subcommands).then_some(fixed),
        })
    }

    /// The command as ACL rules see it.
    pub fn for_acl<'a>(&self, name: &'a [u8]) -> ForeignCommand<'a> {
        ForeignCommand { name, categories: self.categories }
    }

    pub fn fixed_keys<'a>(
        &self,
        request: &Request<'a>,
    ) -> Option<impl Iterator<Item = &'a [u8]> + Clone + use<'a>> {
        let (first, last, step) = self.keys?;
        let end = if last < 0 { request.len() as i64 + last + 1 } else { last + 1 };
        Some(request.args().take(if first == 0 { 0 } else { end.max(0) as usize }).skip(first).step_by(step))
    }
}

impl UnknownCall {
    /// The one slot in which the request runs. Nothing is known of how to merge its replies, so its keys
    /// must share a slot, and without keys it would answer for one group as if that were all.
    pub fn locate<'a>(
        &'a self,
        routes: &Routes,
        database: u8,
        request: &Request<'a>,
    ) -> Result<Located<'a>, Fault> {
        stamp::check(database, self.keys.iter().map(Vec::as_slice))?;
        let whole_database = routes
            .topology
            .colocation
            .database_slot(database)
            .map(|slot| Located { key: request.arg(0), slot });
        let first = one_slot(self.keys.iter().map(|key| Located { key, slot: routes.slot(database, key) }))?;
        first.or(whole_database).ok_or_else(|| {
            let reason = "it names no key, so it would see one group's data only. It works in a database that \
                          `slotway colocate add --db N` keeps together";
            Fault::not_available(request.arg(0), reason)
        })
    }
}
