//! The plan of `recover`: making a state out of what servers and proxies have said.

mod jobs;
mod owners;

use std::collections::BTreeMap;
use std::sync::Arc;

use slotway_topology::api::{Loss, Members};
use slotway_topology::{Group, Topology};

use crate::Refusal;
use crate::consent::Consent;
use crate::failover::{ProbeResult, Record, Role, Waiver, loss};
use crate::stamp::Stamp;
use crate::state::{Fence, Registration, State};

/// Proxies refuse an epoch below their own, and one that is cut off may be ahead of all that is known.
const EPOCH_MARGIN: u64 = 1_000_000;

/// A server of the cluster that is being recovered.
pub struct Found {
    pub address: String,
    pub seen: ProbeResult,
    /// The id of its group.
    pub group: u16,
    /// The proxies that have users there.
    pub admitted: Vec<String>,
}

/// One proxy's latest call.
#[derive(Clone)]
pub struct ProxyCall {
    pub registration: Registration,
    /// The epoch of the topology that it serves by.
    pub epoch: u64,
    /// That topology, if the proxy cannot follow this dashboard and is new enough to send it.
    pub topology: Option<Arc<Topology>>,
    /// The members that it knows of, in the same case.
    pub members: Option<Members>,
    /// Whether it is still calling.
    pub is_live: bool,
}

impl ProxyCall {
    /// The id of its cluster, if that is known not to be `cluster_id`.
    pub fn other_cluster(&self, cluster_id: &str) -> Option<&str> {
        self.topology.as_ref().map(|topology| topology.cluster_id.as_str()).filter(|id| *id != cluster_id)
    }
}

pub struct Sources<'a> {
    pub found: &'a [Found],
    /// The one that is furthest ahead first.
    pub calls: &'a [ProxyCall],
    pub now_unix_ms: u64,
}

/// What the operator has to know.
pub struct Outcome {
    pub notes: Vec<String>,
    pub losses: Vec<Loss>,
}

/// One group's servers, the best copy first.
struct Copies<'a> {
    stamp: &'a Stamp,
    servers: Vec<&'a Found>,
}

/// Replaces `state` with the cluster that `sources` describe.
pub fn rebuild(
    state: &mut State,
    Sources { found, calls, now_unix_ms }: Sources<'_>,
    accepts_loss: bool,
    agreed: Option<&[Loss]>,
) -> Result<Outcome, Refusal> {
    let (old, groups, mut notes) = (std::mem::take(state), by_group(found), Vec::new());
    let stamps: Vec<_> = groups.iter().map(|copies| copies.stamp).collect();
    let newest = *stamps.iter().max_by_key(|stamp| stamp.epoch).expect("a server has a stamp");
    let cluster_id = &newest.cluster_id;
    let calls: Vec<_> = calls.iter().filter(|it| it.other_cluster(cluster_id).is_none()).collect();
    let stored = Some(&old.topology).filter(|topology| topology.cluster_id == *cluster_id);
    let offered = calls.iter().find_map(|call| call.topology.as_deref());
    let latest = offered.into_iter().chain(stored).max_by_key(|topology| topology.epoch);
    let slots = owners::settle(&stamps, latest, accepts_loss, &mut notes).map_err(Refusal::Conflict)?;

    let losses = groups.iter().flat_map(|Copies { servers, .. }| {
        servers[1..].iter().filter_map(|it| loss(cluster_id, &it.address, &it.seen, &servers[0].seen))
    });
    let losses: Vec<_> = losses.collect();
    let consent = Consent::to(&losses, agreed)?;
    let known_epochs = calls.iter().map(|it| it.epoch).chain([newest.epoch, old.topology.epoch]);
    let epoch = known_epochs.max().unwrap_or(0).saturating_add(EPOCH_MARGIN);
    let base = latest.unwrap_or(&old.topology);
    state.topology = Topology {
        cluster_id: cluster_id.clone(),
        epoch,
        layout_version: epoch,
        colocation: newest.colocation.clone(),
        settings: if base.epoch > newest.epoch { base.settings.clone() } else { newest.settings.clone() },
        script_generation: base.script_generation,
        users: base.users.clone(),
        ..Topology::default()
    };
    for (copies, slots) in groups.iter().zip(slots) {
        let addresses: Vec<_> = copies.servers.iter().map(|server| server.address.clone()).collect();
        let (primary, replicas, stamped) =
            (addresses[0].clone(), addresses[1..].to_vec(), &copies.stamp.group);
        let absent = stamped.servers().filter(|it| found.iter().all(|server| server.address != **it));
        if let Some(absent) =
            Some(Vec::from_iter(absent.cloned())).filter(|_| replicas.len() < stamped.replicas.len())
        {
            notes.push(format!("Group {} also had {}, which is left out.", stamped.name, absent.join(", ")));
        }
        state.topology.groups.push(Group { primary, replicas, slots: slots.ranges(), ..stamped.clone() });
        state.records.insert(stamped.id, record(copies, &consent));
    }
    state.topology.validate().map_err(|fault| Refusal::Conflict(format!("the stamps disagree: {fault}")))?;
    let left_out = base.groups.iter().filter(|group| state.topology.group(&group.name).is_none());
    notes.extend(
        left_out.map(|group| format!("No server of group {} was named, so it is left out.", group.name)),
    );

    state.settings_serial = old.settings_serial + 1;
    state.last_job_id = stamps.iter().map(|stamp| stamp.last_job_id).fold(old.last_job_id, u64::max);
    state.jobs = old.jobs.clone();
    notes.extend(jobs::revive(
        &Vec::from_iter(stamps.iter().flat_map(|it| it.jobs.iter().cloned())),
        state,
        now_unix_ms,
    ));
    let mut admitted: Vec<_> = groups.iter().flat_map(|copies| &copies.servers[0].admitted).collect();
    admitted.sort();
    admitted.dedup();
    keep_proxies(state, &old, (&groups, &admitted), &calls, &mut notes);
    let stored_members = stored.map(|topology| (topology.epoch, &old.membership.joined));
    state.carry_members_over(proven_members(stored_members, &calls, &groups), &admitted);
    notes.extend(what_is_lost(stored.is_some(), offered.is_some()));
    Ok(Outcome { notes, losses })
}

/// In the order of the groups' ids.
fn by_group(found: &[Found]) -> Vec<Copies<'_>> {
    let mut groups = BTreeMap::<u16, Vec<&Found>>::new();
    found.iter().for_each(|server| groups.entry(server.group).or_default().push(server));
    let copies = groups.into_values().map(|mut servers| {
        let stamps = servers.iter().filter_map(|server| server.seen.stamp.stamp());
        let stamp = stamps.max_by_key(|stamp| stamp.epoch).expect("a server is placed by some stamp");
        // The stamp changes with the primary, so the newest rules out every former one. Among its holders, the one
        // that proxies write to is ahead of all. Offsets run on from one history into the next, but start again
        // after a restart from an append-only file.
        let stamp_epoch = |server: &Found| {
            let alike = servers.iter().filter(|other| other.seen.history == server.seen.history);
            let own =
                server.seen.stamp.stamp().or_else(|| alike.filter_map(|it| it.seen.stamp.stamp()).next());
            own.map(|stamp| stamp.epoch)
        };
        let rank = |server: &Found| {
            let Found { seen, address, admitted, .. } = server;
            let is_followed =
                servers.iter().any(|other| other.seen.is_linked && other.seen.history == seen.history);
            let is_at_work = seen.role == Role::Primary && (is_followed || !admitted.is_empty());
            (stamp_epoch(server), is_at_work, seen.offset, *address == stamp.group.primary, seen.keys)
        };
        let best = (0..servers.len()).max_by_key(|&at| rank(servers[at])).expect("a group has a server");
        servers[..=best].rotate_right(1);
        Copies { stamp, servers }
    });
    copies.collect()
}

/// Replicas that are at work stay members, so that they keep their users and their links.
fn record(Copies { stamp, servers }: &Copies<'_>, consent: &Consent) -> Record {
    let (primary, mut record) = (servers[0], Record::default());
    record.begin_term(&primary.seen);
    record.limits_writes = stamp.group.min_replicas_to_write > 0;
    record.provenance.stamped = servers.iter().map(|server| server.address.clone()).collect();
    for Found { address, seen, .. } in &servers[1..] {
        if seen.is_linked && seen.history == primary.seen.history {
            record.enrol(address, seen, seen.follows(&primary.address));
        } else {
            record.provenance.give_up(address, Waiver::agreed(consent, address, seen, &primary.seen));
        }
    }
    record
}

/// Registers the proxies that are calling, and keeps those of the old store that still have users. One that a
/// group had fenced stays fenced until it has the new topology.
fn keep_proxies(
    state: &mut State,
    old: &State,
    (groups, admitted): (&[Copies<'_>], &[&String]),
    calls: &[&ProxyCall],
    notes: &mut Vec<String>,
) {
    let kept = old.registrations.iter().filter(|(id, _)| admitted.contains(id));
    state.registrations = kept.map(|(id, registration)| (id.clone(), registration.clone())).collect();
    for ProxyCall { registration, .. } in calls.iter().filter(|call| call.is_live) {
        state.registrations.insert(registration.proxy.id.clone(), registration.clone());
        state.topology.proxies.push(registration.proxy.clone());
    }
    state.topology.proxies.sort_by(|one, other| one.id.cmp(&other.id));
    for id in state.registrations.keys() {
        let shut = groups.iter().filter(|copies| !copies.servers[0].admitted.contains(id));
        let fence = Fence { epoch: state.topology.epoch, groups: shut.map(|it| it.stamp.group.id).collect() };
        state.fences.extend((!fence.groups.is_empty()).then(|| (id.clone(), fence)));
    }
    let unheard = admitted.iter().filter(|id| !state.registrations.contains_key(**id)).count();
    if unheard > 0 {
        notes.push(format!(
            "Proxies that have users on the servers and have not called this dashboard: {unheard}. If one still \
             runs, it is shut out until it calls."
        ));
    }
}

/// Those of the latest known members that cannot have been excluded since, each with the epoch at which it joined. An
/// excluded proxy loses its users, and gets them back only once it has heard of that.
fn proven_members(
    stored: Option<(u64, &BTreeMap<String, u64>)>,
    calls: &[&ProxyCall],
    groups: &[Copies<'_>],
) -> BTreeMap<String, u64> {
    let offered = calls.iter().filter_map(|it| Some((it.epoch, &it.members.as_ref()?.joined)));
    let Some((epoch, joined)) = offered.chain(stored).max_by_key(|(epoch, _)| *epoch) else {
        return BTreeMap::new();
    };
    let is_proven = |id: &String| {
        calls.iter().any(|call| call.registration.proxy.id == *id && call.epoch <= epoch)
            && groups.iter().all(|copies| copies.servers[0].admitted.contains(id))
    };
    joined.iter().filter(|(id, _)| is_proven(id)).map(|(id, &since)| (id.clone(), since)).collect()
}

fn what_is_lost(has_old_store: bool, has_proxys_topology: bool) -> [String; 2] {
    let from_store = match has_old_store {
        true => {
            "The dashboard's accounts and tokens, its scripts and its events are as old as the store. Any that were \
             added since cannot be brought back, and any that were removed are there again."
        }
        false => {
            "The dashboard's accounts and tokens, and the history of events and jobs, cannot be brought back. \
             Scripts stay on the servers until those restart."
        }
    };
    let users = match (has_proxys_topology, has_old_store) {
        (true, _) => "Clients' users and their passwords come from a proxy that is running.",
        (false, true) => {
            "Clients' users and their passwords are as old as the store, since no proxy has later ones."
        }
        (false, false) => {
            "Clients' users cannot be brought back, since no proxy has sent them. That includes any password that ACL \
             SETUSER gave the default user: set them again before you let clients in."
        }
    };
    [from_store.into(), users.into()]
}
