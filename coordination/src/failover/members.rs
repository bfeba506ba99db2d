//! Keeping the record of a working group true: who may replicate, who is in sync, what the primary holds.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use slotway_topology::Group;

use super::machine::{Turn, View};
use super::record::Member;
use super::shortfall::{Extent, has_drifted};
use super::{ProbeResult, Role};
use crate::events::Kind;

/// A replica that takes longer than this to sync no longer keeps the others waiting.
const SYNC_PATIENCE: Duration = Duration::from_secs(60);
/// Keeps a primary that is empty now and then from causing a write to the store each time.
const EMPTY_AFTER: Duration = Duration::from_secs(1);
/// The same for one whose number of keys keeps changing.
const COUNT_INTERVAL: Duration = Duration::from_secs(1);

/// What is remembered of the members.
pub(super) struct Roll {
    /// When a replica's offset last rose while it was linked to the primary.
    pub stream_moved_at: Instant,
    progress: BTreeMap<String, Progress>,
    /// No replica is blamed for the time before this, in which the primary or the failover machine was away.
    blameless_until: Instant,
    keys_seen_at: Instant,
    keys_counted_at: Option<Instant>,
    handover: Option<Handover>,
}

struct Progress {
    offset: u64,
    /// When it last had all that the primary had, or gained on it, or was enrolled.
    in_touch_at: Instant,
}

/// Waits for the present members to have everything that was acknowledged under other terms.
struct Handover {
    departed: BTreeSet<String>,
    copies: u8,
    since: Instant,
    /// The primary's offset once the old terms could produce no more acknowledgements.
    mark: Option<u64>,
}

impl Roll {
    pub(super) fn new(now: Instant) -> Self {
        let progress = BTreeMap::new();
        Self {
            stream_moved_at: now,
            progress,
            blameless_until: now,
            keys_seen_at: now,
            keys_counted_at: None,
            handover: None,
        }
    }

    pub(super) fn forgive(&mut self, now: Instant) {
        (self.blameless_until, self.keys_seen_at, self.handover) = (now, now, None);
    }

    pub(super) fn watch_stream(&mut self, view: &View) {
        let (now, primary) = (view.now, &view.group.primary);
        self.progress.retain(|address, _| view.record.members.contains_key(address));
        for address in view.record.members.keys() {
            let Some(seen) = view.probe_results.get(address) else { continue };
            let progress = self.progress.entry(address.clone());
            let progress = progress.or_insert(Progress { offset: seen.offset, in_touch_at: now });
            let has_moved = std::mem::replace(&mut progress.offset, seen.offset) < seen.offset;
            let has_all =
                view.probe_results.get(primary).is_some_and(|primary| seen.offset >= primary.offset);
            if seen.is_linked_to(primary) && (has_moved || has_all) {
                progress.in_touch_at = progress.in_touch_at.max(seen.asked_at);
                self.stream_moved_at = if has_moved { seen.asked_at } else { self.stream_moved_at };
            }
        }
    }

    fn out_of_touch(&self, address: &str, now: Instant) -> Duration {
        let in_touch_at = self.progress.get(address).map(|progress| progress.in_touch_at);
        now - in_touch_at.unwrap_or(self.blameless_until).max(self.blameless_until)
    }
}

impl Turn<'_> {
    pub(super) fn tend_members(&mut self) {
        let is_leading = |seen: &&ProbeResult| self.record.clears(seen) && seen.role == Role::Primary;
        let primary = self.ready(&self.group.primary).filter(is_leading);
        let Some(primary) = primary.filter(|seen| self.view.now - seen.asked_at < self.view.down_after)
        else {
            return self.machine.roll.forgive(self.view.now);
        };
        self.track_primary(primary);
        for (address, member) in self.record.members.clone() {
            self.tend_member(&address, &member, primary);
        }
        self.enrol();
        self.hand_over(primary);
        self.track_provenance();
    }

    /// A primary takes a new replication id when its first replica attaches, and when it is told to lead again.
    fn track_primary(&mut self, primary: &ProbeResult) {
        self.record.history.clone_from(&primary.history);
        self.machine.last_seen = Some(Extent::of(primary));
        let (now, counted_at) = (self.view.now, &mut self.machine.roll.keys_counted_at);
        if has_drifted(self.record.lasting_keys, primary.lasting_keys)
            && counted_at.is_none_or(|at| now - at >= COUNT_INTERVAL)
        {
            (self.record.lasting_keys, *counted_at) = (primary.lasting_keys, Some(now));
        }
        if primary.keys > 0 {
            self.machine.roll.keys_seen_at = self.view.now;
            self.record.data_offset.get_or_insert(primary.offset);
        } else if primary.asked_at - self.machine.roll.keys_seen_at >= EMPTY_AFTER {
            self.record.data_offset = None;
        }
    }

    /// A server that holds the primary's very data, stamp included, needs no waiver and raises no doubt.
    fn track_provenance(&mut self) {
        let (group, history) = (&self.group, &self.record.history);
        let is_listed = |address: &String| group.servers().any(|server| server == address);
        let is_current = |address: &String| {
            self.view.probe_results.get(address).is_some_and(|seen| {
                seen.history == *history && seen.stamp.stamp().is_some_and(|stamp| stamp.group.id == group.id)
            })
        };
        let provenance = &mut self.record.provenance;
        provenance.waivers.retain(|address, _| is_listed(address) && !is_current(address));
        provenance.unproven.retain(|address, _| is_listed(address) && !is_current(address));
        provenance.stamped.retain(is_listed);
        let saved = self.view.probe_results.iter().filter(|(_, seen)| seen.is_stamp_saved);
        provenance.stamped.extend(saved.map(|(address, _)| address.clone()));
    }

    fn tend_member(&mut self, address: &String, member: &Member, primary: &ProbeResult) {
        let has_restarted =
            self.view.probe_results.get(address).is_some_and(|seen| seen.run_id != member.run_id);
        if has_restarted {
            self.announce(Kind::Restarted, address, "it is not promoted until it has synced again");
        }
        if has_restarted || !self.group.replicas.contains(address) || self.is_dead_weight(address, primary) {
            self.record.members.remove(address);
            self.record.departed.insert(address.clone());
            return;
        }
        let out_of_touch = self.machine.roll.out_of_touch(address, self.view.now);
        let is_stale = out_of_touch > Group::max_disconnection(self.view.down_after);
        let in_sync = !is_stale && (member.in_sync || self.is_replicating(address));
        if in_sync && !member.in_sync {
            self.announce(Kind::ReplicaInSync, address, "it is in sync");
        }
        self.record.members.insert(address.clone(), Member { in_sync, ..member.clone() });
    }

    fn is_replicating(&self, address: &str) -> bool {
        self.ready(address).is_some_and(|seen| {
            seen.is_recent(self.view.now)
                && seen.is_linked_to(&self.group.primary)
                && seen.history == self.record.history
        })
    }

    /// With `replicated` durability a member that is down may be the only one to have some write, so it
    /// blocks every promotion. It is dropped once the primary has lost it too and the rest are enough.
    fn is_dead_weight(&self, address: &str, primary: &ProbeResult) -> bool {
        let working = self.record.members.keys().filter(|other| self.is_replicating(other)).count();
        self.machine.accusations.is_suspected(address)
            && (1..=working).contains(&self.group.required_copies().into())
            && primary.replicas_in_touch <= working
    }

    /// Lets listed replicas follow the primary. One that has data may be serving reads and stops while it
    /// syncs, so only `parallel_syncs` of those go at a time, or as many as writes are waiting for.
    pub(super) fn enrol(&mut self) {
        let (now, group) = (self.view.now, &self.group);
        let is_syncing = |(address, member): &(&String, &Member)| {
            !member.in_sync
                && !self.machine.accusations.is_suspected(address)
                && self.machine.roll.out_of_touch(address, now) < SYNC_PATIENCE
        };
        let mut syncing = self.record.members.iter().filter(is_syncing).count();
        let limit = group.parallel_syncs.max(group.min_replicas_to_write).into();
        for address in &group.replicas {
            if self.record.is_leaving(address) || self.record.is_in_maintenance() {
                continue;
            }
            let Some(seen) = self.ready(address).filter(|seen| seen.is_recent(now)) else { continue };
            // A run that was enrolled under two addresses would be in quarantine under both.
            let is_known = self.record.members.contains_key(address)
                || self.record.members.values().any(|member| member.run_id == seen.run_id);
            if !is_known && (seen.keys == 0 || syncing < limit) {
                self.record.enrol(address, seen, false);
                self.machine
                    .roll
                    .progress
                    .insert(address.clone(), Progress { offset: seen.offset, in_touch_at: now });
                syncing += 1;
            }
        }
    }

    fn forget_departures(&mut self) {
        self.record.departed.clear();
        if let Some(leaving) = &self.record.leaving {
            self.record.members.remove(leaving);
        }
    }

    /// Forgets departed and leaving members, and raises `copies`, once that keeps the record's invariant.
    fn hand_over(&mut self, primary: &ProbeResult) {
        let required = self.group.required_copies();
        self.record.copies = self.record.copies.min(required);
        if required == 0 {
            self.forget_departures();
        }
        let copies = if self.view.all_proxies_follow { required } else { self.record.copies };
        let leaving = self.record.leaving.iter().filter(|address| self.record.members.contains_key(*address));
        let departed = &BTreeSet::from_iter(self.record.departed.iter().chain(leaving).cloned());
        let slot = &mut self.machine.roll.handover;
        // The clock starts once the departures are stored, since only then are their users taken away.
        if (departed.is_empty() && copies == self.record.copies) || self.record != *self.view.record {
            *slot = None;
            return;
        }
        slot.take_if(|handover| handover.departed != *departed || handover.copies != copies);
        let since = self.view.now;
        let handover =
            slot.get_or_insert_with(|| Handover { departed: departed.clone(), copies, since, mark: None });
        let has_user_rightly = |run_id| self.record.replicating_runs().any(|wanted| wanted == run_id);
        if primary.asked_at > handover.since && primary.replica_users.iter().all(has_user_rightly) {
            handover.mark.get_or_insert(primary.offset);
        }
        let Some(mark) = handover.mark else { return };
        let has_reached = |(address, seen): &(&String, &std::sync::Arc<ProbeResult>)| {
            let is_staying = self.record.member(address, seen).is_some() && !self.record.is_leaving(address);
            is_staying && seen.position(&self.record.history) >= Some(mark)
        };
        if self.view.probe_results.iter().filter(has_reached).count() >= copies.max(1).into() {
            self.forget_departures();
            self.record.copies = copies;
        }
    }
}
