//! EVAL and SCRIPT, and the cache of scripts behind them.

use std::rc::Rc;

use hashbrown::HashMap;

use super::engine::{Call, Engine};
use super::flags::{Flags, Shebang};
use super::vm::Kept;
use crate::commands::prelude::*;
use crate::server::ScriptRules;

const NO_SCRIPT: Error = Error::fixed("NOSCRIPT No matching script. Please use EVAL.");

pub(super) const HELP: &str = "\
EXISTS <sha1> [<sha1> ...]
    Tells which of these scripts are cached.
FLUSH [ASYNC|SYNC]
    Forgets every cached script.
KILL
    Stops the running script, unless it has written.
LOAD <script>
    Caches a script without running it, and gives its digest.";

/// A SHA-1 digest in lower-case hexadecimal.
type Digest = [u8; 40];

pub(super) fn digest(bytes: &[u8]) -> Digest {
    let raw = sha1_smol::Sha1::from(bytes).digest().bytes();
    std::array::from_fn(|index| {
        let nibble = if index % 2 == 0 { raw[index / 2] >> 4 } else { raw[index / 2] & 15 };
        b"0123456789abcdef"[usize::from(nibble)]
    })
}

fn parse_digest(arg: &[u8]) -> Option<Digest> {
    Digest::try_from(arg).ok().map(|digest| digest.map(|byte| byte.to_ascii_lowercase()))
}

struct Script {
    engine: Rc<Engine>,
    code: Kept,
    rules: ScriptRules,
}

#[derive(Default)]
pub(super) struct Cache {
    /// Started by the first script.
    pub engine: Option<Rc<Engine>>,
    scripts: HashMap<Digest, Rc<Script>>,
}

impl Cache {
    pub fn len(&self) -> usize {
        self.scripts.len()
    }

    /// The memory used outside the interpreter.
    pub fn used_bytes(&self) -> usize {
        self.scripts.allocation_size() + self.len() * size_of::<Script>()
    }

    fn load(&mut self, source: &[u8]) -> Outcome<(Digest, Rc<Script>)> {
        let digest = digest(source);
        if let Some(script) = self.scripts.get(&digest) {
            return Ok((digest, script.clone()));
        }
        let (rules, code) = read_shebang(source)?;
        let engine = self.engine.get_or_insert_with(|| Engine::new(false)).clone();
        let code = engine
            .compile(code, "@user_script")
            .map_err(|message| Error::quoting("ERR Error compiling script (new function): ", &message, ""))?;
        let script = Rc::new(Script { engine, code, rules });
        self.scripts.insert(digest, script.clone());
        Ok((digest, script))
    }
}

fn read_shebang(source: &[u8]) -> Outcome<(ScriptRules, &[u8])> {
    if !source.starts_with(b"#!") {
        return Ok((ScriptRules::default(), source));
    }
    let shebang = Shebang::split(source).ok_or(Error::fixed("ERR Invalid script shebang"))?;
    let words = shebang.words.ok_or(Error::fixed("ERR Invalid engine in script shebang"))?;
    if words[0] != b"#!lua" {
        return Err(Error::quoting("ERR Unexpected engine in script shebang: ", &words[0], ""));
    }
    let mut flags = Flags::default();
    for word in &words[1..] {
        let names = word.strip_prefix(b"flags=");
        let names = names.ok_or_else(|| Error::quoting("ERR Unknown lua shebang option: ", word, ""))?;
        if let Some(name) =
            names.split(|&byte| byte == b',').find(|name| !names.is_empty() && !flags.add(name))
        {
            return Err(Error::quoting("ERR Unexpected flag in script shebang: ", name, ""));
        }
    }
    Ok((flags.rules(false), shebang.code))
}

/// Checks the number of keys that EVAL or FCALL was given.
pub(super) fn check_key_count(count: i64, request: Request) -> Outcome<usize> {
    match usize::try_from(count) {
        Ok(count) if count <= request.len() - 3 => Ok(count),
        Ok(_) => Err(Error::fixed("ERR Number of keys can't be greater than number of args")),
        Err(_) => Err(Error::fixed("ERR Number of keys can't be negative")),
    }
}

impl Script {
    fn run(
        &self,
        name: &Digest,
        key_count: usize,
        context: &mut Context,
        request: Request,
        reply: &mut Reply,
    ) -> Outcome {
        self.engine.run(
            context,
            Call { code: &self.code, name, rules: self.rules, request, key_count },
            reply,
        )
    }
}

pub(super) fn eval(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let key_count = check_key_count(parse::integer(request.arg(2))?, request)?;
    let (digest, script) = context.server.scripts.cache.load(request.arg(1))?;
    script.run(&digest, key_count, context, request, reply)
}

pub(super) fn evalsha(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let digest = parse_digest(request.arg(1)).ok_or(NO_SCRIPT)?;
    let key_count = check_key_count(parse::integer(request.arg(2))?, request)?;
    let script = context.server.scripts.cache.scripts.get(&digest).ok_or(NO_SCRIPT)?.clone();
    script.run(&digest, key_count, context, request, reply)
}

pub(super) fn load(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    reply.bulk(context.server.scripts.cache.load(request.arg(2))?.0);
    Ok(())
}

pub(super) fn exists(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let scripts = &context.server.scripts.cache.scripts;
    reply.array(request.len() - 2);
    for arg in request.args().skip(2) {
        reply.flag(parse_digest(arg).is_some_and(|digest| scripts.contains_key(&digest)));
    }
    Ok(())
}

/// Whether SCRIPT FLUSH or FUNCTION FLUSH has a valid mode or none. Both modes free the memory at once.
pub(super) fn has_flush_mode(request: Request) -> bool {
    request.len() == 2 || (request.len() == 3 && (request.arg_is(2, "sync") || request.arg_is(2, "async")))
}

pub(super) fn flush(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    if !has_flush_mode(request) {
        return Err(Error::fixed("ERR SCRIPT FLUSH only support SYNC|ASYNC option"));
    }
    context.server.scripts.cache = Cache::default();
    reply.ok();
    Ok(())
}

pub(super) fn debug(_: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    match parse::choice(request.arg(2), &[("no", false), ("yes", true), ("sync", true)]) {
        Some(false) => reply.ok(),
        Some(true) => {
            return Err(Error::fixed("ERR This server has no Lua debugger. Debug the script on Redis."));
        }
        None => return Err(Error::fixed("ERR Use SCRIPT DEBUG YES/SYNC/NO")),
    }
    Ok(())
}
