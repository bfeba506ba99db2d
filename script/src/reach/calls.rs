//! What one `redis.call` can reach, and what a guard has to check of it.

use std::ops::Range;

use slotway_protocol::OwnedRequest;
use slotway_protocol::command::{self, Begin, Command, CommandId, Find, Flags, KeyFlags, Rejection, Route};

use super::Reach;
use super::values::{Expression, Value, nth};

/// A stretch of the source that goes through one of the guard's functions.
pub enum Check {
    /// An argument that is a key.
    Key(Range<usize>),
    /// All the arguments, among which the keys are where [`key_places`] says.
    Arguments(Range<usize>, String),
    /// All the arguments, of a command whose name is known only when it runs.
    Command(Range<usize>),
    /// All the arguments, of a command that may write or publish.
    Write(Range<usize>),
}

/// Whether a command can use keys that none of its arguments name, or another database.
fn is_unbounded(command: &Command) -> bool {
    use CommandId::{Copy, Dbsize, Flushall, Flushdb, Keys, Migrate, Move, Randomkey, Scan, Select, Swapdb};
    matches!(
        command.id,
        Copy | Dbsize | Flushall | Flushdb | Keys | Migrate | Move | Randomkey | Scan | Select | Swapdb
    )
}

/// Where a command's keys are, as `first,last,step;` for each run of them. A `last` of 0 or less counts from the end, and
/// `n` means that the argument at `first` counts the keys after it. `None` if its options decide.
pub fn key_places(command: &Command) -> Option<String> {
    let specs = command.key_specs.iter().filter(|spec| !spec.flags.contains(KeyFlags::NOT_KEY));
    let place = |spec: &command::KeySpec| match (spec.begin, spec.find) {
        (Begin::Index(first), Find::Range { last, step, limit: 0 }) => {
            Some(format!("{first},{},{step};", if last < 0 { last + 1 } else { first as i32 + last }))
        }
        (Begin::Index(first), Find::Counted { step }) => Some(format!("{first},n,{step};")),
        _ => None,
    };
    specs.map(place).collect::<Option<_>>().filter(|_| !is_unbounded(command))
}

/// `text` gives the value of a literal. What cannot be proved is added to `checks`.
pub fn review<'a>(
    arguments: &[Expression],
    text: impl Fn(usize) -> &'a [u8],
    checks: &mut Vec<Check>,
) -> Reach {
    let (Some(first), Some(last)) = (arguments.first(), arguments.last()) else { return Reach::Declared };
    let (all, is_open) = (first.place.start..last.place.end, last.is_several);
    let literal =
        |it: &Expression| if let Value::Literal(token) = it.value { Some(text(token)) } else { None };
    if literal(first).is_none() {
        if first.value == Value::Nothing {
            return Reach::Declared;
        }
        // It passes on whatever it is given.
        if first.is_several {
            return Reach::Anywhere;
        }
        checks.extend([Check::Command(all.clone()), Check::Write(all)]);
        return Reach::Built;
    }
    let sample =
        OwnedRequest::from_args(&Vec::from_iter(arguments.iter().map(|it| literal(it).unwrap_or(b"1"))));
    let (command, is_complete) = match command::resolve(&sample.view()) {
        Ok(command) => (command, true),
        Err(Rejection::WrongArity(_)) if !is_open => return Reach::Declared,
        Err(Rejection::WrongArity(command)) => (command, false),
        Err(_) => return Reach::Anywhere,
    };
    if is_unbounded(command) {
        return Reach::Anywhere;
    }
    if command.flags.contains(Flags::WRITE) || command.route == Route::Publish {
        checks.push(Check::Write(all.clone()));
    }
    let are_literal =
        |from: usize| arguments.iter().skip(from).all(|it| literal(it).is_some_and(|it| !it.contains(&b'*')));
    let is_settled = match command.id {
        CommandId::Sort | CommandId::SortRo => are_literal(2),
        CommandId::Georadius => are_literal(6),
        CommandId::Georadiusbymember => are_literal(5),
        CommandId::Xread | CommandId::Xreadgroup => {
            !is_complete || command.keys(&sample.view()).next().is_some()
        }
        _ => command.key_specs.iter().all(|spec| match (spec.begin, spec.find) {
            (Begin::Index(count), Find::Counted { .. }) => arguments.get(count).and_then(literal).is_some(),
            _ => true,
        }),
    };
    let positions = match (is_settled && !is_open).then(|| Vec::from_iter(command.keys(&sample.view()))) {
        Some(positions) => positions,
        None => match (key_places(command), last_key(command)) {
            (None, _) => return Reach::Anywhere,
            (Some(_), Some(last)) if last < arguments.len() - 1 => (first_key(command)..=last).collect(),
            (Some(places), _) => {
                let is_count = |at| {
                    command
                        .key_specs
                        .iter()
                        .any(|it| it.begin == Begin::Index(at) && matches!(it.find, Find::Counted { .. }))
                };
                let rest = (first_key(command)..=arguments.len()).filter(|&at| !is_count(at));
                let reach = rest.map(|at| reach_of(nth(arguments, at))).max().unwrap_or(Reach::Declared);
                if reach < Reach::Built {
                    return reach;
                }
                checks.push(Check::Arguments(all, places));
                return Reach::Built;
            }
        },
    };
    let keys = || positions.iter().map(|&at| &arguments[at]);
    checks.extend(
        keys().filter(|it| reach_of(it.value) == Reach::Built).map(|it| Check::Key(it.place.clone())),
    );
    keys().map(|it| reach_of(it.value)).max().unwrap_or(Reach::Declared)
}

fn reach_of(key: Value) -> Reach {
    match key {
        Value::Key | Value::Nothing => Reach::Declared,
        Value::Extended => Reach::Extended,
        _ => Reach::Built,
    }
}

fn first_key(command: &Command) -> usize {
    let begin =
        |spec: &command::KeySpec| if let Begin::Index(first) = spec.begin { Some(first) } else { None };
    command.key_specs.iter().filter_map(begin).min().unwrap_or(usize::MAX)
}

/// The position of its last key, if that is fixed. It is 0 for a command that has none.
fn last_key(command: &Command) -> Option<usize> {
    command.key_specs.iter().try_fold(0, |most, spec| match (spec.begin, spec.find) {
        (Begin::Index(first), Find::Range { last, .. }) => {
            Some(most.max(first + usize::try_from(last).ok()?))
        }
        _ => None,
    })
}
