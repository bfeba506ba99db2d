//! What the proxy, the dashboard and `advise` read apart from RESP. Each says whether its input was accepted.

use sha2::{Digest, Sha256};
use slotway_coordination::commit::Record;
use slotway_coordination::stamp::Reading;
use slotway_rdb::{Version, convert, payload};
use slotway_script::reach::{Reach, analyse};

use crate::however_cut;
use crate::monitor_log::{Line, LogReader};

/// The RDB versions of Redis 6.2, 7.0, 7.2, 7.4 and 8.8, and of Valkey 9.
const VERSIONS: [u16; 6] = [9, 10, 11, 12, 14, 80];

pub(super) fn monitor_log(log: &[u8]) -> bool {
    let (_, complaint) = however_cut(log, |step_bytes| {
        let (mut reader, mut lines) = (LogReader::default(), Vec::new());
        let mut visit = |Line { seconds, database, client, request }: Line<'_>| {
            lines.push((seconds.to_bits(), database, client.to_owned(), request.bytes().to_vec()));
        };
        log.chunks(step_bytes).for_each(|piece| reader.read(piece, &mut visit));
        let complaint = reader.finish(&mut visit);
        (lines, complaint)
    });
    complaint.is_none()
}

pub(super) fn script(source: &[u8]) -> bool {
    let analysis = analyse(source);
    if analysis.reach == Reach::Built {
        let lines = |text: &[u8]| text.iter().filter(|byte| **byte == b'\n').count();
        assert!(lines(&analysis.guarded(source, &[(b"job:", 7)])) >= lines(source), "the guard lost a line");
    }
    analysis.reach != Reach::Anywhere
}

/// The first byte chooses the payload's version, and the rest is given a valid footer.
pub(super) fn converted_payload(input: &[u8]) -> bool {
    let Some((choice, content)) = input.split_first() else { return false };
    let sealed = payload::seal(content.to_vec(), Version(VERSIONS[usize::from(*choice) % VERSIONS.len()]));
    let is_converted = |target: u16| {
        let Ok(converted) = convert(&sealed, Version(target)) else { return false };
        let (_, version) = payload::open(&converted).expect("what was converted has a wrong checksum");
        assert!(Version(target).reads(version), "{target} does not read what was converted for it");
        true
    };
    VERSIONS.map(is_converted).iter().all(|is_converted| *is_converted)
}

pub(super) fn transaction_record(bytes: &[u8]) -> bool {
    let Ok(record) = Record::decode(bytes) else { return false };
    let encoded = record.encode();
    assert_eq!(Record::decode(&encoded).ok().map(|again| again.encode()), Some(encoded));
    true
}

/// `json` is also tried under its right checksum, as anyone who can write to a server can do.
pub(super) fn stamp(json: &[u8]) -> bool {
    let checksum = String::from_iter(Sha256::digest(json).iter().map(|byte| format!("{byte:02x}")));
    let sealed = [format!("slotway-stamp 1 {checksum} ").as_bytes(), json].concat();
    let is_found = |stored| {
        Reading::parse(stored).stamp().map(|stamp| stamp.text()).inspect(|text| {
            assert!(Reading::parse(text.as_bytes()).stamp().is_some(), "a stamp was written unreadably");
        })
    };
    is_found(json).or(is_found(&sealed)).is_some()
}
