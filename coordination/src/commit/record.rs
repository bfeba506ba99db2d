//! What a transaction stores on a group while it runs.

use std::fmt;

use slotway_protocol::slot::SLOT_COUNT;
use slotway_protocol::{ReplyScanner, encode, reply};

use crate::proxy::Slots;

/// The hash that holds a group's records, by [`Id`]. It is in [`RECORDS_DATABASE`], and absent when there are none.
pub const RECORDS_KEY: &[u8] = b"__slotway__:transactions";
pub const RECORDS_DATABASE: u8 = 0;

const FORMAT: i64 = 1;

/// Names a transaction.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Id {
    pub proxy_id: String,
    /// The epoch at which that proxy joined.
    pub since: u64,
    /// The time of its lock's ticket.
    pub time: u64,
}

/// One request of a transaction.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Call {
    pub database: u8,
    pub request: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    /// The group whose record says how far the transaction is committed.
    pub home: u16,
    /// Counts from 1. On the home group it is the latest step that is committed.
    pub step: u32,
    /// The id of the user whose rules its scripts run under.
    pub user_id: u64,
    /// The transaction's slots on this group.
    pub slots: Slots,
    /// What this group runs once the step is committed. Running it empties this.
    pub part: Vec<Call>,
    /// On the home group: the others that have had a record.
    pub groups: Vec<u16>,
    /// On the home group: the client's commands that have yet to be made into steps.
    pub rest: Vec<Call>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unreadable {
    #[error("a transaction's record has format {0}, which a newer Slotway wrote. Upgrade this one")]
    Newer(i64),
    #[error("a transaction's record is damaged")]
    Damaged,
}

impl fmt::Display for Id {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}:{}:{}", self.proxy_id, self.since, self.time)
    }
}

impl Id {
    pub fn parse(field: &[u8]) -> Option<Self> {
        let mut parts = str::from_utf8(field).ok()?.splitn(3, ':');
        let proxy_id = parts.next()?.to_owned();
        Some(Self { proxy_id, since: parts.next()?.parse().ok()?, time: parts.next()?.parse().ok()? })
    }
}

impl Record {
    /// The slots that nobody may use while the record is on `group`, unless its transaction's proxy is a member.
    pub fn unfinished_slots(&self, group: u16) -> Slots {
        if group == self.home && self.rest.is_empty() { Slots::Only(Vec::new()) } else { self.slots.clone() }
    }

    /// A RESP array of the format's version and then the fields in order. A null stands for all slots.
    pub fn encode(&self) -> Vec<u8> {
        let numbers = |out: &mut Vec<u8>, numbers: &[u16]| {
            encode::array(out, numbers.len());
            numbers.iter().for_each(|&number| encode::integer(out, number.into()));
        };
        let calls = |out: &mut Vec<u8>, calls: &[Call]| {
            encode::array(out, 2 * calls.len());
            for call in calls {
                encode::integer(out, call.database.into());
                encode::bulk(out, &call.request);
            }
        };
        let mut out = Vec::with_capacity(128);
        encode::array(&mut out, 8);
        for number in [FORMAT, self.home.into(), self.step.into(), self.user_id.cast_signed()] {
            encode::integer(&mut out, number);
        }
        match &self.slots {
            Slots::Only(slots) => numbers(&mut out, slots),
            Slots::All => out.extend_from_slice(b"*-1\r\n"),
        }
        calls(&mut out, &self.part);
        numbers(&mut out, &self.groups);
        calls(&mut out, &self.rest);
        out
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, Unreadable> {
        let is_whole = ReplyScanner::default().scan(bytes) == Ok(Some(bytes.len()));
        let mut fields = is_whole.then(|| reply::elements(bytes)).flatten().ok_or(Unreadable::Damaged)?;
        match fields.next().and_then(reply::integer) {
            Some(FORMAT) => Self::from_fields(fields).ok_or(Unreadable::Damaged),
            Some(format) if format > FORMAT => Err(Unreadable::Newer(format)),
            _ => Err(Unreadable::Damaged),
        }
    }

    fn from_fields<'a>(mut fields: impl Iterator<Item = &'a [u8]>) -> Option<Self> {
        fn number<T: TryFrom<i64>>(field: &[u8]) -> Option<T> {
            reply::integer(field)?.try_into().ok()
        }
        let numbers = |field| reply::elements(field)?.map(number).collect::<Option<Vec<u16>>>();
        let calls = |field| {
            let elements = Vec::from_iter(reply::elements(field)?);
            let call = |pair: &[&[u8]]| {
                Some(Call { database: number(pair[0])?, request: reply::string(pair.get(1)?)?.to_vec() })
            };
            elements.chunks(2).map(call).collect::<Option<Vec<_>>>()
        };
        Some(Self {
            home: number(fields.next()?)?,
            step: number(fields.next()?)?,
            user_id: number::<i64>(fields.next()?)?.cast_unsigned(),
            slots: match fields.next()? {
                all if reply::is_null(all) => Slots::All,
                listed => Slots::Only(
                    numbers(listed).filter(|slots| slots.iter().all(|&it| usize::from(it) < SLOT_COUNT))?,
                ),
            },
            part: calls(fields.next()?)?,
            groups: numbers(fields.next()?)?,
            rest: calls(fields.next()?)?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// As format 1 was first written. It must stay readable.
    const FORMAT_1: &[u8] = b"*8\r\n:1\r\n:2\r\n:3\r\n:4\r\n*2\r\n:5\r\n:16383\r\n\
        *2\r\n:0\r\n$14\r\n*1\r\n$4\r\nPING\r\n\r\n*1\r\n:7\r\n*2\r\n:15\r\n$1\r\n\xff\r\n";

    #[test]
    fn the_first_format_is_read_and_written() {
        let record = Record {
            home: 2,
            step: 3,
            user_id: 4,
            slots: Slots::Only(vec![5, 16383]),
            part: vec![Call { database: 0, request: b"*1\r\n$4\r\nPING\r\n".into() }],
            groups: vec![7],
            rest: vec![Call { database: 15, request: vec![0xff] }],
        };
        assert_eq!(Record::decode(FORMAT_1), Ok(record.clone()));
        assert_eq!(record.encode(), FORMAT_1);
        let everywhere = Record { slots: Slots::All, user_id: u64::MAX, ..record };
        assert_eq!(Record::decode(&everywhere.encode()), Ok(everywhere));
    }

    #[test]
    fn a_newer_or_damaged_record_is_refused() {
        assert_eq!(Record::decode(b"*1\r\n:2\r\n"), Err(Unreadable::Newer(2)));
        for length in 0..FORMAT_1.len() {
            assert_eq!(Record::decode(&FORMAT_1[..length]), Err(Unreadable::Damaged));
        }
        let beyond =
            String::from_utf8_lossy(&FORMAT_1[..FORMAT_1.len() - 3]).replace("16383", "16384") + "x\r\n";
        assert_eq!(Record::decode(beyond.as_bytes()), Err(Unreadable::Damaged));
    }
}
