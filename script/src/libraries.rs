//! The function libraries that are loaded.

use std::collections::BTreeMap;
use std::rc::Rc;

use hashbrown::HashMap;

use super::engine::{Allowance, Engine, Program};
use super::flags::{Flags, Shebang};
use super::vm::Kept;
use crate::error::{Error, Outcome};

pub(crate) const INVALID_NAME: &str = "Library names can only contain letters, numbers, or underscores(_) and must be at least one character long";

pub(crate) fn is_valid_name(name: &[u8]) -> bool {
    !name.is_empty() && name.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'_')
}

pub struct Function {
    pub name: Vec<u8>,
    pub(crate) code: Kept,
    pub description: Option<Vec<u8>>,
    pub flags: Flags,
}

pub struct Library {
    pub name: Vec<u8>,
    pub source: Vec<u8>,
    pub functions: Vec<Rc<Function>>,
}

/// A change of several libraries is made on a clone, which replaces the original only if all of it succeeds.
#[derive(Clone, Default)]
pub struct Libraries {
    /// Started by the first library.
    engine: Option<Rc<Engine>>,
    by_name: BTreeMap<Vec<u8>, Rc<Library>>,
    /// By their names in lower case.
    functions: HashMap<Vec<u8>, Rc<Function>>,
}

pub struct Callable {
    engine: Rc<Engine>,
    function: Rc<Function>,
}

impl Callable {
    pub fn program(&self) -> Program<'_> {
        let Function { code, name, flags, .. } = &*self.function;
        Program { engine: &self.engine, code, name, rules: flags.rules(true) }
    }
}

impl Libraries {
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Rc<Library>> {
        self.by_name.values()
    }

    pub fn function_count(&self) -> usize {
        self.functions.len()
    }

    pub fn contains(&self, name: &[u8]) -> bool {
        self.by_name.contains_key(name)
    }

    /// The memory used outside the interpreter.
    pub fn used_bytes(&self) -> usize {
        self.functions.allocation_size() + self.iter().map(|library| library.source.len()).sum::<usize>()
    }

    pub fn function(&self, name: &[u8]) -> Option<&Rc<Function>> {
        self.functions.get(name).or_else(|| self.functions.get(&name.to_ascii_lowercase()))
    }

    /// One of the [functions](Self::function), which goes on running if its library is removed meanwhile.
    pub fn callable(&self, name: &[u8]) -> Option<Callable> {
        Some(Callable { function: self.function(name)?.clone(), engine: self.engine.clone()? })
    }

    pub fn interpreter_bytes(&self) -> usize {
        self.engine.as_ref().map_or(0, |engine| engine.used_bytes())
    }

    /// No libraries, on the same engine, so that those loaded there can be added here.
    pub fn sibling(&mut self) -> Self {
        Self { engine: Some(self.start_engine().clone()), ..Self::default() }
    }

    fn start_engine(&mut self) -> &Rc<Engine> {
        self.engine.get_or_insert_with(|| Engine::new(true))
    }

    /// Compiles and adds a library, and gives its name. One that was accepted before, and now comes from a
    /// file or a primary, is loaded without an `allowance`: a busy machine or a lower limit must not
    /// lose it.
    pub fn load(&mut self, source: &[u8], replaces: bool, allowance: Option<Allowance>) -> Outcome<Vec<u8>> {
        let (name, code) = read_metadata(source)?;
        if !replaces && self.contains(&name) {
            return Err(Error::quoting("ERR Library '", &name, "' already exists"));
        }
        let engine = self.start_engine();
        let code = engine
            .compile(code, "@user_function")
            .map_err(|message| Error::quoting("ERR Error compiling function: ", &message, ""))?;
        let functions = engine
            .register(&code, allowance)
            .map_err(|message| Error::quoting("ERR Error registering functions: ", &message, ""))?;
        if functions.is_empty() {
            return Err(Error::new("ERR No functions registered"));
        }
        let functions = functions.into_iter().map(Rc::new).collect();
        self.add(Rc::new(Library { name: name.clone(), source: source.to_vec(), functions }))?;
        Ok(name)
    }

    /// Adds a library in place of any with its name. Nothing changes if another has one of its functions.
    pub fn add(&mut self, library: Rc<Library>) -> Outcome {
        let replaced = self.by_name.get(&library.name).map_or(&[][..], |library| &library.functions);
        let is_taken = |function: &&Rc<Function>| {
            self.function(&function.name)
                .is_some_and(|other| !replaced.iter().any(|old| Rc::ptr_eq(old, other)))
        };
        if let Some(function) = library.functions.iter().find(is_taken) {
            return Err(Error::quoting("ERR Function ", &function.name, " already exists"));
        }
        self.remove(&library.name);
        for function in &library.functions {
            self.functions.entry(function.name.to_ascii_lowercase()).or_insert_with(|| function.clone());
        }
        self.by_name.insert(library.name.clone(), library);
        Ok(())
    }

    /// Returns false if there is no such library.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        let Some(library) = self.by_name.remove(name) else { return false };
        for function in &library.functions {
            self.functions.remove(&function.name.to_ascii_lowercase());
        }
        true
    }
}

/// Splits a library's source into its name and its code.
fn read_metadata(source: &[u8]) -> Outcome<(Vec<u8>, &[u8])> {
    let invalid = || Error::new("ERR Invalid library metadata");
    if !source.starts_with(b"#!") {
        return Err(Error::new("ERR Missing library metadata"));
    }
    let shebang = Shebang::split(source).ok_or_else(invalid)?;
    let (words, mut name) = (shebang.words.ok_or_else(invalid)?, None);
    for word in &words[1..] {
        let given = word.split_at_checked(5).filter(|(key, _)| key.eq_ignore_ascii_case(b"name="));
        let (_, given) =
            given.ok_or_else(|| Error::quoting("ERR Invalid metadata value given: ", word, ""))?;
        if name.replace(given).is_some() {
            return Err(Error::new("ERR Invalid metadata value, name argument was given multiple times"));
        }
    }
    let name = name.ok_or_else(|| Error::new("ERR Library name was not given"))?;
    if !is_valid_name(name) {
        return Err(Error::new(format!("ERR {INVALID_NAME}")));
    }
    if !words[0].eq_ignore_ascii_case(b"#!lua") {
        return Err(Error::quoting("ERR Engine '", &words[0][2..], "' not found"));
    }
    Ok((name.to_vec(), shebang.code))
}
