//! Whose data a server holds. Only what is the group's own, or is nothing, may be used or overwritten.

use std::collections::BTreeSet;

use slotway_topology::{Group, SlotSet};

use super::provenance::Unproven;
use super::shortfall::is_notably_fewer;
use super::{ProbeResult, ProbeResults, Record, Role};
use crate::stamp::Reading;

/// A replaced primary is kept only if it has this many keys more than its successor, or the successor has none.
const NOTABLE_KEYS: u64 = 100;

/// What the data at one of a group's addresses is to that group.
#[derive(Clone, Debug, PartialEq)]
pub enum Ownership {
    Own,
    Empty,
    /// Not known to be the group's, but covered by a [`Waiver`](super::Waiver).
    Waived,
    Quarantined(Quarantine),
}

/// Why a server is neither used nor changed.
#[derive(Clone, Debug, PartialEq)]
pub enum Quarantine {
    /// Its stamp is another's, cannot be read, or is missing though it has data.
    Foreign,
    /// It is the very process that the group knows under this other address.
    Twin(String),
    /// It has the group's stamp, and perhaps the only copy of many keys.
    Unproven,
}

/// Judges a server that has loaded its data, and that `group` lists under `address`.
pub fn ownership(
    cluster_id: &str,
    group: &Group,
    record: &Record,
    address: &str,
    seen: &ProbeResult,
) -> Ownership {
    let members = record.members.iter().map(|(address, member)| (address, &member.run_id));
    let mut runs = members.chain([(&group.primary, &record.run_id)]);
    if let Some((twin, _)) = runs.find(|(other, run_id)| *other != address && **run_id == seen.run_id) {
        return Ownership::Quarantined(Quarantine::Twin(twin.clone()));
    }
    let is_waived = record.provenance.waivers.get(address).is_some_and(|waiver| waiver.covers(seen));
    let is_own = match &seen.stamp {
        Reading::Found(stamp) if stamp.cluster_id == cluster_id => {
            // Slotway 0.1.0 copies one group's functions to another, and the stamp along with them.
            (stamp.group.id == group.id && stamp.epoch >= record.provenance.created_epoch)
                || seen.history == record.history
        }
        Reading::Missing if seen.is_empty() => return Ownership::Empty,
        Reading::Missing => is_vouched_for(group, record, address, seen),
        Reading::Found(_) | Reading::Damaged | Reading::Newer(_) => false,
    };
    match (is_own, is_waived) {
        (true, false) if is_unproven(group, record, address, seen) => {
            Ownership::Quarantined(Quarantine::Unproven)
        }
        (true, _) => Ownership::Own,
        (false, true) => Ownership::Waived,
        (false, false) => Ownership::Quarantined(Quarantine::Foreign),
    }
}

/// Whether data without a stamp is known to be the group's. A stamp can be missing because it has not been
/// written or replicated yet, or because it was flushed or evicted a moment ago.
fn is_vouched_for(group: &Group, record: &Record, address: &str, seen: &ProbeResult) -> bool {
    let histories = [&record.history, &record.provenance.former_history];
    let shares_history = histories.iter().any(|it| !it.is_empty() && seen.position(it).is_some());
    // A primary takes a new history without a fork when its first replica attaches. Any other way to get one
    // leads through another server's data.
    let has_led_throughout = address == group.primary && record.clears(seen) && seen.previous.is_none();
    // Somebody has pointed a replica at a server outside the group, which still has all that it copied.
    let is_misled = record.member(address, seen).is_some_and(|member| {
        member.joined_with == seen.history || (seen.is_linked && seen.role != Role::Primary)
    });
    shares_history
        || has_led_throughout
        || is_misled
        || (seen.resembles_group && !record.provenance.stamped.contains(address))
}

fn is_unproven(group: &Group, record: &Record, address: &str, seen: &ProbeResult) -> bool {
    match record.provenance.unproven.get(address) {
        _ if seen.keys == 0 || seen.history == record.history => false,
        None => false,
        Some(Unproven::PassedOver) => true,
        Some(Unproven::Unheard { primary_keys }) => is_notably_fewer(*primary_keys, seen.lasting_keys),
        Some(Unproven::Replaced { run_id, successor_keys }) => {
            let (kept, keys) = (record.lasting_keys.max(*successor_keys), keys_in_slots_of(group, seen));
            *run_id != seen.run_id && keys > 2 * kept && (kept == 0 || keys - kept >= NOTABLE_KEYS)
        }
    }
}

/// An estimate. A file from before a move, or from the middle of one, also has keys that are another group's now.
fn keys_in_slots_of(group: &Group, seen: &ProbeResult) -> u64 {
    let Some(stamp) = seen.stamp.stamp() else { return seen.keys };
    let incoming = stamp.jobs.iter().flat_map(|job| job.moves()).filter(|one| one.to == group.name);
    let then = incoming.fold(SlotSet::of(&stamp.group.slots), |all, one| all.with(&one.slots));
    let still = then.within(&SlotSet::of(&group.slots));
    (seen.keys * still.len() as u64).checked_div(then.len() as u64).unwrap_or(seen.keys)
}

/// Leaves out a replica's address that leads to the same process as another address. [`ownership`] cannot tell
/// that of a process that the record does not know yet.
pub fn without_twins(group: &Group, mut probe_results: ProbeResults) -> ProbeResults {
    let mut runs = BTreeSet::new();
    for address in group.servers() {
        if probe_results.get(address).is_some_and(|seen| !runs.insert(seen.run_id.clone())) {
            probe_results.remove(address);
        }
    }
    probe_results
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::failover::Waiver;
    use crate::stamp::Stamp;

    const FOREIGN: Ownership = Ownership::Quarantined(Quarantine::Foreign);

    fn group(id: u16) -> Group {
        Group { replicas: vec!["r:1".into()], ..Group::new(id, format!("g{id}"), "p:1".into()) }
    }

    fn seen(run_id: &str, keys: u64, stamp: Reading) -> ProbeResult {
        ProbeResult { stamp, ..ProbeResult::lone(run_id, keys) }
    }

    fn stamped(cluster_id: &str, id: u16, epoch: u64) -> Reading {
        Reading::Found(Arc::new(Stamp::plain(cluster_id, epoch, &group(id))))
    }

    fn record() -> Record {
        let mut record = Record::default();
        record.begin_term(&seen("primary", 0, Reading::Missing));
        record.provenance.created_epoch = 5;
        record.provenance.stamped = group(1).servers().cloned().collect();
        record
    }

    fn judge(record: &Record, seen: &ProbeResult) -> Ownership {
        ownership("ours", &group(1), record, "r:1", seen)
    }

    #[test]
    fn only_the_groups_own_stamp_or_no_data_passes() {
        let judge = |keys, stamp| judge(&record(), &seen("new", keys, stamp));
        assert_eq!(judge(9, stamped("ours", 1, 5)), Ownership::Own);
        assert_eq!(judge(0, Reading::Missing), Ownership::Empty);
        assert_eq!(judge(9, Reading::Missing), FOREIGN);
        let of_removed_group = stamped("ours", 1, 4);
        for stamp in [
            stamped("ours", 2, 5),
            stamped("theirs", 1, 5),
            of_removed_group,
            Reading::Damaged,
            Reading::Newer(2),
        ] {
            assert_eq!(judge(0, stamp), FOREIGN);
        }
    }

    #[test]
    fn a_second_name_for_the_primary_is_no_replica() {
        let twin = seen("primary", 9, stamped("ours", 1, 5));
        assert_eq!(judge(&record(), &twin), Ownership::Quarantined(Quarantine::Twin("p:1".into())));
    }

    #[test]
    fn likeness_counts_only_for_a_server_that_has_never_saved_a_stamp() {
        let (mut record, alike) =
            (record(), ProbeResult { resembles_group: true, ..seen("new", 9, Reading::Missing) });
        assert_eq!(judge(&record, &alike), FOREIGN);
        record.provenance.stamped.clear();
        assert_eq!(judge(&record, &alike), Ownership::Own);
    }

    #[test]
    fn a_replaced_primarys_keys_count_only_in_the_slots_that_the_group_still_has() {
        let owning = |slots: u16| Group { slots: SlotSet::from_iter(0..slots).ranges(), ..group(1) };
        let stamp = Reading::Found(Arc::new(Stamp::plain("ours", 5, &owning(1000))));
        let (mut record, returned) = (record(), seen("new", 1000, stamp));
        let replaced = Unproven::Replaced { run_id: "old".into(), successor_keys: 100 };
        record.provenance.unproven.insert("r:1".into(), replaced);
        let judge = |slots| ownership("ours", &owning(slots), &record, "r:1", &returned);
        assert_eq!(judge(1000), Ownership::Quarantined(Quarantine::Unproven));
        assert_eq!(judge(100), Ownership::Own);
    }

    #[test]
    fn a_waiver_covers_no_other_process_and_no_more_keys() {
        let mut record = record();
        record.provenance.waivers.insert("r:1".into(), Waiver::of(&seen("new", 9, Reading::Missing), 9));
        assert_eq!(judge(&record, &seen("new", 9, Reading::Missing)), Ownership::Waived);
        assert_eq!(judge(&record, &seen("new", 10, Reading::Missing)), FOREIGN);
        assert_eq!(judge(&record, &seen("newer", 9, Reading::Missing)), FOREIGN);
    }
}
