use std::collections::BTreeMap;

use fastrand::Rng;

use super::{for_seeds, random_limits, random_text};
use crate::value::stream::{Block, Keep, Log, StreamEntry, StreamId, Trim};

type Model = BTreeMap<StreamId, Vec<Vec<u8>>>;

fn owned(entry: StreamEntry<'_>) -> (StreamId, Vec<Vec<u8>>) {
    (entry.id, entry.fields().map(|field| field.to_vec()).collect())
}

fn random_id(rng: &mut Rng, log: &Log) -> StreamId {
    StreamId {
        time_ms: rng.u64(log.first_id().time_ms.min(log.last_id.time_ms)..=log.last_id.time_ms),
        sequence: rng.u64(..3),
    }
}

fn trim(rng: &mut Rng, log: &mut Log, model: &mut Model) {
    let (id, count, approximate) = (random_id(rng, log), rng.usize(..=model.len()), rng.bool());
    let (keep, most) = if rng.bool() {
        (Keep::From(id), model.range(..id).count())
    } else {
        (Keep::Newest(count), model.len() - count)
    };
    let removed_count = log.trim(Trim { keep, approximate, limit: usize::MAX });
    assert!(removed_count == most || (approximate && removed_count < most));
    (0..removed_count).for_each(|_| _ = model.pop_first());
}

#[test]
fn a_log_is_an_ordered_map_and_its_blocks_survive_a_snapshot() {
    for_seeds(30, |rng| {
        let (limits, mut log, mut model) = (random_limits(rng), Log::default(), Model::new());
        for _ in 0..300 {
            let id = random_id(rng, &log);
            match rng.u8(..40) {
                0 => trim(rng, &mut log, &mut model),
                // What XSETID may do once the newest entries are deleted.
                1..4 => log.last_id = model.last_key_value().map_or(StreamId::MIN, |(&id, _)| id),
                4..8 => assert_eq!(log.delete(log.last_id), model.remove(&log.last_id).is_some()),
                8..20 => assert_eq!(log.delete(id), model.remove(&id).is_some()),
                _ => {
                    let later = StreamId { time_ms: log.last_id.time_ms + 1, sequence: 0 };
                    let id = if rng.bool() { later } else { log.last_id.next().unwrap() };
                    let name =
                        |rng: &mut Rng| if rng.u8(..4) == 0 { random_text(rng) } else { b"name".to_vec() };
                    let fields: Vec<_> =
                        (0..rng.u8(1..3)).flat_map(|_| [name(rng), random_text(rng)]).collect();
                    log.append(id, fields.iter().map(|field| &**field), &limits);
                    model.insert(id, fields);
                }
            }
            let end = random_id(rng, &log).max(id);
            let expected = model.range(id..=end).map(|(&id, fields)| (id, fields.clone()));
            assert!(log.range(id, end).map(owned).eq(expected.clone()));
            assert!(log.range_reversed(id, end).map(owned).eq(expected.rev()));
            assert_eq!(
                (log.len(), log.first_id()),
                (model.len(), model.keys().next().copied().unwrap_or_default())
            );
        }
        let (mut copy, mut listpack) = (Log::default(), Vec::new());
        for block in log.blocks() {
            block.to_listpack(&mut listpack);
            assert_eq!(listpack.len(), block.listpack_bytes());
            assert!(copy.push_block(Block::from_listpack(block.base(), &listpack).unwrap()));
        }
        assert!(copy.range(StreamId::MIN, StreamId::MAX).map(owned).eq(model));
    });
}
