//! Sends one request to many groups, or to whichever will answer.

use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use slotway_protocol::reply;
use slotway_topology::access::Role;
use tokio::time::timeout;

use crate::backend::{Effect, Version};
use crate::client::Session;
use crate::fault::{Fault, Outcome, Reply, checked, request};
use crate::leases::Lease;

/// How long a question waits for one group when another could answer it, or none need to.
pub const OPTIONAL_WAIT: Duration = Duration::from_secs(1);
const MAX_GROUPS_TRIED: usize = 3;

/// Sends `request` to each of `groups` now, and gives a future for each reply.
pub fn send(
    session: &Session,
    groups: &[u16],
    request: &[u8],
    effect: Effect,
) -> Vec<impl Future<Output = Outcome> + use<>> {
    let (lanes, effect) = (session.lanes_as(Role::Control), effect.and(quoting_effect(request)));
    groups.iter().map(|&group| session.call_on(&lanes.lane(group), request, 0, effect)).collect()
}

/// SCRIPT and FUNCTION quote their arguments in errors, as a script may, line breaks included.
fn quoting_effect(request: &[u8]) -> Effect {
    let mut arguments = reply::elements(request).unwrap_or_default().filter_map(reply::string);
    if arguments.any(|argument| memchr::memchr2(b'\r', b'\n', argument).is_some()) {
        Effect::ReadScript
    } else {
        Effect::Read
    }
}

/// The reply of each of `groups`, or the first error: part of an answer would be a wrong one.
pub async fn ask(session: &Session, groups: &[u16], request: &[u8]) -> Result<Vec<Reply>, Fault> {
    try_join_all(
        send(session, groups, request, Effect::Read).into_iter().map(async |call| checked(call.await?)),
    )
    .await
}

/// [`ask`] of every group.
pub async fn ask_all(session: &Session, request: &[u8]) -> Result<Vec<Reply>, Fault> {
    let groups = session.worker.routes().all_groups()?;
    ask(session, &groups, request).await
}

/// The replies of those of `groups` that answer soon and without an error.
pub async fn ask_responsive(session: &Session, groups: &[u16], request: &[u8]) -> Vec<Option<Reply>> {
    let calls = send(session, groups, request, Effect::Read).into_iter();
    join_all(calls.map(async |call| timeout(OPTIONAL_WAIT, call).await.ok()?.and_then(checked).ok())).await
}

/// For questions to which every server has the same answer.
pub async fn ask_any(session: &Session, request: &[u8]) -> Outcome {
    let (lanes, groups) = (session.lanes_as(Role::Control), session.worker.routes().all_groups()?);
    let mut candidates: Vec<_> = groups.into_iter().map(|group| lanes.lane(group)).collect();
    candidates.sort_by_key(|lane| (lane.is_down(), !lane.is_established(), !lane.is_idle()));
    candidates.truncate(MAX_GROUPS_TRIED);
    let last = candidates.pop().expect("there is a group");
    for lane in candidates {
        match timeout(OPTIONAL_WAIT, lane.call(request, quoting_effect(request))).await {
            Ok(Ok(reply)) if !reply.starts_with(b"-BUSY ") => return Ok(reply),
            _ => {}
        }
    }
    last.call(request, quoting_effect(request)).await
}

/// Makes the same change on every group. It does not start unless all of them answer.
pub async fn change_all(session: &Session, request: &[u8]) -> Outcome {
    let (_lease, groups) = begin_change(session).await?;
    end_change(join_all(send(session, &groups, request, Effect::Write)).await)
}

/// Gives every group once all of them have answered, with the lease under which they may be changed.
pub async fn begin_change(session: &Session) -> Result<(Lease, Vec<u16>), Fault> {
    let routes = session.lease_all(Effect::Write).await?;
    let groups = routes.all_groups()?;
    ask(session, &groups, &request!("PING")).await?;
    Ok((routes, groups))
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

/// The integers in `replies`.
pub fn integers(replies: &[Reply]) -> Result<Vec<i64>, Fault> {
    replies.iter().map(|each| reply::integer(each).ok_or_else(Fault::unexpected_reply)).collect()
}

/// The version whose commands every group has. Servers say theirs when they are dialled.
pub async fn lowest_version(session: &Session) -> Version {
    let backends = &session.worker.backends;
    let groups = session.worker.routes().all_groups().unwrap_or_default();
    let none_known = groups.iter().all(|&group| backends.version(group).is_none());
    // A group that was asked before and has not answered is not waited for again.
    let lanes = session.lanes_as(Role::Control);
    let worth_asking =
        |&group: &u16| backends.version(group).is_none() && (none_known || lanes.lane(group).is_idle());
    let unknown: Vec<u16> = groups.iter().copied().filter(worth_asking).collect();
    ask_responsive(session, &unknown, &request!("PING")).await;
    groups.into_iter().filter_map(|group| backends.version(group)).min().unwrap_or(Version::OLDEST)
}
