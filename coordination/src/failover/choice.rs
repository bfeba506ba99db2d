//! Which copy of a group's data should serve. Refusals are sentences, since an operator has to act on them.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use slotway_topology::Group;

use super::shortfall::is_notably_fewer;
use super::{ProbeResult, ProbeResults, Record};

/// The replicas whose word is taken, by address.
pub(super) type Heard<'a> = BTreeMap<&'a String, &'a ProbeResult>;

/// What speaks against a replica's zone as the place of the next primary. Lower is better.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct ZoneRank {
    /// Whatever is wrong with the present primary may be wrong with its whole zone.
    pub is_being_left: bool,
    pub lacks_proxy: bool,
    pub primaries: usize,
}

/// How much of the history the replica has, or why it may not be promoted.
fn standing(
    group: &Group,
    record: &Record,
    address: &str,
    seen: Option<&ProbeResult>,
) -> Result<u64, &'static str> {
    let seen = seen.ok_or("does not answer or is loading")?;
    if seen.priority == 0 {
        return Err("has priority 0");
    }
    let member = record.member(address, seen).ok_or("has not synced with this primary")?;
    let position = seen.position(&record.history).ok_or("has never synced or is from an older history")?;
    // With `replicated` durability the offsets prove what a replica has, however long it was away.
    match record.assured_copies(group) {
        0 if !member.in_sync => Err("was disconnected for too long or has not finished syncing"),
        1.. if position < record.floor => Err("lacks writes from before the last failover"),
        _ => Ok(position),
    }
}

/// The replica to promote in place of a primary that has failed, and its position.
pub(super) fn best_replica<'a>(
    group: &'a Group,
    record: &Record,
    heard: &Heard,
    zone_rank: impl Fn(&str) -> ZoneRank,
) -> Result<(&'a String, u64), String> {
    let (mut candidates, mut reasons) = (Vec::new(), Vec::new());
    for address in &group.replicas {
        match standing(group, record, address, heard.get(address).copied()) {
            Ok(position) => candidates.push((address, position, heard[address])),
            Err(reason) => reasons.push(format!("{address} {reason}")),
        }
    }
    // Priority is the operator's wish, and comes first unless it would lose an acknowledged write. Offsets
    // break a tie of positions among replicas that followed the primary into a history not yet recorded.
    let is_replicated = record.assured_copies(group) > 0;
    let best = candidates.into_iter().min_by_key(|&(address, position, seen)| {
        let progress = Reverse((position, seen.offset));
        (is_replicated.then_some(progress), seen.priority, progress, zone_rank(address), &seen.run_id)
    });
    let Some((address, position, seen)) = best else {
        reasons.extend(reasons.is_empty().then(|| "the group has none".into()));
        return Err(format!("there is no good replica: {}", reasons.join(", ")));
    };
    if is_replicated {
        require_every_write(group, record, heard, (position, seen.offset))?;
    }
    Ok((address, position))
}

/// Each acknowledged write is on k replicas. So if fewer than k are unaccounted for, one of the others has it,
/// and so does whichever of those is furthest along.
fn require_every_write(
    group: &Group,
    record: &Record,
    heard: &Heard,
    best: (u64, u64),
) -> Result<(), String> {
    let unknown = unaccounted(record, heard);
    if unknown.len() >= record.assured_copies(group) {
        let names = unknown.into_iter().map(String::as_str).collect::<Vec<_>>().join(", ");
        return Err(format!("there is no good replica: acknowledged writes may have been only on {names}"));
    }
    let is_ahead = |(address, seen): &(&&String, &&ProbeResult)| {
        record.member(address, seen).is_some()
            && seen.position(&record.history).is_some_and(|position| (position, seen.offset) > best)
    };
    match heard.iter().find(is_ahead) {
        Some((address, _)) => {
            Err(format!("there is no good replica: only {address}, of priority 0, has the last writes"))
        }
        None => Ok(()),
    }
}

/// The replicas that may have acknowledged writes and cannot show them.
fn unaccounted<'a>(record: &'a Record, heard: &Heard) -> BTreeSet<&'a String> {
    let can_show = |address: &String| {
        let Some(seen) = heard.get(address) else { return false };
        record.member(address, seen).is_some_and(|member| {
            seen.position(&record.history).is_some() || seen.history == member.joined_with
        })
    };
    record.members.keys().filter(|address| !can_show(address)).chain(&record.departed).collect()
}

/// A primary that has restarted, and what is known of the run before.
pub(super) struct Returned<'a> {
    pub seen: &'a ProbeResult,
    /// The earlier run's offset when this leader last saw it.
    pub last_offset: Option<u64>,
    /// Whether the replicas that do not answer have been given `down_after` to do so.
    pub has_waited: bool,
    /// Whether it plainly has less than it had.
    pub is_short: bool,
    pub resume_empty: bool,
}

impl Returned<'_> {
    /// Why it may not simply carry on. Its replicas would copy whatever it has, so the burden is on it.
    pub(super) fn objection(&self, group: &Group, record: &Record, heard: &Heard) -> Option<String> {
        let position = self.seen.position(&record.history);
        let kept_data =
            self.seen.keys > 0 || record.data_offset.is_none_or(|offset| position >= Some(offset));
        if !kept_data && !self.resume_empty {
            return Some("it came back without its data".into());
        }
        if let Some((address, _)) =
            heard.iter().find(|(address, seen)| self.is_behind(group, record, address, seen))
        {
            return Some(format!("{address} may have later data than it came back with"));
        }
        let is_undated = position.is_none() && !self.seen.is_append_only && record.data_offset.is_some();
        // Disks get restored and addresses exchanged, so a write's last copy can be at any of the group's addresses.
        let is_any_copy_needed = record.assured_copies(group) > 0 && !self.resume_empty;
        let matters = |address: &String| {
            is_undated
                || is_any_copy_needed
                || record.members.contains_key(address)
                || record.departed.contains(address)
        };
        // A replica that was removed since the primary was last seen at work still has what it had.
        let mut replicas = group.replicas.iter().chain(record.members.keys());
        let missed = replicas.find(|address| !heard.contains_key(address) && matters(address))?;
        let is_current = self.last_offset.is_some_and(|last| position >= Some(last));
        let can_do_without = match record.assured_copies(group) {
            0 => self.has_waited && kept_data && (is_current || (self.seen.is_append_only && !self.is_short)),
            copies => unaccounted(record, heard).len() < copies && position >= Some(record.floor),
        };
        (!can_do_without).then(|| format!("{missed}, which does not answer, may have later data"))
    }

    fn is_behind(&self, group: &Group, record: &Record, address: &str, replica: &ProbeResult) -> bool {
        let progress = |seen: &ProbeResult| seen.position(&record.history);
        let member = record.member(address, replica);
        let stamp_epoch = |seen: &ProbeResult| {
            seen.stamp.stamp().filter(|stamp| stamp.group.id == group.id).map(|stamp| stamp.epoch)
        };
        if stamp_epoch(replica).zip(stamp_epoch(self.seen)).is_some_and(|(theirs, own)| theirs > own) {
            return true;
        }
        match (progress(replica), progress(self.seen)) {
            (Some(theirs), Some(own)) => theirs > own,
            _ if self.seen.keys == 0 => replica.keys > 0,
            // It followed the primary into a history that was never recorded. Or it restarted, saved its data under
            // a history of its own and restarted again, which leaves only its offset to go by.
            (None, Some(own)) => {
                member.is_some_and(|member| member.joined_with != replica.history)
                    || (record.assured_copies(group) > 0 && replica.keys > 0 && replica.offset > own)
            }
            // An append-only file does not say how far it goes. The primary's own lacks no more than `async` may
            // lose, but this may be an old one, or a replica's.
            (_, None) if self.seen.is_append_only => {
                let (own, theirs) = (self.seen.lasting_keys, replica.lasting_keys);
                let was_in_sync = record.members.get(address).is_some_and(|member| member.in_sync);
                match record.assured_copies(group) {
                    0 => was_in_sync && is_notably_fewer(own, theirs),
                    _ => (member.is_some() && replica.keys > 0) || theirs > own,
                }
            }
            // The snapshot may be from before its term as primary. Offsets run on from one history into the next.
            (_, None) => replica.keys > 0 && replica.offset > self.seen.offset,
        }
    }
}

fn ready<'a>(probe_results: &'a ProbeResults, address: &str) -> Option<&'a ProbeResult> {
    probe_results.get(address).map(|seen| &**seen).filter(|seen| !seen.is_loading)
}

/// The replica for a planned failover: `wanted`, or else the best of those that are linked.
pub fn successor<'a>(
    group: &'a Group,
    record: &Record,
    probe_results: &'a ProbeResults,
    wanted: Option<&str>,
    zone_rank: impl Fn(&str) -> ZoneRank,
) -> Result<(&'a String, &'a ProbeResult), String> {
    let (mut candidates, mut reasons) = (Vec::new(), Vec::new());
    for address in group.replicas.iter().filter(|address| wanted.is_none_or(|wanted| wanted == *address)) {
        let seen = ready(probe_results, address);
        match (standing(group, record, address, seen), seen) {
            (Ok(_), Some(seen)) if seen.is_linked_to(&group.primary) => candidates.push((address, seen)),
            (outcome, _) => reasons.push(format!("{address} {}", outcome.err().unwrap_or("is disconnected"))),
        }
    }
    reasons.extend(reasons.is_empty().then(|| "the group has none".into()));
    let best = candidates.into_iter().min_by_key(|(address, seen)| {
        (seen.priority, zone_rank(address), Reverse(seen.offset), &seen.run_id)
    });
    best.ok_or_else(|| format!("there is no good replica: {}", reasons.join(", ")))
}

/// The server to use when an operator accepts the loss of data and names none: the one with the most of the group's
/// history, or else a restarted primary. Any other may hold data that was never this group's.
pub fn last_resort<'a>(
    group: &'a Group,
    record: &Record,
    probe_results: &ProbeResults,
) -> Result<&'a String, String> {
    let answering = group.servers().filter_map(|address| Some((address, ready(probe_results, address)?)));
    let is_known = |(address, seen): &(&String, &ProbeResult)| {
        **address == group.primary || seen.keys == 0 || seen.position(&record.history).is_some()
    };
    let (known, unknown): (Vec<_>, Vec<_>) = answering.partition(is_known);
    let best =
        known.into_iter().min_by_key(|(_, seen)| Reverse((seen.keys > 0, seen.position(&record.history))));
    match (best, unknown.first()) {
        (Some(best), other) if best.1.keys > 0 || other.is_none() => Ok(best.0),
        (_, Some((address, _))) => {
            Err(format!("{address} holds data from another history: choose with --to"))
        }
        _ => Err("none of its servers answers with the group's data: start one, add one with `slotway replica add`, or name one that is in quarantine with --to".into()),
    }
}

#[cfg(test)]
mod tests {
    use slotway_topology::Durability;

    use super::*;

    fn from_append_only_file(run_id: &str, keys: u64) -> ProbeResult {
        ProbeResult { is_append_only: true, ..ProbeResult::lone(run_id, keys) }
    }

    /// The primary of a `replicated` group is back with ten keys, and its replica is no member.
    fn objection(replica: Option<ProbeResult>) -> Option<String> {
        let group = Group {
            replicas: vec!["r:1".into()],
            durability: Durability::Replicated,
            ..Group::new(0, "g".into(), "p:1".into())
        };
        let mut record = Record::default();
        record.begin_term(&from_append_only_file("before", 11));
        let seen = &from_append_only_file("after", 10);
        let returned =
            Returned { seen, last_offset: None, has_waited: true, is_short: false, resume_empty: false };
        returned.objection(&group, &record, &group.replicas.iter().zip(&replica).collect())
    }

    #[test]
    fn an_append_only_file_serves_only_if_no_replica_can_have_more() {
        assert_eq!(objection(Some(from_append_only_file("replica", 10))), None);
        assert!(objection(Some(from_append_only_file("replica", 11))).unwrap().contains("later data"));
        assert!(objection(None).unwrap().contains("does not answer"));
    }
}
