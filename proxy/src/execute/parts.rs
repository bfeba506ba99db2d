//! Cuts a transaction into one part for each group.

use slotway_protocol::command::{Command, Route};
use slotway_protocol::slot::key_slot;
use slotway_topology::access::Role;

use crate::base::effect::Effect;
use crate::base::fault::{EXEC, Fault, MULTI, request};
use crate::client::Confinement;
use crate::commands::transaction::runs_on_every_group;
use crate::routing::Merge;
use crate::routing::placement::{self, Placement};
use crate::session::{Queued, QueuedCommand, Session};
use slotway_coordination::proxy::Routes;

/// A stretch of a transaction that ends with it, or before a command that has to run by itself.
pub struct Segment {
    pub parts: Vec<Part>,
    /// One for each command of the stretch.
    pub answers: Vec<Answer>,
}

/// What one group runs between MULTI and EXEC.
pub struct Part {
    pub group: u16,
    pub bytes: Vec<u8>,
    /// How many replies come before EXEC's.
    pub skipped: u32,
    pub effect: Effect,
    /// The position in the segment of this part's last command.
    pub last: usize,
    database: u8,
}

/// A part, and a position in the reply to its EXEC.
pub type Place = (usize, usize);

/// Where the reply to a queued command comes from.
pub enum Answer {
    Part(Place),
    Merged(Merge, Vec<Place>),
    /// It touches no key, and runs once the parts have.
    Afterwards,
}

enum Step {
    Group(u16),
    Split(&'static Command),
    Publish(u16),
    Afterwards,
}

/// `None` for a command that has to run by itself.
fn step(
    session: &Session,
    routes: &Routes,
    queued: &Queued,
    watched: Option<u16>,
) -> Result<Option<Step>, Fault> {
    let request = queued.request.view();
    let command = match &queued.command {
        QueuedCommand::Known(command) => *command,
        QueuedCommand::Unknown(call) => {
            return Ok(Some(Step::Group(
                routes.owner(call.locate(routes, queued.database, &request)?.slot)?,
            )));
        }
        QueuedCommand::Forbidden(_) => return Ok(Some(Step::Afterwards)),
    };
    if command.route == Route::Publish {
        return Ok(Some(Step::Publish(routes.owner(key_slot(request.arg(1)))?)));
    }
    if !placement::has_keys(command.route) {
        return Ok((!runs_on_every_group(command)).then_some(Step::Afterwards));
    }
    // A command too malformed to have keys goes with the watched ones. In a part of its own, it would make
    // EXEC report a conflict however often the client tried.
    if let Some(group) = watched.filter(|_| command.keys(&request).next().is_none()) {
        return Ok(Some(Step::Group(group)));
    }
    Ok(match placement::place(routes, || session.config().cross_slot, queued.database, command, &request)? {
        Placement::Group(group) => Some(Step::Group(group)),
        Placement::CrossGroup if command.route == Route::Split => Some(Step::Split(command)),
        Placement::CrossGroup | Placement::Keyless => None,
    })
}

impl Segment {
    /// Plans the longest stretch at the start of `queued`, for connections that are in `database`. A group in
    /// `watched` gets the first part even if that is empty.
    pub(super) fn plan(
        session: &Session,
        routes: &Routes,
        queued: &[Queued],
        database: u8,
        watched: Option<u16>,
    ) -> Result<Self, Fault> {
        let steps = queued
            .iter()
            .map_while(|queued| step(session, routes, queued, watched).transpose())
            .collect::<Result<Vec<_>, _>>()?;
        let mut segment = Self { parts: Vec::new(), answers: Vec::with_capacity(steps.len()) };
        if let Some(group) = watched {
            segment.part_of(group, database);
        }

        // A message must follow every write, and travel by its channel's group to keep its channel's order.
        // It can be inside a part only if that is the only part.
        let mut groups = watched.map(Some).into_iter().chain(steps.iter().filter_map(|step| match step {
            Step::Group(group) | Step::Publish(group) => Some(Some(*group)),
            Step::Split(_) => Some(None),
            Step::Afterwards => None,
        }));
        let one_group = groups.next().flatten().is_some_and(|first| groups.all(|group| group == Some(first)));

        for (step, queued) in steps.into_iter().zip(queued) {
            let request = queued.request.view();
            let answer = match step {
                Step::Group(group) => {
                    let is_script =
                        matches!(queued.command, QueuedCommand::Known(it) if it.route == Route::Script);
                    let confinement =
                        || session.client.login.confinement(&session.process().identity, Role::Data);
                    Answer::Part(match is_script.then(confinement).flatten() {
                        Some(confinement) => segment.add_confined(group, database, queued, &confinement),
                        None => segment.add(group, database, queued, request.bytes()),
                    })
                }
                Step::Publish(group) if one_group => {
                    Answer::Part(segment.add(group, database, queued, request.bytes()))
                }
                Step::Publish(_) | Step::Afterwards => Answer::Afterwards,
                Step::Split(command) => {
                    let mut splitter = session.caches.splitter.borrow_mut();
                    let merge = splitter.split(routes, queued.database, command, &request)?;
                    let places = splitter
                        .parts()
                        .map(|(group, bytes)| segment.add(group, database, queued, bytes))
                        .collect();
                    splitter.clear();
                    Answer::Merged(merge, places)
                }
            };
            segment.answers.push(answer);
        }
        for part in &mut segment.parts {
            part.select(database);
            part.bytes.extend_from_slice(EXEC);
        }
        Ok(segment)
    }

    /// Whether the reply to the only part's EXEC is, as it stands, the reply to all `count` commands.
    pub fn is_verbatim(&self, count: usize) -> bool {
        let all_in_part = self.answers.len() == count
            && self.answers.iter().all(|answer| matches!(answer, Answer::Part(_)));
        all_in_part && matches!(&self.parts[..], [part] if part.skipped as usize == count + 1)
    }

    fn part_of(&mut self, group: u16, database: u8) -> usize {
        self.parts.iter().position(|part| part.group == group).unwrap_or_else(|| {
            self.parts.push(Part {
                group,
                bytes: MULTI.to_vec(),
                skipped: 1,
                effect: Effect::Read,
                last: 0,
                database,
            });
            self.parts.len() - 1
        })
    }

    fn add(&mut self, group: u16, database: u8, queued: &Queued, request: &[u8]) -> Place {
        let index = self.part_of(group, database);
        let part = &mut self.parts[index];
        part.select(queued.database);
        (part.effect, part.last) = (part.effect.and(queued.effect()), self.answers.len());
        (index, part.append(request))
    }

    /// Adds a script between the requests that put it under its user's rules.
    fn add_confined(
        &mut self,
        group: u16,
        database: u8,
        queued: &Queued,
        confinement: &Confinement,
    ) -> Place {
        let [powerless, confined] = &confinement.enter;
        let (index, _) = self.add(group, database, queued, powerless);
        let part = &mut self.parts[index];
        part.append(confined);
        let position = part.append(queued.request.view().bytes());
        part.append(&confinement.leave);
        (index, position)
    }
}

impl Part {
    /// Inside a transaction a SELECT cannot be refused by itself, so it is safe on a shared connection.
    fn select(&mut self, database: u8) {
        if std::mem::replace(&mut self.database, database) != database {
            self.append(&request!("SELECT", database.to_string()));
        }
    }

    /// Returns the request's position in the reply to EXEC.
    fn append(&mut self, request: &[u8]) -> usize {
        self.bytes.extend_from_slice(request);
        self.skipped += 1;
        self.skipped as usize - 2
    }
}
