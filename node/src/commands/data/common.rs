//! What several families of data commands share.

use std::ops::Range;

use slotway_protocol::glob;

use crate::commands::prelude::*;
use crate::value::{Blob, End, Kind, Value};

pub const OVERFLOW: Error = Error::fixed("ERR increment or decrement would overflow");

/// The most elements in one command that stands for another's effect.
pub const PROPAGATED_ELEMENTS_MAX: usize = 1024;

/// How many elements a command changed, and whether it left their collection empty.
#[derive(Clone, Copy)]
pub struct Change {
    pub count: usize,
    pub emptied: bool,
}

impl Change {
    /// A change that leaves elements behind.
    pub fn of(count: usize) -> Self {
        Self { count, emptied: false }
    }

    /// A change that leaves `remaining` elements behind.
    pub fn leaving(remaining: usize, count: usize) -> Self {
        Self { count, emptied: remaining == 0 }
    }

    /// Publishes the change, if there was one, and removes the key if nothing is left.
    #[inline]
    pub fn record(self, context: &mut Context, key: &[u8], class: Events, event: &str) {
        if self.count == 0 {
            return;
        }
        context.changed(key, class, event);
        context.add_dirty(self.count - 1);
        if self.emptied {
            context.remove_emptied(key);
        }
    }
}

/// Stores the result of a STORE command. An empty result deletes the key instead.
pub fn store(context: &mut Context, key: &[u8], result: Option<Value>, class: Events, event: &str) {
    match result.filter(|value| !value.is_empty_collection()) {
        Some(value) => {
            context.set(key, value, Deadline::Clear);
            context.changed(key, class, event);
        }
        None if context.remove(key) => context.changed(key, Events::GENERIC, "del"),
        None => {}
    }
}

/// Stores a collection as [`store`] does, and answers with its size.
pub fn store_counted(context: &mut Context, key: &[u8], result: Value, reply: &mut Reply) {
    let class = match result {
        Value::Set(_) => Events::SET,
        _ => Events::ZSET,
    };
    reply.integer(result.element_count());
    store(context, key, Some(result), class, context.command().name);
}

/// Propagates `name key element...` in as many commands as it takes.
pub fn propagate_elements(context: &mut Context, name: &str, key: &[u8], elements: &[Blob]) {
    for batch in elements.chunks(PROPAGATED_ELEMENTS_MAX) {
        let args = [name.as_bytes(), key].into_iter().chain(batch.iter().map(|element| &**element));
        context.propagate(&args.collect::<Vec<_>>());
    }
}

/// Looks up several keys of one type and borrows them all.
pub fn read_all<'c, 'k, T: Kind>(
    context: &'c mut Context,
    keys: impl Iterator<Item = &'k [u8]> + Clone,
) -> Outcome<Vec<Option<&'c T>>> {
    for key in keys.clone() {
        context.read::<T>(key)?;
    }
    let context = &*context;
    keys.map(|key| context.peek(key)).collect()
}

/// The arguments from `first` on, two by two.
pub fn pairs(request: Request<'_>, first: usize) -> impl Iterator<Item = (&[u8], &[u8])> + Clone {
    (first..request.len() - 1).step_by(2).map(move |index| (request.arg(index), request.arg(index + 1)))
}

/// The error for a request whose length the command table alone cannot rule out.
pub fn arity(context: &Context) -> Error {
    Error::arity(context.command().name)
}

/// Resolves the inclusive indexes of LRANGE and its kin, where negative ones count from the end.
pub fn index_range(start: i64, stop: i64, length: usize) -> Range<usize> {
    let resolve = |index: i64| if index < 0 { index + length as i64 } else { index };
    let (start, end) = (resolve(start).max(0), resolve(stop).saturating_add(1).min(length as i64));
    if start < end { start as usize..end as usize } else { 0..0 }
}

/// The same for strings, where an end before the beginning still includes the first position.
pub fn string_range(start: i64, stop: i64, length: usize) -> Range<usize> {
    index_range(start, stop.max(-(length as i64)), length)
}

/// The longest string that this command may build. What is replayed has passed its own server's limit.
pub fn string_limit_bytes(context: &Context) -> usize {
    if context.is_replayed() { isize::MAX as usize } else { context.max_bulk_bytes() }
}

/// As much of `arg` as a C string would hold.
pub fn up_to_nul(arg: &[u8]) -> &[u8] {
    &arg[..memchr::memchr(0, arg).unwrap_or(arg.len())]
}

/// A number as C's `strtod` reads a whole string: leading spaces, an empty string and overflow are fine.
pub fn lenient_double(arg: &[u8]) -> Option<f64> {
    let text = up_to_nul(arg);
    if text.is_empty() {
        return Some(0.0);
    }
    let text = text.trim_ascii_start();
    let overflowing = || std::str::from_utf8(text).ok()?.parse().ok().filter(|number: &f64| !number.is_nan());
    parse::double(text).ok().or_else(overflowing)
}

/// The number of keys that a request announces.
pub fn key_count(arg: &[u8]) -> Outcome<usize> {
    parse::ranged_or(arg, 1..=i64::MAX, "ERR numkeys should be greater than 0").map(|count| count as usize)
}

/// The argument of the LIMIT that stops a count early, where 0 means never.
pub fn cardinality_limit(arg: &[u8]) -> Outcome<usize> {
    parse::ranged_or(arg, 0..=i64::MAX, "ERR LIMIT can't be negative")
        .map(|limit| zero_as_unlimited(limit as usize))
}

pub fn zero_as_unlimited(limit: usize) -> usize {
    if limit == 0 { usize::MAX } else { limit }
}

/// The elements that one step of HSCAN, SSCAN or ZSCAN has found.
pub struct Page<'a> {
    pattern: Option<&'a [u8]>,
    found: Reply,
    length: usize,
}

impl Page<'_> {
    /// Adds an element, with its value or score, if it matches the pattern.
    pub fn offer(&mut self, name: &[u8], detail: Option<&[u8]>) {
        if self.pattern.is_none_or(|pattern| glob::matches(pattern, name)) {
            for text in std::iter::once(name).chain(detail) {
                self.found.bulk(text);
                self.length += 1;
            }
        }
    }
}

/// Answers HSCAN, SSCAN or ZSCAN. `step` takes a cursor and a count, and returns the next cursor.
pub fn scan<T: Kind>(
    context: &mut Context,
    request: Request,
    reply: &mut Reply,
    step: impl FnOnce(&T, u64, usize, &mut Page) -> u64,
) -> Outcome {
    let cursor = parse::cursor(request.arg(2))?;
    let mut page = Page { pattern: None, found: Reply::new(reply.protocol), length: 0 };
    let cursor = match context.read::<T>(request.arg(1))? {
        Some(collection) => {
            let options = parse::ScanOptions::parse(request, 3, false)?;
            page.pattern = options.pattern;
            step(collection, cursor, options.count, &mut page)
        }
        None => 0,
    };
    reply.array(2);
    reply.bulk_integer(cursor);
    reply.array(page.length);
    reply.raw(&page.found.bytes);
    Ok(())
}

/// A pop from the first of several keys that exists: BLPOP, LMPOP, BZPOPMIN and their kin.
pub struct MultiPop<'a> {
    request: Request<'a>,
    key_positions: Range<usize>,
    timeout: Option<&'a [u8]>,
    pub end: End,
    /// `None` for the older commands, which pop one element and answer in a flat form.
    pub count: Option<usize>,
}

impl<'a> MultiPop<'a> {
    /// Reads `key [key ...] timeout`.
    pub fn single(request: Request<'a>, end: End) -> Self {
        let last = request.len() - 1;
        Self { request, key_positions: 1..last, timeout: request.get(last), end, count: None }
    }

    /// Reads `[timeout] numkeys key [key ...] end [COUNT count]`.
    pub fn counted(request: Request<'a>, blocks: bool, ends: &[(&str, End)]) -> Outcome<Self> {
        let first = 2 + usize::from(blocks);
        let key_positions = first..first + key_count(request.arg(first - 1))?;
        let mut options = Options::new(request, key_positions.end);
        let end = parse::choice(options.value()?, ends).ok_or(Error::SYNTAX)?;
        let mut count = 1;
        if options.accept("count") {
            count = parse::ranged_or(options.value()?, 1..=i64::MAX, "ERR count should be greater than 0")?;
        }
        if options.remaining() > 0 {
            return Err(Error::SYNTAX);
        }
        let timeout = blocks.then(|| request.arg(1));
        Ok(Self { request, key_positions, timeout, end, count: Some(count as usize) })
    }

    /// The key to pop from. If there is none, this has blocked the client or answered it.
    pub fn ready_key<T: Kind>(&self, context: &mut Context, reply: &mut Reply) -> Outcome<Option<&'a [u8]>> {
        let deadline_ms =
            self.timeout.map(|arg| parse::timeout_seconds(arg, context.now_ms())).transpose()?;
        let keys = self.key_positions.clone().map(|position| self.request.arg(position));
        for key in keys.clone() {
            if context.write::<T>(key)?.is_some() {
                return Ok(Some(key));
            }
        }
        match deadline_ms {
            Some(deadline_ms) if context.can_block() => context.block(keys, wait_for::<T>(deadline_ms)),
            _ => reply.null_array(),
        }
        Ok(None)
    }

    /// Propagates the pop as the plain command `name`, which can neither block nor choose another key.
    pub fn propagate(&self, context: &mut Context, name: &str, key: &[u8], popped_count: usize) {
        let mut digits = itoa::Buffer::new();
        let args = [name.as_bytes(), key, digits.format(popped_count).as_bytes()];
        context.propagate(&args[..2 + usize::from(self.count.is_some())]);
    }
}

/// Waits until a key holds a `T`.
pub fn wait_for<T: Kind>(deadline_ms: Option<i64>) -> Wait {
    Wait { kind: T::NAME, deadline_ms, ends_with_key: false, retry_as: None }
}
