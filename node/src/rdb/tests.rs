use fastrand::Rng;
use slotway_rdb::{Cause, Error, Sink, kind, prefix};

use super::*;
use crate::value::stream::{Group, StreamId};
use crate::value::tests::{for_seeds, random_limits, random_text};
use crate::value::{Blob, EncodingLimits, End, Hash, List, Set, SortedSet, Stream, Value};

fn random_stream(rng: &mut Rng, texts: &[Vec<u8>], limits: &EncodingLimits) -> Stream {
    let (mut stream, mut group) = (Stream::default(), Group::new(StreamId::MAX, rng.bool().then_some(7)));
    for (index, text) in texts.iter().enumerate() {
        let id = StreamId { time_ms: 1 + index as u64 * 1000, sequence: rng.u64(..) };
        stream.log.append(id, [if rng.bool() { &b"name"[..] } else { text }, text].into_iter(), limits);
        group.add_consumer(text, rng.i64(0..));
        group.deliver(id, text, rng.i64(0..), rng.u64(..));
        if rng.u8(..4) == 0 {
            stream.log.delete(id);
        }
    }
    stream.groups.insert(Blob::from(&b"group"[..]), group);
    stream
}

fn random_value(rng: &mut Rng, length: usize, limits: &EncodingLimits) -> Value {
    let texts: Vec<_> = (0..length)
        .map(|index| if index < 50 { random_text(rng) } else { index.to_string().into() })
        .collect();
    fn filled<T: Default + Into<Value>>(texts: &[Vec<u8>], mut add: impl FnMut(&mut T, &[u8])) -> Value {
        let mut collection = T::default();
        texts.iter().for_each(|text| add(&mut collection, text));
        collection.into()
    }
    match rng.u8(..6) {
        0 => Blob::from(texts.concat()).into(),
        1 => filled(&texts, |list: &mut List, text| list.push(End::Front, text, limits)),
        2 => filled(&texts, |hash: &mut Hash, text| _ = hash.insert(text, &random_text(rng), limits)),
        3 => filled(&texts, |set: &mut Set, text| _ = set.insert(text, limits)),
        4 => {
            filled(&texts, |sorted_set: &mut SortedSet, text| _ = sorted_set.insert(text, rng.f64(), limits))
        }
        _ => random_stream(rng, &texts, limits).into(),
    }
}

/// Everything about a value that a snapshot keeps, whatever its encoding.
fn describe(value: &Value) -> Vec<String> {
    let mut lines: Vec<_> = match value {
        Value::String(string) => vec![format!("{string:?}")],
        Value::List(list) => list.iter_from(0).enumerate().map(|pair| format!("{pair:?}")).collect(),
        Value::Hash(hash) => hash.iter().map(|pair| format!("{pair:?}")).collect(),
        Value::Set(set) => set.iter().map(|member| format!("{member:?}")).collect(),
        Value::SortedSet(sorted_set) => {
            sorted_set.iter().enumerate().map(|pair| format!("{pair:?}")).collect()
        }
        Value::Stream(stream) => describe_stream(stream),
    };
    lines.sort();
    lines
}

fn describe_stream(Stream { log, groups }: &Stream) -> Vec<String> {
    let entries = log.range_reversed(StreamId::MIN, StreamId::MAX);
    let mut lines: Vec<_> =
        entries.map(|entry| format!("{} {:?}", entry.id, Vec::from_iter(entry.fields()))).collect();
    lines.push(format!(
        "{:?}",
        (log.len(), log.first_id(), log.last_id, log.max_deleted_id, log.entries_added)
    ));
    for (name, group) in groups {
        lines.push(format!("{:?}", (name, group.last_id, group.entries_read)));
        lines.extend(
            group.pending().iter().map(|(id, it)| format!("{:?}", (id, &it.consumer, it.time_ms, it.count))),
        );
        lines.extend(
            group.consumers().iter().map(|(name, it)| format!("{:?}", (name, it.seen_at_ms, it.pending()))),
        );
    }
    lines
}

fn read_all(mut file: &[u8]) -> Result<(Vec<Record>, &[u8]), Error> {
    let mut reader = Reader::new(&mut file, EncodingLimits::default())?;
    let records = std::iter::from_fn(|| reader.next_record().transpose()).collect::<Result<_, _>>()?;
    Ok((records, file))
}

fn failure(file: &[u8]) -> String {
    read_all(file).err().expect("the file is damaged").to_string()
}

const METADATA: KeyMetadata =
    KeyMetadata { expires_at_ms: Some(1_800_000_000_000), idle_seconds: Some(70), frequency: Some(9) };

fn file_of(value: &Value) -> Vec<u8> {
    let mut writer = Writer::new(Vec::new()).unwrap();
    writer.aux("repl-offset", "-70000").unwrap();
    writer.function(b"#!lua name=library").unwrap();
    writer.select_database(300, 1, 1).unwrap();
    writer.entry(b"key", value, &METADATA).unwrap();
    writer.finish().unwrap()
}

/// Gives `content` a valid footer, so that it reaches the decoder.
fn sealed(content: &[u8], version: u16) -> Vec<u8> {
    slotway_rdb::payload::seal(content.to_vec(), Version(version))
}

#[test]
fn every_value_comes_back_from_a_payload_under_other_limits() {
    for_seeds(150, |rng| {
        let (length, limits) = (rng.choice([1, 3, 20, 20, 60, 60, 1500]).unwrap(), random_limits(rng));
        let value = random_value(rng, length, &limits);
        assert_eq!(describe(&restore(&dump(&value), &random_limits(rng)).unwrap()), describe(&value));
    });
}

#[test]
fn a_file_gives_its_records_and_leaves_what_follows_it() {
    let written = Value::from(Blob::from(Vec::from_iter((0..200_000).map(|_| fastrand::u8(..)))));
    let file = [file_of(&written), b"*1\r\n".to_vec()].concat();
    let (records, rest) = read_all(&file).unwrap();
    let [
        Record::Aux { name, value: offset },
        Record::Function(code),
        Record::Key { database, key, value, metadata },
    ] = &records[..]
    else {
        panic!("other records than were written");
    };
    assert_eq!(
        [&name[..], offset, code, key, rest],
        [&b"repl-offset"[..], b"-70000", b"#!lua name=library", b"key", b"*1\r\n"]
    );
    assert_eq!((*database, *metadata, describe(value)), (300, METADATA, describe(&written)));
}

#[test]
fn every_cut_is_a_truncation_and_every_flipped_bit_is_noticed() {
    for_seeds(12, |rng| {
        let file = file_of(&random_value(rng, 4, &EncodingLimits::default()));
        for offset in 0..file.len() {
            assert!(read_all(&file[..offset]).is_err_and(|error| matches!(error.cause, Cause::Truncated)));
            let mut damaged = file.clone();
            damaged[offset] ^= 1 << rng.u8(..8);
            // A version below 5 has no checksum, so its digits are the one place that can go unnoticed.
            assert!(read_all(&damaged).is_err() || (5..9).contains(&offset), "offset {offset}");
        }
    });
}

#[test]
fn errors_name_the_cause_and_the_place() {
    assert_eq!(failure(b"*1\r\n$4\r\nPING"), "no RDB signature at byte 0");
    assert_eq!(
        failure(b"REDIS0015"),
        "RDB version 15, which is neither one of Redis up to 8.8 nor that of Valkey 9, at byte 5"
    );
    assert_eq!(failure(b"VALKEY080\xfe\x00\x18"), "value type 24, which Slotway does not know, at byte 11");
    assert_eq!(
        failure(b"REDIS0011\x07\x01k"),
        "data of a module, which only a server with that module can load, at byte 9, in the key \"k\""
    );
    assert_eq!(
        failure(b"REDIS0011\x02\x01k\x02\x01a\x01a"),
        "a repeated field or member at byte 17, in the key \"k\""
    );
    assert!(failure(b"REDIS0011\xff12345678").starts_with("wrong checksum (3837363534333231 stored"));
    assert!(read_all(b"REDIS0011\xff\0\0\0\0\0\0\0\0").is_ok());
}

#[test]
fn a_length_that_is_only_claimed_allocates_nothing() {
    let huge = b"\x81\x7f\xff\xff\xff\xff\xff\xff\xff";
    let starts =
        (0..=kind::STREAM_5).map(|kind| vec![kind]).chain([vec![kind::STRING, prefix::COMPRESSED, 0]]);
    for start in starts {
        let payload = sealed(&[&start[..], huge].concat(), 11);
        assert_eq!(restore(&payload, &EncodingLimits::default()).err(), Some(PayloadError::Content));
    }
}

#[test]
fn a_mangled_payload_is_refused_or_gives_a_sound_value() {
    for_seeds(150, |rng| {
        let limits = random_limits(rng);
        let (value, mut sink) = (random_value(rng, 4, &limits), Sink::new(Vec::new()));
        sink.set_compression(rng.bool());
        sink.byte(encode::kind_of(&value));
        encode::value(&mut sink, &value).unwrap();
        let content = sink.finish().unwrap();
        for _ in 0..100 {
            let mut mangled = content[..content.len() - 8].to_vec();
            let offset = rng.usize(..mangled.len());
            mangled[offset] = if rng.bool() { rng.u8(..) } else { mangled[offset] ^ 1 << rng.u8(..3) };
            if let Ok(value) = restore(&sealed(&mangled, 11), &limits) {
                assert_eq!(describe(&restore(&dump(&value), &limits).unwrap()), describe(&value));
            }
        }
    });
}

#[test]
fn a_payload_needs_its_checksum_and_a_known_version() {
    let outcome = |payload: &[u8]| restore(payload, &EncodingLimits::default()).err();
    let good = sealed(b"\x00\x01v", 11);
    assert_eq!((outcome(&good), is_newer_than_written(&good)), (None, true));
    for bad in [&sealed(b"\x00\x01v", 15), &good[2..], &good[..9], b""] {
        assert_eq!(outcome(bad), Some(PayloadError::Footer));
    }
    assert_eq!(outcome(&sealed(&[kind::SET, 0], 11)), Some(PayloadError::Content));
}

#[test]
fn function_libraries_pass_through() {
    let libraries = vec![b"first".to_vec(), b"second ".repeat(40)];
    assert_eq!(restore_functions(&dump_functions(&libraries)), Ok(libraries));
    assert_eq!(restore_functions(&dump(&Blob::from(1).into())), Err(PayloadError::Content));
}

#[test]
fn a_zipmap_is_a_hash() {
    let zipmap = b"\x02\x01a\x02\x01xy?\xfe\x01\x00\x00\x00b\x00\x00\xff";
    let payload = sealed(&[&[kind::HASH_ZIPMAP, zipmap.len() as u8], &zipmap[..]].concat(), 2);
    assert_eq!(
        describe(&restore(&payload, &EncodingLimits::default()).unwrap()),
        [r#"("a", "xy")"#, r#"("b", "")"#]
    );
}
