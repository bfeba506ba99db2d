//! Settling who owns which slots, when each group's stamp speaks only for that group.

use slotway_topology::{Group, SlotSet, Topology};

use crate::stamp::Stamp;

/// The slots of each of `stamps`, in their order.
///
/// A cut-over cannot stamp two groups at one moment, so the slots of an unfinished job may be claimed twice or not
/// at all. They only ever go from the job's source to its target, and only once their keys are there. So they are
/// the target's if anyone says so, the proxies' topology `in_use` included.
///
/// Any other disagreement is refused, unless `accepts_loss`. It is then added to `notes`.
pub(super) fn settle(
    stamps: &[&Stamp],
    in_use: Option<&Topology>,
    accepts_loss: bool,
    notes: &mut Vec<String>,
) -> Result<Vec<SlotSet>, String> {
    let mut slots: Vec<_> = stamps.iter().map(|stamp| SlotSet::of(&stamp.group.slots)).collect();
    let position = |name: &str| stamps.iter().position(|stamp| stamp.group.name == name);
    let mut tolerate = |problem: String, outcome: String| match accepts_loss {
        true => {
            notes.push(format!("{}: {outcome}.", capitalised(&problem)));
            Ok(())
        }
        false => Err(format!(
            "{problem}. Name the missing servers or their latest copies; or, with --accept-data-loss, {outcome}"
        )),
    };
    for (job, planned) in stamps
        .iter()
        .flat_map(|stamp| &stamp.jobs)
        .flat_map(|job| job.moves().iter().map(move |it| (job, it)))
    {
        let (Some(from), Some(to)) = (position(&planned.from), position(&planned.to)) else {
            let missing = if position(&planned.from).is_none() { &planned.from } else { &planned.to };
            tolerate(
                format!("group {missing} is missing, which took part in job {}", job.id),
                "it is left out".into(),
            )?;
            continue;
        };
        let is_later = |topology: &&Topology| topology.epoch > stamps[from].epoch.max(stamps[to].epoch);
        let served = in_use.filter(is_later).and_then(|topology| topology.group(&planned.to));
        let served = served.map(|group| SlotSet::of(&group.slots).within(&slots[from])).unwrap_or_default();
        let unclaimed = slots.iter().fold(SlotSet::all(), |rest, claimed| rest.without(claimed));
        let arrived = planned.slots.within(&slots[to].with(&unclaimed).with(&served));
        (slots[from], slots[to]) = (slots[from].without(&arrived), slots[to].with(&arrived));
    }
    let mut newest_first: Vec<_> = (0..stamps.len()).collect();
    newest_first.sort_by_key(|&at| std::cmp::Reverse(stamps[at].epoch));
    let mut claimed = SlotSet::default();
    for (rank, &at) in newest_first.iter().enumerate() {
        let disputed = slots[at].within(&claimed);
        if !disputed.is_empty() {
            let is_rival = |other: &&usize| !slots[**other].within(&disputed).is_empty();
            let newer = stamps[*newest_first[..rank].iter().find(is_rival).expect("somebody claimed them")];
            let (older, newer_name) = (stamps[at], &newer.group.name);
            tolerate(
                format!(
                    "slots {disputed} have two owners: {newer_name}, stamped in epoch {}, and {}, stamped in epoch {}",
                    newer.epoch, older.group.name, older.epoch
                ),
                format!("{newer_name} keeps them, and {}'s keys in them become strays", older.group.name),
            )?;
            slots[at] = slots[at].without(&disputed);
        }
        claimed = claimed.with(&slots[at]);
    }
    let gap = SlotSet::all().without(&claimed);
    if !gap.is_empty() {
        let heir = (0..slots.len()).min_by_key(|&at| slots[at].len()).expect("there is a stamp");
        let has_some = |group: &&Group| !SlotSet::of(&group.slots).within(&gap).is_empty();
        let known = in_use.and_then(|topology| topology.groups.iter().find(has_some));
        let hint = known
            .map(|group| format!(", which were {}'s at {}", group.name, group.primary))
            .unwrap_or_default();
        tolerate(
            format!("a group is missing: none of these servers owns slots {gap}{hint}"),
            format!("their keys are given up, and {} takes them", stamps[heir].group.name),
        )?;
        slots[heir] = slots[heir].with(&gap);
    }
    Ok(slots)
}

fn capitalised(text: &str) -> String {
    text[..1].to_uppercase() + &text[1..]
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use serde_json::json;

    use super::*;

    fn group(id: u16, slots: Range<u16>) -> Group {
        Group {
            slots: SlotSet::from_iter(slots).ranges(),
            ..Group::new(id, format!("g{id}"), format!("h:{id}"))
        }
    }

    /// g1 claims the slots below `end`, and g2 those from `start`, while a job moves 50-99 from g1 to g2.
    fn during_a_move(end: u16, start: u16) -> [Stamp; 2] {
        let moves = json!([{"from": "g1", "to": "g2", "slots": SlotSet::from_iter(50..100)}]);
        let job = json!([{"id": 1, "title": "move", "change": {"slots": moves}}]);
        [group(1, 0..end), group(2, start..16384)].map(|group| Stamp {
            jobs: serde_json::from_value(job.clone()).unwrap(),
            ..Stamp::plain("cluster", 5, &group)
        })
    }

    fn first_groups_slots(stamps: &[Stamp; 2], in_use: Option<&Topology>) -> usize {
        let slots = settle(&stamps.each_ref(), in_use, false, &mut Vec::new()).unwrap();
        assert_eq!(slots[0].len() + slots[1].len(), 16384);
        slots[0].len()
    }

    #[test]
    fn a_cut_over_counts_if_either_stamp_shows_it() {
        for (end, start, left) in [(100, 100, 100), (50, 100, 50), (100, 50, 50), (50, 50, 50)] {
            assert_eq!(first_groups_slots(&during_a_move(end, start), None), left, "{end}, {start}");
        }
    }

    #[test]
    fn a_cut_over_counts_if_only_a_later_topology_shows_it() {
        for (epoch, left) in [(6, 50), (4, 100)] {
            let in_use =
                Topology { epoch, groups: vec![group(1, 0..50), group(2, 50..16384)], ..Topology::default() };
            assert_eq!(first_groups_slots(&during_a_move(100, 100), Some(&in_use)), left);
        }
    }

    #[test]
    fn any_other_dispute_takes_consent_and_goes_to_the_newer_stamp() {
        let stamps =
            [Stamp::plain("cluster", 9, &group(1, 0..100)), Stamp::plain("cluster", 5, &group(2, 50..16384))];
        let (stamps, mut notes) = (stamps.each_ref(), Vec::new());
        assert!(
            settle(&stamps, None, false, &mut notes).unwrap_err().contains("slots 50-99 have two owners")
        );
        assert_eq!(settle(&stamps, None, true, &mut notes).unwrap()[0].len(), 100);
        assert!(matches!(&notes[..], [only] if only.contains("g1 keeps them")), "{notes:?}");
    }
}
