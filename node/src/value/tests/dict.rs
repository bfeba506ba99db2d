use std::collections::{HashMap, HashSet};

use super::for_seeds;
use crate::value::Dict;

fn key(number: usize) -> Vec<u8> {
    format!("key:{number}").into()
}

fn filled(count: usize) -> Dict<usize> {
    let mut dict = Dict::new();
    (0..count).for_each(|number| _ = dict.insert(&key(number), number));
    dict
}

#[test]
fn behaves_as_a_map_while_it_grows_and_shrinks() {
    for_seeds(2, |rng| {
        let (mut dict, mut model) = (Dict::new(), HashMap::new());
        for insert_percent in [90, 2, 60] {
            for step in 0..20_000 {
                let key = key(rng.usize(..6000));
                if rng.u8(..100) < insert_percent {
                    assert_eq!(dict.insert(&key, step), model.insert(key, step));
                } else {
                    assert_eq!(dict.get(&key), model.get(&key));
                    assert_eq!(dict.remove(&key), model.remove(&key));
                }
            }
            assert_eq!(dict.len(), model.len());
            assert_eq!(
                dict.iter().map(|(key, &value)| (key.to_vec(), value)).collect::<HashMap<_, _>>(),
                model
            );
        }
    });
}

#[test]
fn gives_its_buckets_back_when_emptied() {
    let mut dict = filled(10_000);
    (1..10_000).for_each(|number| _ = dict.remove(&key(number)));
    assert!(dict.table_bytes() < 100);
    dict.remove(&key(0));
    assert_eq!((dict.table_bytes(), dict.random(), dict.scan(5, |_, _| unreachable!())), (0, None, 0));
}

#[test]
fn a_scan_of_a_still_table_visits_each_entry_once() {
    for count in (1..70).chain([4095, 4096, 4097, 5000]) {
        let (dict, mut seen) = (filled(count), Vec::new());
        let mut cursor = dict.scan(0, |_, &number| seen.push(number));
        while cursor != 0 {
            assert!(cursor < 2 * count as u64);
            cursor = dict.scan(cursor, |_, &number| seen.push(number));
        }
        seen.sort_unstable();
        assert_eq!(seen, Vec::from_iter(0..count));
    }
}

#[test]
fn a_scan_misses_nothing_that_stays_however_the_table_is_resized() {
    for_seeds(20, |rng| {
        let lasting = rng.usize(1..40);
        let (mut dict, mut seen, mut cursor) = (filled(lasting), HashSet::new(), 0);
        loop {
            if rng.u8(..8) == 0 {
                let length = lasting + rng.usize(..1 << rng.clone().u8(..10));
                (dict.len()..length).for_each(|number| _ = dict.insert(&key(number), number));
                (length..dict.len()).for_each(|number| _ = dict.remove(&key(number)));
            }
            cursor = dict.scan(cursor, |_, &number| _ = seen.insert(number));
            if cursor == 0 {
                break;
            }
        }
        assert!((0..lasting).all(|number| seen.contains(&number)));
    });
}

#[test]
fn sampling_is_fair() {
    let (dict, mut draws) = (filled(100), [0; 100]);
    (0..50_000).for_each(|_| draws[*dict.random().unwrap().1] += 1);
    // The mean is 500. Drawing a bucket and then an entry in it would give about 800 alone and 400 in pairs.
    let near_mean_count = draws.iter().filter(|count| (430..630).contains(*count)).count();
    assert!(near_mean_count > 60 && !draws.contains(&0), "{draws:?}");
}
