//! Decides where a script runs: on its keys' server as it is, there with a guard, or in the proxy.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use hashbrown::HashMap;
use memchr::memmem;
use slotway_coordination::proxy::Routes;
use slotway_protocol::command::{Command, CommandId};
use slotway_protocol::slot::hash_tag;
use slotway_protocol::{Request, encode, reply};
use slotway_script::reach::{Reach, STRAYED, STRAYED_IN_TIME};
use slotway_script::{Digest, digest, parse_digest};
use slotway_topology::INTERNAL_PREFIX;

use super::placement::{Located, Placement, locate};
use crate::base::fault::{Fault, Reply};
use crate::process::Thread;
use crate::scripting::KnownScript;

/// Past either limit a thread forgets what it has looked up.
const MAX_ENTRIES: usize = 8192;
const MAX_BYTES: usize = 32 << 20;
/// Proxies tell each other when functions change. This is for a change that was made on the servers themselves.
const FUNCTIONS_VALID_SECONDS: u64 = 5;

pub enum Venue {
    /// The request goes on as it is.
    Server,
    /// This request goes to the group in its place.
    Guarded(u16, Vec<u8>, Rc<Guard>),
    Proxy,
}

/// A script that has been rewritten to fail rather than leave its slot.
pub struct Guard {
    pub source: Vec<u8>,
    /// Whether the servers are known to have it.
    pub is_loaded: Cell<bool>,
    digest: Digest,
    original: Arc<KnownScript>,
}

/// One thread's way to the [known scripts](crate::scripting::KnownScripts), with no lock.
#[derive(Default)]
pub struct Venues {
    by_source: RefCell<HashMap<Arc<[u8]>, Arc<KnownScript>>>,
    by_digest: RefCell<HashMap<Digest, Arc<KnownScript>>>,
    bytes: Cell<usize>,
    /// Each function's library, by the function's name in lower case.
    functions: RefCell<HashMap<Vec<u8>, Arc<KnownScript>>>,
    /// The version of the functions and the second at which those were listed.
    listed_at: Cell<Option<(u64, u64)>>,
    /// For the colocation rules in force, by the original's digest.
    guards: RefCell<HashMap<Digest, Rc<Guard>>>,
}

pub fn is_function(command: &Command) -> bool {
    matches!(command.id, CommandId::Fcall | CommandId::FcallRo)
}

pub fn has_source(command: &Command) -> bool {
    matches!(command.id, CommandId::Eval | CommandId::EvalRo)
}

/// Whether a server will refuse the request for its number of keys.
pub fn is_malformed(command: &Command, request: &Request<'_>) -> bool {
    request.arg(2) != b"0" && command.keys(request).next().is_none()
}

/// The start of `key` that puts it and every longer name in its slot: a rule's prefix, or all up to the end of a hash tag.
/// It is empty if the slot has the whole database.
fn settling_prefix<'a>(
    routes: &Routes,
    database: u8,
    &Located { key, slot }: &Located<'a>,
) -> Option<&'a [u8]> {
    let colocation = &routes.topology.colocation;
    if colocation.database_slot(database).is_some() {
        return (!INTERNAL_PREFIX.starts_with(key)).then_some(b"");
    }
    let length = match colocation.prefixes().find(|(prefix, _)| key.starts_with(prefix)) {
        Some((prefix, _)) => prefix.len(),
        None if hash_tag(key).len() == key.len() => return None,
        None => memchr::memchr(b'{', key)? + hash_tag(key).len() + 2,
    };
    let leads_elsewhere = |start: &[u8]| {
        INTERNAL_PREFIX.starts_with(start)
            || colocation.prefixes().any(|(longer, other)| other != slot && longer.starts_with(start))
    };
    [&key[..length], key].into_iter().find(|start| !leads_elsewhere(start))
}

/// Whether a script can use no slots but those of its declared keys.
#[inline]
pub fn keeps_to_its_slots(
    script: &KnownScript,
    (routes, database): (&Routes, u8),
    command: &Command,
    request: &Request<'_>,
) -> bool {
    match script.analysis.reach {
        Reach::Declared => true,
        Reach::Extended => locate(routes, database, command, request)
            .all(|key| settling_prefix(routes, database, &key).is_some()),
        Reach::Built | Reach::Anywhere => false,
    }
}

/// The slot that the declared keys share by hash tags or rules, and a prefix that only its keys have.
pub fn home<'a>(
    routes: &'a Routes,
    database: u8,
    command: &Command,
    request: &Request<'a>,
) -> Option<(u16, &'a [u8])> {
    let mut home = routes.topology.colocation.database_slot(database).map(|slot| (slot, &b""[..]));
    for key in locate(routes, database, command, request) {
        let prefix = settling_prefix(routes, database, &key)?;
        (home.get_or_insert((key.slot, prefix)).0 == key.slot).then_some(())?;
    }
    home
}

impl Venues {
    /// The script or library that a request names, if this thread knows it.
    #[inline]
    pub fn find(
        &self,
        thread: &Thread,
        command: &Command,
        request: &Request<'_>,
    ) -> Option<Arc<KnownScript>> {
        self.with_script(thread, command, request, Arc::clone)
    }

    /// Threads share a script, so a count of its references would be shared between their cores too.
    #[inline]
    fn with_script<T>(
        &self,
        thread: &Thread,
        command: &Command,
        request: &Request<'_>,
        look: impl FnOnce(&Arc<KnownScript>) -> T,
    ) -> Option<T> {
        let name = request.arg(1);
        if has_source(command) {
            self.by_source.borrow().get(name).map(look)
        } else if is_function(command) {
            let functions = Some(self.functions.borrow()).filter(|_| self.knows_functions(thread))?;
            functions.get(name).or_else(|| functions.get(&name.to_ascii_lowercase())).map(look)
        } else {
            let scripts = self.by_digest.borrow();
            scripts
                .get(<&Digest>::try_from(name).ok()?)
                .or_else(|| scripts.get(&parse_digest(name)?))
                .map(look)
        }
    }

    pub fn add(&self, script: Arc<KnownScript>) {
        if self.by_digest.borrow().len() >= MAX_ENTRIES || self.bytes.get() > MAX_BYTES {
            self.clear();
        }
        self.bytes.update(|bytes| bytes + script.source.len());
        self.by_source.borrow_mut().insert(script.source.clone(), script.clone());
        self.by_digest.borrow_mut().insert(script.digest, script);
    }

    fn knows_functions(&self, thread: &Thread) -> bool {
        self.listed_at.get().is_some_and(|(version, seconds)| {
            version == thread.process.scripts.functions_version.load(Ordering::Relaxed)
                && thread.now_seconds() < seconds + FUNCTIONS_VALID_SECONDS
        })
    }

    /// Takes all functions, as they were listed at `version`.
    pub fn set_functions(
        &self,
        thread: &Thread,
        version: u64,
        functions: HashMap<Vec<u8>, Arc<KnownScript>>,
    ) {
        self.functions.replace(functions);
        self.listed_at.set(Some((version, thread.now_seconds())));
    }

    /// The library with this text, if it was there when the functions were last listed.
    pub fn library(&self, source: &[u8]) -> Option<Arc<KnownScript>> {
        self.functions.borrow().values().find(|library| *library.source == *source).cloned()
    }

    pub fn clear(&self) {
        self.by_source.take();
        self.by_digest.take();
        self.bytes.take();
        self.forget_guards();
    }

    pub fn forget_guards(&self) {
        self.guards.take();
    }

    /// Where a request runs whose declared keys have this `placement`. A script that is not [found](Self::find) is left to the proxy.
    #[inline]
    pub fn choose(
        &self,
        thread: &Thread,
        (routes, database): (&Routes, u8),
        command: &Command,
        request: &Request<'_>,
        placement: Placement,
    ) -> Venue {
        if !routes.is_atomic() || is_malformed(command, request) {
            return Venue::Server;
        }
        let choose = |script: &Arc<KnownScript>| match (script.analysis.reach, placement) {
            (_, Placement::Group(_) | Placement::Keyless)
                if keeps_to_its_slots(script, (routes, database), command, request) =>
            {
                Some(Venue::Server)
            }
            (Reach::Built, Placement::Group(group)) => {
                let guard = self.guard(routes, command, script).filter(|it| it.is_loaded.get())?;
                Some(Venue::Guarded(
                    group,
                    guard.request(command, request, home(routes, database, command, request)?),
                    guard,
                ))
            }
            _ => None,
        };
        self.with_script(thread, command, request, choose).flatten().unwrap_or(Venue::Proxy)
    }

    /// The guard of a script that has earned one.
    pub fn guard(&self, routes: &Routes, command: &Command, script: &Arc<KnownScript>) -> Option<Rc<Guard>> {
        if script.analysis.reach != Reach::Built || is_function(command) || !script.is_trusted() {
            return None;
        }
        let new = || {
            let source = script
                .analysis
                .guarded(&script.source, &Vec::from_iter(routes.topology.colocation.prefixes()));
            Rc::new(Guard {
                digest: digest(&source),
                source,
                is_loaded: Cell::new(false),
                original: script.clone(),
            })
        };
        Some(self.guards.borrow_mut().entry(script.digest).or_insert_with(new).clone())
    }
}

impl Guard {
    fn request(&self, command: &Command, request: &Request<'_>, (slot, prefix): (u16, &[u8])) -> Vec<u8> {
        let name = if has_source(command) { &self.source[..] } else { &self.digest };
        let mut out = Vec::with_capacity(request.bytes().len() + name.len() + prefix.len() + 32);
        encode::array(&mut out, request.len() + 2);
        encode::bulk(&mut out, request.arg(0));
        encode::bulk(&mut out, name);
        out.extend_from_slice(request.encoded_args(2, request.len() - 1));
        encode::bulk(&mut out, itoa::Buffer::new().format(slot));
        encode::bulk(&mut out, prefix);
        out
    }

    /// Whether the `reply` says that the script has had no effect, and has to be run by the proxy.
    #[inline]
    pub fn is_for_proxy(&self, reply: &[u8]) -> bool {
        let is_for_proxy =
            reply::is_error(reply) && memmem::find(reply, STRAYED_IN_TIME.as_bytes()).is_some();
        if is_for_proxy {
            self.original.note_run(true);
        }
        is_for_proxy
    }

    /// What the client gets in place of the guarded script's `reply`, if that is not the same.
    pub fn explain(&self, reply: &[u8]) -> Option<Reply> {
        if !reply::is_error(reply) {
            return None;
        }
        if reply.starts_with(b"-NOSCRIPT ") {
            self.is_loaded.set(false);
        }
        if memmem::find(reply, STRAYED.as_bytes()).is_none() {
            let at = memmem::find(reply, &self.digest)?;
            return Some([&reply[..at], &self.original.digest, &reply[at + self.digest.len()..]].concat());
        }
        self.original.note_run(true);
        let effect = if self.is_for_proxy(reply) {
            "It has had no effect"
        } else {
            "What it wrote before that stands"
        };
        let refusal = format!(
            "CROSSSLOT the script had always kept to the slot of its declared keys, and was stopped as it reached for a \
             key of another. {effect}. This proxy runs it across groups from now on, as every proxy does if that key is \
             in KEYS"
        );
        Some(Fault::new(refusal).reply())
    }
}
