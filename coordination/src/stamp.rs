//! The stamp: a group's data says whose it is, since an address says nothing.
//!
//! It is written through the primary, so it is replicated, saved and restored with the keys. The stored state
//! says what each group's stamp should be, and the dashboard reads and writes it.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use slotway_topology::stamp::{LIBRARY, LIBRARY_HEADER};
use slotway_topology::{Colocation, Group};

use crate::job::JobNote;

const MAGIC: &str = "slotway-stamp";
/// The format that is written, and the newest that can be read.
const FORMAT: u32 = 1;
const LUA_COMMENT: &str = "-- ";

/// All that `recover` needs to know of one group.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Stamp {
    pub cluster_id: String,
    /// The epoch of the latest change to anything here.
    pub epoch: u64,
    /// The leader's term in which that change was made.
    pub issuer: String,
    /// Its id, servers, slots and options.
    pub group: Group,
    pub colocation: Colocation,
    /// An old store would otherwise give the servers an old `maxmemory`, and have them evict.
    pub settings: BTreeMap<String, String>,
    /// The unfinished jobs that may have copies of keys here.
    pub jobs: Vec<JobNote>,
    pub last_job_id: u64,
}

/// What a server has in the stamp's place.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Reading {
    #[default]
    Missing,
    Found(Arc<Stamp>),
    Damaged,
    /// It has this format.
    Newer(u32),
}

impl Stamp {
    /// One line: `slotway-stamp FORMAT SHA256 JSON`.
    pub fn text(&self) -> String {
        let json = serde_json::to_string(self).expect("a stamp has only string keys");
        format!("{MAGIC} {FORMAT} {} {json}", sha256_hex(json.as_bytes()))
    }

    /// A function library with the text in a comment. A library must have a function, so it has one that
    /// answers as if it did not exist.
    pub fn library(&self) -> String {
        format!(
            "{LIBRARY_HEADER}{LUA_COMMENT}{}\nredis.register_function{{function_name = '{LIBRARY}', \
             flags = {{'no-writes'}}, callback = function() return {{err = 'ERR Function not found'}} end}}\n",
            self.text()
        )
    }
}

impl Reading {
    /// Reads what [`Stamp::text`] or [`Stamp::library`] gave.
    pub fn parse(stored: &[u8]) -> Self {
        let Ok(stored) = str::from_utf8(stored) else { return Self::Damaged };
        let text = match stored.strip_prefix(LIBRARY_HEADER) {
            Some(code) => code.lines().next().and_then(|line| line.strip_prefix(LUA_COMMENT)).unwrap_or(""),
            None => stored,
        };
        let mut words = text.splitn(4, ' ');
        let (Some(MAGIC), Some(Ok(format))) = (words.next(), words.next().map(str::parse)) else {
            return Self::Damaged;
        };
        // Before anything else is looked at, since a newer format may have changed all the rest.
        if format > FORMAT {
            return Self::Newer(format);
        }
        let intact = words.next().zip(words.next()).filter(|(sum, json)| *sum == sha256_hex(json.as_bytes()));
        intact
            .and_then(|(_, json)| serde_json::from_str(json).ok())
            .map_or(Self::Damaged, |stamp| Self::Found(Arc::new(stamp)))
    }

    pub fn stamp(&self) -> Option<&Stamp> {
        if let Self::Found(stamp) = self { Some(stamp) } else { None }
    }

    /// Whose data a server with this reading holds, to follow "holds" or "keys of".
    pub fn owner(&self, own_cluster_id: &str) -> String {
        match self {
            Self::Missing => "data without a stamp".into(),
            Self::Damaged => "data whose stamp is damaged".into(),
            Self::Newer(format) => {
                format!("data whose stamp has format {format}, and this Slotway reads up to {FORMAT}")
            }
            Self::Found(stamp) if stamp.cluster_id == own_cluster_id => {
                format!("group {}'s data", stamp.group.name)
            }
            Self::Found(stamp) => {
                format!("the data of group {} of another cluster, {}", stamp.group.name, stamp.cluster_id)
            }
        }
    }
}

fn sha256_hex(bytes: &[u8]) -> String {
    Sha256::digest(bytes).iter().map(|byte| format!("{byte:02x}")).collect()
}

#[cfg(test)]
impl Stamp {
    /// A stamp without rules or jobs.
    pub(crate) fn plain(cluster_id: &str, epoch: u64, group: &Group) -> Self {
        let (issuer, colocation, settings, jobs, last_job_id) = Default::default();
        Self {
            cluster_id: cluster_id.into(),
            epoch,
            issuer,
            group: group.clone(),
            colocation,
            settings,
            jobs,
            last_job_id,
        }
    }
}

#[cfg(test)]
mod tests {
    use slotway_topology::{Rule, Scope};

    use super::*;

    fn awkward() -> Stamp {
        let rule = Rule { scope: Scope::Prefix(b"a b\n]]\r\xff"[..].into()), slot: 7 };
        let colocation = Colocation::try_from(vec![rule]).unwrap();
        Stamp { colocation, ..Stamp::plain("c", 9, &Group::new(1, "g".into(), "h:1".into())) }
    }

    #[test]
    fn both_forms_give_the_stamp_back() {
        for stored in [awkward().text(), awkward().library()] {
            assert_eq!(Reading::parse(stored.as_bytes()).stamp(), Some(&awkward()));
        }
        assert!(!awkward().text().contains(['\r', '\n']));
    }

    #[test]
    fn no_truncated_or_changed_stamp_is_believed() {
        let text = awkward().text().into_bytes();
        for position in 0..text.len() {
            let mut changed = text.clone();
            changed[position] ^= 2;
            assert_eq!(Reading::parse(&changed).stamp(), None, "byte {position}");
            assert_eq!(Reading::parse(&text[..position]), Reading::Damaged, "length {position}");
        }
        assert_eq!(Reading::parse(b"slotway-stamp 2 anything"), Reading::Newer(2));
    }
}
