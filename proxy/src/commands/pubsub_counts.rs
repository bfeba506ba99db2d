//! PUBSUB. It covers all proxies, except on the cluster port, whose clients add up the nodes' answers.

use std::collections::BTreeSet;

use slotway_protocol::command::{Command, CommandId};
use slotway_protocol::{Request, encode, glob, reply};
use slotway_topology::INTERNAL_PREFIX;

use super::stamp;
use crate::base::fault::{self, Fault, Outcome, build, checked, integer};
use crate::listeners::{add_receivers, key_waits};
use crate::peers::{self, NameKind};
use crate::session::{Groups, Session};

const CHANNEL_COUNT: &str = "\npubsub_channels:";

pub(super) async fn run(session: &Session, command: &Command, request: Request<'_>) -> Outcome {
    let (kind, counts_subscribers) = match command.id {
        CommandId::PubsubChannels => (NameKind::Channel, false),
        CommandId::PubsubNumsub => (NameKind::Channel, true),
        CommandId::PubsubShardchannels => (NameKind::ShardChannel, false),
        CommandId::PubsubShardnumsub => (NameKind::ShardChannel, true),
        _ => (NameKind::Pattern, false),
    };
    let extra = &session.listeners.peers.extra_subscribers;
    session.routes().all_groups()?;
    extra.until_current().await;
    // Every group has every subscription. The server also refuses what is malformed.
    let answer = checked(session.groups.ask_any(request.bytes()).await?)?;
    match (session.is_cluster_client(), counts_subscribers) {
        (true, true) => own_counts(session, kind, request).await,
        (true, false) => own_names(session, kind, request).await,
        (false, true) => {
            let fields = fault::elements(&answer)?;
            if fields.len() != 2 * (request.len() - 2) {
                return Err(Fault::unexpected_reply());
            }
            let counts = fields.into_iter().skip(1).step_by(2).zip(request.args().skip(2));
            with_names(request, counts.map(|(count, name)| add_receivers(count, extra.of_name(kind, name))))
        }
        (false, false) if kind == NameKind::Pattern => Ok(answer),
        (false, false) => {
            let mut names = fault::elements(&answer)?;
            names.retain(|name| !reply::string(name).is_some_and(|name| name.starts_with(INTERNAL_PREFIX)));
            fault::array(&names)
        }
    }
}

/// Each name of `request`, followed by its encoded count.
fn with_names(request: Request<'_>, counts: impl Iterator<Item = Vec<u8>>) -> Outcome {
    Ok(build(|out| {
        encode::array(out, 2 * (request.len() - 2));
        for (name, count) in request.args().skip(2).zip(counts) {
            encode::bulk(out, name);
            out.extend(count);
        }
    }))
}

async fn own_counts(session: &Session, kind: NameKind, request: Request<'_>) -> Outcome {
    let names = Vec::from_iter(request.args().skip(2).map(Vec::from));
    let by_thread = session.listeners.mailboxes.ask_all(move |listeners| {
        Vec::from_iter(names.iter().map(|name| listeners.channels.subscriber_count(kind, name)))
    });
    let by_thread = by_thread.await;
    let total = |at| fault::flatten(integer(by_thread.iter().map(|counts| counts[at]).sum::<usize>()));
    with_names(request, (0..request.len() - 2).map(total))
}

async fn own_names(session: &Session, kind: NameKind, request: Request<'_>) -> Outcome {
    let pattern = request.get(2).map(Vec::from);
    let is_wanted = move |name: &[u8]| {
        !name.starts_with(INTERNAL_PREFIX)
            && pattern.as_ref().is_none_or(|pattern| glob::matches(pattern, name))
    };
    let by_thread = session.listeners.mailboxes.ask_all(move |it| it.channels.names_where(kind, &is_wanted));
    let names = Vec::from_iter(BTreeSet::from_iter(by_thread.await.into_iter().flatten()));
    if kind == NameKind::Pattern {
        integer(names.len())
    } else {
        Ok(build(|out| encode::command(out, &names)))
    }
}

/// Takes Slotway's own channels out of the count in the INFO `report` of `group`.
pub(super) async fn hide_in_report(groups: &Groups, group: u16, report: &mut String) {
    if stamp::count(report, CHANNEL_COUNT).is_none_or(|(_, count)| count == 0) {
        return;
    }
    let proxies = groups.gate.snapshot();
    let channels =
        proxies.topology.proxies.iter().map(|proxy| peers::channel(&proxy.id)).chain([key_waits::channel()]);
    let args = Vec::from_iter(["PUBSUB", "NUMSUB"].map(Vec::from).into_iter().chain(channels));
    let answer = groups.ask_responsive(&[group], &build(|out| encode::command(out, &args))).await.remove(0);
    let fields = answer.as_deref().and_then(reply::elements).unwrap_or_default();
    stamp::lower(
        report,
        CHANNEL_COUNT,
        fields.filter(|field| reply::integer(field) > Some(0)).count() as u64,
    );
}
