//! Sends one request to many groups, or to whichever will answer.

use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use slotway_coordination::proxy::Slots;
use slotway_protocol::{command, reply};
use slotway_topology::access::Role;
use tokio::time::timeout;

use super::groups::Groups;
use super::pass::Pass;
use crate::backend::Spec;
use crate::base::effect::Effect;
use crate::base::fault::{Fault, Outcome, Reply, checked, request};
use crate::base::version::Version;

/// How long a question waits for one group when another could answer it, or none need to. Time for which the group
/// has already been silent counts too.
const OPTIONAL_WAIT: Duration = Duration::from_secs(1);
const MAX_GROUPS_TRIED: usize = 3;

/// The effect of a request that changes nothing.
fn effect_of_question(request: &[u8]) -> Effect {
    let mut arguments = reply::elements(request).unwrap_or_default().filter_map(reply::string);
    let command = arguments.next().and_then(command::lookup);
    // SCRIPT and FUNCTION quote their arguments in errors, as a script may, line breaks included.
    if arguments.any(|argument| memchr::memchr2(b'\r', b'\n', argument).is_some()) {
        return Effect::ReadScript;
    }
    command.map(Effect::of).filter(|effect| !effect.writes()).unwrap_or(Effect::Read)
}

impl Groups {
    /// For questions that a server answers while it runs a script. It refuses SELECT then.
    pub fn in_first_database(&self) -> Self {
        Self { spec: Spec { database: 0, ..self.spec }, ..self.clone() }
    }

    /// Sends a request that changes no key now; the future only waits for the reply.
    pub fn send_to(&self, group: u16, request: &[u8]) -> impl Future<Output = Outcome> + use<> {
        self.connections_as(Role::Control).to(group).call(request, effect_of_question(request))
    }

    /// The reply of each of `groups`, or the first error: part of an answer would be a wrong one.
    pub async fn ask(&self, groups: &[u16], request: &[u8]) -> Result<Vec<Reply>, Fault> {
        try_join_all(groups.iter().map(async |&group| checked(self.send_to(group, request).await?))).await
    }

    /// [`Self::ask`] of every group.
    pub async fn ask_all(&self, request: &[u8]) -> Result<Vec<Reply>, Fault> {
        let groups = self.gate.routes().all_groups()?;
        self.ask(&groups, request).await
    }

    /// Waits for an `answer` of `group` that the command can do without.
    pub async fn if_responsive<T>(&self, group: u16, answer: impl Future<Output = T>) -> Option<T> {
        let health = &self.client.thread.process.health;
        timeout(OPTIONAL_WAIT, health.unless_silent(group, OPTIONAL_WAIT, answer)).await.ok()?
    }

    /// The replies of those of `groups` that answer soon and without an error.
    pub async fn ask_responsive(&self, groups: &[u16], request: &[u8]) -> Vec<Option<Reply>> {
        let ask = async |&group| {
            self.if_responsive(group, self.send_to(group, request)).await?.and_then(checked).ok()
        };
        join_all(groups.iter().map(ask)).await
    }

    /// For questions to which every server has the same answer.
    pub async fn ask_any(&self, request: &[u8]) -> Outcome {
        let (connections, health) = (self.connections_as(Role::Control), &self.client.thread.process.health);
        let mut candidates = self.gate.routes().all_groups()?;
        candidates.sort_by_cached_key(|&group| {
            let connection = connections.to(group);
            let is_silent = health.is_silent(group, OPTIONAL_WAIT / 4);
            (connection.is_down(), is_silent, !connection.is_open(), !connection.is_idle())
        });
        candidates.truncate(MAX_GROUPS_TRIED);
        let last = candidates.pop().expect("there is a group");
        for group in candidates {
            match self.if_responsive(group, self.send_to(group, request)).await {
                Some(Ok(reply)) if !reply.starts_with(b"-BUSY ") => return Ok(reply),
                _ => {}
            }
        }
        self.send_to(last, request).await
    }

    /// Makes the same change on every group. It does not start unless all of them answer.
    pub async fn change_all(&self, request: &[u8]) -> Outcome {
        self.change_each(async |pass, all| {
            end_change(join_all(all.iter().map(|&group| pass.change(group, request))).await)
        })
        .await
    }

    /// Runs `change` with every group, once all of them have answered. A group that hangs so costs no freeze a wait.
    pub async fn change_each(&self, change: impl AsyncFn(&Pass<'_>, &[u16]) -> Outcome) -> Outcome {
        let run = async |pass: &Pass<'_>| {
            let all = pass.routes.all_groups()?;
            self.ask(&all, &request!("PING")).await?;
            change(pass, &all).await
        };
        self.run(Effect::Write, |_| Slots::All, run).await
    }

    /// The version whose commands every group has. Servers say theirs when they are dialled.
    pub async fn lowest_version(&self) -> Version {
        let groups = self.gate.routes().all_groups().unwrap_or_default();
        let none_known = groups.iter().all(|&group| self.backends.version(group).is_none());
        // A group that was asked before and has not answered is not waited for again.
        let connections = self.connections_as(Role::Control);
        let worth_asking = |&group: &u16| {
            self.backends.version(group).is_none() && (none_known || connections.to(group).is_idle())
        };
        let unknown: Vec<u16> = groups.iter().copied().filter(worth_asking).collect();
        self.ask_responsive(&unknown, &request!("PING")).await;
        groups.into_iter().filter_map(|group| self.backends.version(group)).min().unwrap_or(Version::OLDEST)
    }
}

impl Pass<'_> {
    /// One group's part in [`Groups::change_each`].
    pub async fn change(&self, group: u16, request: &[u8]) -> Outcome {
        let effect = Effect::Write.and(effect_of_question(request));
        self.call_on(&self.groups.connections_as(Role::Control).to(group), request, 0, effect).await
    }
}

/// The one answer to a change whose parts had these `outcomes`, of which there is at least one.
pub fn end_change(outcomes: Vec<Outcome>) -> Outcome {
    let (mut done, mut failed): (Vec<_>, Vec<_>) =
        outcomes.into_iter().map(|outcome| checked(outcome?)).partition(Result::is_ok);
    failed.sort_by_key(|outcome| outcome.as_ref().is_err_and(Fault::may_have_run));
    match (done.pop(), failed.pop()) {
        (Some(_), Some(Err(fault))) => Err(fault.after_partial_success()),
        (done, failed) => done.or(failed).expect("there is a group"),
    }
}
