//! Where a command's keys are.

use super::{Command, CommandId, KeyFlags};
use crate::Request;
use crate::number::parse_i64;

/// One run of keys, as COMMAND describes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeySpec {
    pub begin: Begin,
    pub find: Find,
    pub flags: KeyFlags,
}

/// Where a run of keys begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Begin {
    Index(usize),
    /// After `word`, which is searched for from argument `from`, or backwards if that is negative.
    Keyword {
        word: &'static str,
        from: i32,
    },
    Unknown,
}

/// How far a run of keys goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Find {
    /// To `last` arguments after the first, or counted from the end if negative. A `limit` of 2 means
    /// that only half of the remaining arguments are keys.
    Range {
        last: i32,
        step: usize,
        limit: usize,
    },
    /// The first argument counts the keys, which follow it.
    Counted {
        step: usize,
    },
    Unknown,
}

#[derive(Clone, Copy, Debug, Default)]
struct Run {
    next: usize,
    end: usize,
    step: usize,
    flags: KeyFlags,
}

/// The positions of a request's keys. No command has more than two runs of them.
#[derive(Clone, Debug, Default)]
pub struct Keys {
    runs: [Run; 2],
}

impl Keys {
    /// Each position with what the command does to that key.
    pub fn with_flags(self) -> impl Iterator<Item = (usize, KeyFlags)> {
        let positions =
            |run: Run| (run.next..run.end).step_by(run.step.max(1)).map(move |at| (at, run.flags));
        self.runs.into_iter().flat_map(positions)
    }
}

impl Iterator for Keys {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        let run = self.runs.iter_mut().find(|run| run.next < run.end)?;
        run.next += run.step;
        Some(run.next - run.step)
    }
}

impl Command {
    /// The positions of the keys in `request`, whose arity has been checked.
    ///
    /// A request too malformed to tell has none, and Redis refuses it whichever server it reaches. Shard
    /// channels are not keys.
    pub fn keys(&self, request: &Request<'_>) -> Keys {
        let run = |spec: usize, next: usize, end: usize| Run {
            next,
            end,
            step: 1,
            flags: self.key_specs[spec].flags,
        };
        let one = |spec: usize, at: Option<usize>| at.map_or_else(Run::default, |at| run(spec, at, at + 1));
        let runs = match self.id {
            CommandId::Sort => {
                let store = sort_options(request).filter(|&at| request.arg_is(at, "store")).last();
                [one(0, Some(1)), one(2, store.map(|at| at + 1))]
            }
            CommandId::SortRo => [one(0, Some(1)), Run::default()],
            CommandId::Georadius => [one(0, Some(1)), one(1, geo_destination(request, 6))],
            CommandId::Georadiusbymember => [one(0, Some(1)), one(1, geo_destination(request, 5))],
            CommandId::Xread | CommandId::Xreadgroup => {
                let Some(first) = stream_options_end(request).map(|at| at + 1) else {
                    return Keys::default();
                };
                [run(0, first, first + (request.len() - first) / 2), Run::default()]
            }
            CommandId::Migrate => match migrate_keys(request) {
                Some(first) => [run(1, first, request.len()), Run::default()],
                None => [one(0, Some(3)), Run::default()],
            },
            _ => return self.keys_by_spec(request).unwrap_or_default(),
        };
        Keys { runs }
    }

    fn keys_by_spec(&self, request: &Request<'_>) -> Option<Keys> {
        let mut keys = Keys::default();
        for (run, spec) in keys.runs.iter_mut().zip(self.key_specs) {
            let Begin::Index(begin) = spec.begin else { return None };
            let (next, end, step) = match spec.find {
                Find::Range { last: last @ 0.., step, .. } => (begin, begin + last as usize + 1, step),
                Find::Range { last, step, .. } => {
                    (begin, request.len() + 1 - last.unsigned_abs() as usize, step)
                }
                Find::Counted { step } => {
                    let count = usize::try_from(parse_i64(request.get(begin)?)?).ok()?;
                    (begin + 1, count.checked_mul(step)?.checked_add(begin + 1)?, step)
                }
                Find::Unknown => return None,
            };
            if end > request.len() || spec.flags.contains(KeyFlags::NOT_KEY) {
                return None;
            }
            *run = Run { next, end, step, flags: spec.flags };
        }
        Some(keys)
    }
}

/// The positions of SORT's BY, GET and STORE options. Each has its value after it.
pub fn sort_options<'a>(request: &Request<'a>) -> impl Iterator<Item = usize> + use<'a> {
    let (request, mut at) = (*request, 2);
    std::iter::from_fn(move || {
        while at + 1 < request.len() {
            if ["by", "get", "store"].iter().any(|word| request.arg_is(at, word)) {
                at += 2;
                return Some(at - 2);
            }
            at += if request.arg_is(at, "limit") { 3 } else { 1 };
        }
        None
    })
}

/// The position of STREAMS in an XREAD or XREADGROUP that has an id for each key. Options are stepped
/// over, since a group or a consumer may itself be called "streams".
pub fn stream_options_end(request: &Request<'_>) -> Option<usize> {
    let mut at = 1;
    while !request.arg_is(at, "streams") {
        request.get(at)?;
        at += if request.arg_is(at, "group") { 3 } else { 1 };
    }
    let rest = request.len() - at - 1;
    (rest > 0 && rest.is_multiple_of(2)).then_some(at)
}

/// The key after the last STORE or STOREDIST, which is the one that Redis writes.
fn geo_destination(request: &Request<'_>, mut at: usize) -> Option<usize> {
    let mut destination = None;
    while at + 1 < request.len() {
        if request.arg_is(at, "store") || request.arg_is(at, "storedist") {
            at += 1;
            destination = Some(at);
        }
        at += 1;
    }
    destination
}

/// The position after MIGRATE's KEYS option, which counts only when the single key is left empty.
fn migrate_keys(request: &Request<'_>) -> Option<usize> {
    let mut at = 6;
    while !request.arg_is(at, "keys") {
        request.get(at)?;
        at += 1 + usize::from(request.arg_is(at, "auth")) + 2 * usize::from(request.arg_is(at, "auth2"));
    }
    request.arg(3).is_empty().then_some(at + 1)
}
