//! The scripts of EVAL, compiled.

use std::rc::Rc;

use hashbrown::HashMap;

use super::engine::{Engine, Program};
use super::flags::{Flags, Rules, Shebang};
use super::vm::Kept;
use crate::digest::{Digest, digest};
use crate::error::{Error, Outcome};

pub struct Script {
    engine: Rc<Engine>,
    code: Kept,
    digest: Digest,
    rules: Rules,
}

#[derive(Default)]
pub struct Cache {
    /// Started by the first script.
    engine: Option<Rc<Engine>>,
    scripts: HashMap<Digest, Rc<Script>>,
}

impl Script {
    pub fn digest(&self) -> Digest {
        self.digest
    }

    pub fn program(&self) -> Program<'_> {
        Program { engine: &self.engine, code: &self.code, name: &self.digest, rules: self.rules }
    }
}

impl Cache {
    pub fn count(&self) -> usize {
        self.scripts.len()
    }

    /// The memory used outside the interpreter.
    pub fn used_bytes(&self) -> usize {
        self.scripts.allocation_size() + self.count() * size_of::<Script>()
    }

    pub fn interpreter_bytes(&self) -> usize {
        self.engine.as_ref().map_or(0, |engine| engine.used_bytes())
    }

    pub fn get(&self, digest: &Digest) -> Option<&Rc<Script>> {
        self.scripts.get(digest)
    }

    /// Compiles a script, unless it is here already.
    pub fn load(&mut self, source: &[u8]) -> Outcome<Rc<Script>> {
        let digest = digest(source);
        if let Some(script) = self.scripts.get(&digest) {
            return Ok(script.clone());
        }
        let (rules, code) = read_shebang(source)?;
        let engine = self.engine.get_or_insert_with(|| Engine::new(false)).clone();
        let code = engine
            .compile(code, "@user_script")
            .map_err(|message| Error::quoting("ERR Error compiling script (new function): ", &message, ""))?;
        let script = Rc::new(Script { engine, code, digest, rules });
        self.scripts.insert(digest, script.clone());
        Ok(script)
    }
}

fn read_shebang(source: &[u8]) -> Outcome<(Rules, &[u8])> {
    if !source.starts_with(b"#!") {
        return Ok((Rules::default(), source));
    }
    let shebang = Shebang::split(source).ok_or_else(|| Error::new("ERR Invalid script shebang"))?;
    let words = shebang.words.ok_or_else(|| Error::new("ERR Invalid engine in script shebang"))?;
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
