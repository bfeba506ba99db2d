use std::collections::{BTreeMap, BTreeSet, VecDeque};

use fastrand::Rng;

use super::{for_seeds, random_integer, random_limits, random_text};
use crate::value::rank_tree::RankTree;
use crate::value::{Element, EncodingLimits, End, Hash, List, Set, SortedSet, Value};

fn texts<'a>(elements: impl Iterator<Item = Element<'a>>) -> Vec<Vec<u8>> {
    elements.map(|element| element.to_vec()).collect()
}

#[test]
fn a_hash_is_a_map_that_keeps_insertion_order_while_packed() {
    for_seeds(60, |rng| {
        let (limits, mut hash, mut model) = (random_limits(rng), Hash::default(), Vec::<[Vec<u8>; 2]>::new());
        for _ in 0..120 {
            let (field, value) = (random_text(rng), random_text(rng));
            let position = model.iter().position(|[known, _]| *known == field);
            assert_eq!(hash.get(&field).as_deref(), position.map(|position| &*model[position][1]));
            if rng.u8(..3) == 0 {
                assert_eq!(hash.remove(&field), position.map(|position| model.remove(position)).is_some());
            } else {
                assert_eq!(hash.insert(&field, &value, &limits), position.is_none());
                match position {
                    Some(position) => model[position][1] = value,
                    None => model.push([field, value]),
                }
            }
            let mut pairs: Vec<_> =
                hash.iter().map(|(field, value)| [field.to_vec(), value.to_vec()]).collect();
            if hash.encoding_name() == "hashtable" {
                pairs.sort();
                model.sort();
            }
            assert_eq!((hash.len(), &pairs), (model.len(), &model));
        }
    });
}

#[test]
fn a_set_is_a_set_in_every_encoding() {
    for_seeds(60, |rng| {
        let (limits, mut set, mut model) = (random_limits(rng), Set::default(), BTreeSet::new());
        let integers_until = rng.usize(..60);
        for step in 0..120 {
            let member =
                if step < integers_until { random_integer(rng).to_string().into() } else { random_text(rng) };
            assert_eq!(set.contains(&member), model.contains(&member));
            assert_eq!(set.insert(&member, &limits), model.insert(member));
            if rng.u8(..3) == 0 {
                let member = set.random().unwrap().to_vec();
                assert!(set.remove(&member) && model.remove(&member) && !set.remove(&member));
            }
            assert_eq!((set.len(), &BTreeSet::from_iter(texts(set.iter()))), (model.len(), &model));
        }
    });
}

#[test]
fn encodings_change_at_redis_thresholds() {
    let limits = EncodingLimits::default();
    let name = |prefix: &str, count: usize| {
        let (mut hash, mut set, mut sorted_set) = (Hash::default(), Set::default(), SortedSet::default());
        for text in (0..count).map(|number| format!("{prefix}{number}").into_bytes()) {
            hash.insert(&text, b"", &limits);
            set.insert(&text, &limits);
            sorted_set.insert(&text, 0.0, &limits);
        }
        [Value::from(hash), set.into(), sorted_set.into()].map(|value| value.encoding_name())
    };
    assert_eq!(name("m", 128), ["listpack", "listpack", "listpack"]);
    assert_eq!(name("m", 129), ["listpack", "hashtable", "skiplist"]);
    assert_eq!(name("", 512), ["listpack", "intset", "skiplist"]);
    assert_eq!(name("", 513), ["hashtable", "hashtable", "skiplist"]);
    assert_eq!(name(&"m".repeat(63), 1), ["listpack", "listpack", "listpack"]);
    assert_eq!(name(&"m".repeat(64), 1), ["hashtable", "hashtable", "skiplist"]);
}

fn random_score(rng: &mut Rng) -> f64 {
    match rng.u8(..8) {
        0 => rng.choice([f64::INFINITY, f64::NEG_INFINITY, f64::MAX, 1e19, 2_f64.powi(63), -0.0]).unwrap(),
        1 => rng.f64() - 0.5,
        _ => rng.i8(-2..3).into(),
    }
}

#[test]
fn a_sorted_set_keeps_ranks_and_scores_in_step() {
    for_seeds(40, |rng| {
        let (limits, mut sorted_set, mut scores) =
            (random_limits(rng), SortedSet::default(), BTreeMap::new());
        for _ in 0..200 {
            let (member, score) = (random_text(rng), random_score(rng));
            match rng.u8(..5) {
                0 => assert_eq!(sorted_set.remove(&member), scores.remove(&member)),
                _ => assert_eq!(
                    sorted_set.insert(&member, score, &limits),
                    scores.insert(member.clone(), score)
                ),
            }
            let mut model: Vec<_> = scores.iter().map(|(member, &score)| (member.clone(), score)).collect();
            model.sort_by(|left, right| (left.1, &left.0).partial_cmp(&(right.1, &right.0)).unwrap());
            let rank = model.iter().position(|(known, _)| *known == member);
            assert_eq!(sorted_set.rank(&member), rank.map(|rank| (rank, model[rank].1)));
            if rng.u8(..20) == 0 {
                let start = rng.usize(..=model.len());
                let ranks = start..rng.usize(start..=model.len());
                sorted_set.remove_range(ranks.clone());
                model.drain(ranks).for_each(|(member, _)| _ = scores.remove(&member));
            }
            assert_eq!(
                Vec::from_iter(sorted_set.iter().map(|(member, score)| (member.to_vec(), score))),
                model
            );
        }
    });
}

#[test]
fn a_rank_tree_stays_a_sorted_vector_through_several_levels() {
    for_seeds(2, |rng| {
        let (mut tree, mut model) = (RankTree::default(), Vec::new());
        for insert_percent in [90, 50, 5, 0] {
            for _ in 0..12_000 {
                let number = rng.u16(..);
                let rank = model.partition_point(|&other| other < number);
                assert_eq!(tree.partition_point(|&other| other < number), rank);
                if rng.u8(..100) < insert_percent {
                    tree.insert(rank, number);
                    model.insert(rank, number);
                } else if !model.is_empty() {
                    let rank = rng.choice([0, rank.min(model.len() - 1), model.len() - 1]).unwrap();
                    assert_eq!(tree.remove(rank), model.remove(rank));
                }
            }
            let ranks = model.len() / 7..model.len();
            assert!(tree.range(ranks.clone()).eq(&model[ranks.clone()]));
            assert!(tree.range(ranks.clone()).rev().eq(model[ranks].iter().rev()));
        }
        assert!(model.is_empty());
    });
}

fn change_list(rng: &mut Rng, limits: &EncodingLimits, list: &mut List, model: &mut VecDeque<Vec<u8>>) {
    let end = if rng.bool() { End::Front } else { End::Back };
    let text = if rng.u8(..60) == 0 { vec![b'x'; rng.usize(1000..9000)] } else { random_text(rng) };
    let index = rng.usize(..=model.len());
    match rng.u8(..12) {
        0 if index < model.len() => {
            list.set(index, &text, limits);
            model[index] = text;
        }
        1 | 2 => {
            list.insert(index, &text, limits);
            model.insert(index, text);
        }
        3 => {
            let count = index.min(rng.usize(..8));
            list.discard(end, count);
            model.drain(if end == End::Front { 0..count } else { model.len() - count..model.len() });
        }
        4 | 5 => {
            let (needle, limit) = (model.get(index).cloned().unwrap_or(text), rng.usize(1..4));
            let mut doomed: Vec<_> = (0..model.len()).filter(|&index| model[index] == needle).collect();
            let spared_count = doomed.len().saturating_sub(limit);
            doomed.drain(if end == End::Back {
                0..spared_count
            } else {
                doomed.len() - spared_count..doomed.len()
            });
            assert_eq!(list.remove_equal(&needle, end, limit), doomed.len());
            doomed.into_iter().rev().for_each(|index| _ = model.remove(index));
        }
        _ => {
            list.push(end, &text, limits);
            model.insert(if end == End::Front { 0 } else { model.len() }, text);
        }
    }
}

#[test]
fn a_list_is_a_deque_whatever_its_chunks() {
    for_seeds(30, |rng| {
        let (limits, mut list, mut model) = (random_limits(rng), List::default(), VecDeque::new());
        for _ in 0..400 {
            change_list(rng, &limits, &mut list, &mut model);
            let start = rng.usize(..=model.len());
            assert!(texts(list.iter_from(start)).iter().eq(model.range(start..)));
            assert_eq!(list.peek(End::Back).as_deref(), model.back().map(|text| &**text));
            assert_eq!(list.peek(End::Front).as_deref(), model.front().map(|text| &**text));
            assert!(list.chunks().all(|(count, entries)| count == 1 || (count > 1 && entries.len() < 8192)));
        }
        assert!(texts(list.items().rev().map(Element::from)).iter().eq(model.iter().rev()));
        assert_eq!(list.len(), model.len());
    });
}
