//! One round trip to an awaited key's server: a pop for each claimed waiter, and a look at what is left.
//!
//! There is no MULTI, which a full server refuses, and in whose reply Redis 6.2 may put a report. The look is a read,
//! so it also has the server report the key's next change.

use slotway_protocol::command::Route;
use slotway_protocol::reply;

use super::Home;
use super::queue::{Kind, Name};
use super::waiter::{Entry, Event};
use crate::backend::Connection;
use crate::base::effect::Effect;
use crate::base::fault::{Fault, Outcome, checked, request};
use crate::base::version::Version;
use crate::routing::without_blocking;

/// From this version a blocked XREADGROUP fails with the same errors as one that has just come.
const PLAIN_STREAM_ERRORS: Version = Version(7, 2, 0);

/// What a key was left with.
pub(super) enum Found {
    Nothing,
    /// So many elements. Where it cannot be known, as many as are worth trying for.
    Elements(usize),
    /// A stream, which XREAD's waiters have to read for themselves.
    Entries,
    OtherType,
    Failure(Fault),
}

pub(super) struct Round {
    pub found: Found,
    pub has_served: bool,
    /// Whether some pop got nothing.
    pub has_missed: bool,
}

impl Round {
    /// Sends everything before it awaits. Each of the `takers` is served or released.
    pub async fn run(
        home: &Home,
        connection: &Connection,
        name: &Name,
        takers: Vec<Entry>,
        looks: bool,
    ) -> Self {
        let (group, is_consumer) = (connection.group, matches!(name.kind, Kind::ConsumerGroup(_)));
        let look = || {
            let command = match name.kind {
                Kind::List => "LLEN",
                Kind::SortedSet => "ZCARD",
                Kind::Stream | Kind::ConsumerGroup(_) => "TYPE",
            };
            connection.call(&request!(command, name.key), Effect::Read)
        };
        // TYPE would not show an entry that came between the reads and itself, so that has to be reported.
        drop(is_consumer.then(look));
        let pop = |entry: &Entry| {
            let request =
                without_blocking::take_from(&name.key, entry.waiter.command, entry.waiter.request.view());
            connection.call(&request, Effect::Write)
        };
        let (pops, left) = (Vec::from_iter(takers.iter().map(pop)), looks.then(look));

        let (mut has_served, mut has_missed, mut refused) = (false, false, Vec::new());
        for (entry, pop) in takers.iter().zip(pops) {
            let waiter = &entry.waiter;
            let popped = pop.await.and_then(checked);
            // Redis 6.2 is asked not to report to a connection what that has changed itself.
            let may_have_taken = popped.as_ref().map_or_else(Fault::may_have_run, |it| !reply::is_null(it));
            if waiter.command.route == Route::Transfer && may_have_taken {
                home.reports.changed(name.database, waiter.request.view().arg(2));
            }
            match popped.map(|it| without_blocking::reply_for(&name.key, waiter.command, it)) {
                Ok(Some(reply)) => {
                    has_served = true;
                    waiter.deliver(Event::Served(reply, group));
                }
                Ok(None) => {
                    has_missed = true;
                    waiter.release();
                }
                Err(fault) if fault.may_have_run() => waiter.deliver(Event::Failed(fault)),
                Err(fault) => refused.push((waiter, fault)),
            }
        }

        let left = if let Some(left) = left { Some(left.await) } else { None };
        let is_stream = matches!(&left, Some(Ok(it)) if reply::string(it) == Some(b"stream"));
        let found = match left.map(|left| interpret(&name.kind, left)) {
            None => Found::Elements(1),
            Some(Found::Nothing) if is_consumer && !has_missed => Found::Elements(2 * takers.len().max(1)),
            Some(found) => found,
        };
        if has_served && matches!(found, Found::OtherType) {
            home.reports.changed(name.database, &name.key);
        }
        // A pop that was refused says something about its command only if there was something to take.
        for (waiter, fault) in refused {
            let is_old = || home.backends.version(group).is_some_and(|it| it < PLAIN_STREAM_ERRORS);
            let is_passing = ["BUSY ", "LOADING "].iter().any(|code| fault.cause().starts_with(code));
            let is_race = fault.cause().starts_with("WRONGTYPE ") && waiter.command.route == Route::Pop;
            match found {
                Found::Elements(_) if !looks || is_passing || is_race => waiter.release(),
                Found::Elements(_) if is_consumer && is_old() => {
                    waiter.deliver(Event::Failed(in_old_words(fault, is_stream)))
                }
                Found::Elements(_) => waiter.deliver(Event::Failed(fault)),
                _ => waiter.release(),
            }
        }
        Self { found, has_served, has_missed }
    }
}

fn interpret(kind: &Kind, look: Outcome) -> Found {
    match look.and_then(checked) {
        Err(fault) if fault.cause().starts_with("WRONGTYPE ") => Found::OtherType,
        Err(fault) => Found::Failure(fault),
        Ok(look) if *kind == Kind::Stream && reply::string(&look) == Some(b"stream") => Found::Entries,
        Ok(look) => match reply::integer(&look) {
            Some(count @ 1..) => Found::Elements(count as usize),
            _ => Found::Nothing,
        },
    }
}

/// What Redis 7.0 tells a blocked XREADGROUP in place of `fault`.
fn in_old_words(fault: Fault, is_stream: bool) -> Fault {
    if !is_stream {
        Fault::new("UNBLOCKED the stream key no longer exists")
    } else if fault.cause().starts_with("NOGROUP ") {
        Fault::new("NOGROUP the consumer group this client was blocked on no longer exists")
    } else {
        fault
    }
}
