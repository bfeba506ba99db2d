//! Copying short strings, which most keys are, with the least work for both servers.
//!
//! One GETRANGE reads such a key and shows that it is short, where any other takes three commands. One MSET writes
//! hundreds, with no payload to compress and check.

use std::collections::BTreeMap;

use slotway_protocol::reply;

use super::{Mirror, Mode};
use crate::drivers::jobs::error::Outcome;
use crate::drivers::jobs::selection::Placement;
use crate::drivers::jobs::target::Batch;
use crate::drivers::jobs::writer::Policy;

const MAX_BYTES: usize = 2048;
/// What a server takes for a key besides its name and its value, and before its allocator rounds up.
const KEY_OVERHEAD_BYTES: usize = 64;
/// Fewer keys than this say too little about the next, and are not worth a round trip of their own.
const MIN_STEP_KEYS: usize = 32;

type Placed<'a> = (&'a [u8], Placement);

/// Whether a key that takes `bytes` of memory, and whose DUMP gave `dumped`, could have been copied here.
pub(super) fn is_short(bytes: u64, dumped: &[u8]) -> bool {
    bytes <= MAX_BYTES as u64 && reply::string(dumped).is_some_and(|payload| payload.first() == Some(&0))
}

impl Mirror<'_> {
    /// Copies the short strings of a step if the step before had mostly such, and returns the keys that are left.
    pub(super) async fn copy_short_strings<'k>(
        &mut self,
        database: u8,
        step: &[Placed<'k>],
        step_bytes: u64,
        mode: Mode,
    ) -> Outcome<Vec<Placed<'k>>> {
        if step.len() < MIN_STEP_KEYS || self.attempt.writer.policy != Policy::Overwrite {
            return Ok(step.to_vec());
        }
        let (strings, keys) = std::mem::replace(&mut self.short_strings, (0, step.len()));
        if strings * 2 <= keys || step_bytes < (step.len() * MAX_BYTES) as u64 {
            return Ok(step.to_vec());
        }
        let (wire, last) = (&mut self.source.wire, MAX_BYTES.to_string());
        step.iter().for_each(|(name, _)| wire.push(&[b"GETRANGE", name, b"0", last.as_bytes()]));
        wire.push(&[b"INFO", b"keyspace"]);
        let (mut found, mut left) = (Vec::with_capacity(step.len()), Vec::new());
        for &key in step {
            // A key that is missing reads as empty.
            match wire
                .key_reply()
                .await?
                .filter(|it| reply::string(it).is_some_and(|it| (1..=MAX_BYTES).contains(&it.len())))
            {
                Some(answer) if !self.backlog.lock().is_large(database, key.0) => found.push((key, answer)),
                _ => left.push(key),
            }
        }
        // A key that changes between the reading of its value and of its deadline is in the feed.
        let keyspace = wire.info_reply().await?;
        let deadlines = match keyspace
            .field(&format!("db{database}"))
            .is_some_and(|it| it.contains(",expires=0,"))
        {
            true => vec![Some(0); found.len()],
            false => self.source.deadlines(&Vec::from_iter(found.iter().map(|((name, _), _)| *name))).await?,
        };
        let (now_ms, mut count, mut total_bytes) = (self.now_ms(), 0, 0);
        let mut expiries = self.expiries.as_mut().filter(|_| !matches!(mode, Mode::Frozen { .. }));
        let mut batches = BTreeMap::<u16, (Batch, Vec<&[u8]>)>::new();
        for (((name, placement), answer), deadline) in found.iter().zip(deadlines) {
            let (batch, pairs) = batches.entry(placement.group).or_default();
            let value = reply::string(answer).unwrap_or_default();
            match deadline {
                Some(0) => pairs.extend([name, value]),
                Some(at) if expiries.as_mut().is_none_or(|it| it.admit(database, name, at, now_ms)) => {
                    batch.command(&[b"SET", name, value, b"PXAT", itoa::Buffer::new().format(at).as_bytes()])
                }
                _ => batch.delete(name),
            }
            let bytes = (name.len() + value.len() + KEY_OVERHEAD_BYTES) as u64;
            batch.added_bytes += bytes + bytes / 4;
            (count, total_bytes) = (count + 1, total_bytes + bytes);
            if mode != Mode::Scan {
                self.round.costs.add_copied(placement.slot, bytes);
            }
        }
        for (group, (mut batch, pairs)) in batches {
            batch.commands(&[b"MSET"], &pairs);
            self.targets.get(group).await?.send(database, batch).await?;
        }
        self.short_strings.0 = count;
        self.account(count, total_bytes, mode).await;
        Ok(left)
    }
}
