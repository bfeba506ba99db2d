//! Cuts a transaction into calls, each for one group.

use std::rc::Rc;

use slotway_coordination::commit::Call;
use slotway_coordination::proxy::Routes;
use slotway_protocol::command::{Command, Route};
use slotway_protocol::slot::key_slot;

use crate::base::fault::Fault;
use crate::commands::pubsub::extra_receivers;
use crate::commands::transaction::runs_on_every_group;
use crate::routing::Merge;
use crate::routing::placement::{self, Placement};
use crate::routing::venues::{Guard, Venue};
use crate::session::{Queued, QueuedCommand, Session};

/// A stretch of a transaction that ends with it, or before a command that has to run by itself.
pub struct Segment {
    /// Each with its group.
    pub calls: Vec<(u16, Call)>,
    /// One for each command of the stretch.
    pub answers: Vec<Answer>,
}

/// Where the reply to a queued command comes from. The numbers are positions among the calls.
pub enum Answer {
    Call(usize),
    /// Of as many calls as it has parts, from this one on.
    Merged(Merge, usize),
    Guarded(usize, Rc<Guard>),
    /// A count of a message's receivers, of whom the server does not know this many.
    Receivers(usize, u64),
    /// It touches no key, and runs once the calls have.
    Afterwards,
}

/// Where a queued command runs.
pub enum Way {
    Group(u16),
    /// A script, for which the group gets this request.
    Guarded(u16, Vec<u8>, Rc<Guard>),
    Split(&'static Command),
    Publish(u16, &'static Command),
    Afterwards,
    /// It takes several steps, or concerns every group.
    ByItself,
}

/// `watched` is the group that has all watched keys, if the transaction is to run there.
pub fn way(session: &Session, routes: &Routes, queued: &Queued, watched: Option<u16>) -> Result<Way, Fault> {
    let request = queued.request.view();
    let command = match &queued.command {
        QueuedCommand::Known(command) => *command,
        QueuedCommand::Unknown(call) => {
            return Ok(Way::Group(routes.owner(call.locate(routes, queued.database, &request)?.slot)?));
        }
        QueuedCommand::Forbidden(_) => return Ok(Way::Afterwards),
    };
    if command.route == Route::Publish {
        return Ok(Way::Publish(routes.owner(key_slot(request.arg(1)))?, command));
    }
    if !placement::has_keys(command.route) {
        return Ok(if runs_on_every_group(command) { Way::ByItself } else { Way::Afterwards });
    }
    // A command too malformed to have keys goes with the watched ones. In a part of its own, it would make
    // EXEC report a conflict however often the client tried.
    if let Some(group) =
        watched.filter(|_| command.keys(&request).next().is_none() && command.route != Route::Script)
    {
        return Ok(Way::Group(group));
    }
    let placement =
        placement::place(routes, || session.groups.cross_slot(routes), queued.database, command, &request)?;
    if command.route == Route::Script {
        match session.venue((routes, queued.database), command, &request, placement) {
            Venue::Server => {}
            Venue::Guarded(group, request, guard) => return Ok(Way::Guarded(group, request, guard)),
            Venue::Proxy => return Ok(Way::ByItself),
        }
    }
    Ok(match placement {
        Placement::Group(group) => Way::Group(group),
        Placement::CrossGroup if command.route == Route::Split => Way::Split(command),
        Placement::CrossGroup | Placement::Keyless => Way::ByItself,
    })
}

/// Whether no one group can run all the commands that use keys, and watch the `watched` keys.
pub fn crosses_groups(
    session: &Session,
    routes: &Routes,
    queued: &[Queued],
    watched: Option<u16>,
) -> Result<bool, Fault> {
    let mut only = watched;
    for queued in queued {
        match way(session, routes, queued, watched)? {
            Way::Group(group) | Way::Guarded(group, ..) if *only.get_or_insert(group) == group => {}
            Way::Publish(..) | Way::Afterwards => {}
            _ => return Ok(true),
        }
    }
    Ok(false)
}

impl Segment {
    /// Plans the longest stretch at the start of `queued`.
    pub(super) fn plan(
        session: &Session,
        routes: &Routes,
        queued: &[Queued],
        watched: Option<u16>,
    ) -> Result<Self, Fault> {
        let ways = queued.iter().map(|queued| way(session, routes, queued, watched));
        let ways = ways.take_while(|way| !matches!(way, Ok(Way::ByItself))).collect::<Result<Vec<_>, _>>()?;
        let mut segment =
            Self { calls: Vec::with_capacity(ways.len()), answers: Vec::with_capacity(ways.len()) };

        // A message must follow every write, and travel by its channel's group to keep its channel's order.
        // It can be inside a part only if that is the only part.
        let mut groups = watched.map(Some).into_iter().chain(ways.iter().filter_map(|way| match way {
            Way::Group(group) | Way::Guarded(group, ..) | Way::Publish(group, _) => Some(Some(*group)),
            Way::Split(_) | Way::ByItself => Some(None),
            Way::Afterwards => None,
        }));
        let one_group = groups.next().flatten().is_some_and(|first| groups.all(|group| group == Some(first)));

        for (way, queued) in ways.into_iter().zip(queued) {
            let (request, position) = (queued.request.view(), segment.calls.len());
            let mut add = |group, bytes: &[u8]| {
                segment.calls.push((group, Call { database: queued.database, request: bytes.to_vec() }));
            };
            let answer = match way {
                Way::Group(group) => {
                    add(group, request.bytes());
                    Answer::Call(position)
                }
                Way::Guarded(group, request, guard) => {
                    add(group, &request);
                    Answer::Guarded(position, guard)
                }
                Way::Publish(group, command) if one_group && session.groups.work.is_none() => {
                    add(group, request.bytes());
                    Answer::Receivers(position, extra_receivers(session, command, &request))
                }
                Way::Split(command) => {
                    let mut splitter = session.caches.splitter.borrow_mut();
                    let merge = splitter.split(routes, queued.database, command, &request)?;
                    splitter.parts().for_each(|(group, bytes)| add(group, bytes));
                    splitter.clear();
                    Answer::Merged(merge, position)
                }
                Way::Publish(..) | Way::Afterwards | Way::ByItself => Answer::Afterwards,
            };
            segment.answers.push(answer);
        }
        Ok(segment)
    }

    /// The groups that it has calls for, by the position of their last one.
    pub fn groups(&self) -> Vec<u16> {
        let mut seen = hashbrown::HashSet::new();
        let mut groups = Vec::from_iter(self.calls.iter().rev().map(|it| it.0).filter(|&it| seen.insert(it)));
        groups.reverse();
        groups
    }
}
