//! A key's value as DUMP gives it, on its way to another group.

use futures_util::future::try_join_all;
use slotway_protocol::key_size::{KeySizes, Question};
use slotway_protocol::reply;
use slotway_rdb::{convert, kind, payload};

use super::calls::scratch_key;
use crate::base::effect::Effect;
use crate::base::fault::{Fault, Reply, checked, request};
use crate::base::threads::compute;
use crate::base::version::Version;
use crate::process::now_unix_ms;
use crate::session::Pass;

/// DUMP stops its server while it runs, so larger keys are not carried between groups.
const MAX_KEY_BYTES: u64 = 256 << 20;
/// A key that has less time to live might expire before a recovery has carried it.
const SHORT_LIFE_MS: i64 = 3600 * 1000;

pub struct Payload {
    bytes: Vec<u8>,
    /// RESTORE's argument: zero for a key that does not expire.
    expiry_ms: i64,
    absolute: bool,
}

/// The two requests that read a key with its TTL.
pub struct Reading {
    pub requests: [Vec<u8>; 2],
    /// A moment does not drift on the way, but Redis 6.2 can only tell the time that is left.
    absolute: bool,
}

/// Refuses `keys` if one is too large to carry, and returns whether any exists. An estimate could be wrong by any
/// factor, so it will not do here.
pub async fn check_sizes(pass: &Pass<'_>, keys: &[(u16, &[u8])]) -> Result<bool, Fault> {
    let sizes = measure(pass, keys).await?;
    let Some(position) = sizes.iter().position(|&size| size > Some(MAX_KEY_BYTES)) else {
        return Ok(sizes.iter().any(Option::is_some));
    };
    let remedy = "' takes more than the 256mb that a command may carry between groups. Give its keys the same {hash tag}";
    Err(Fault::quoting("ERR the key '", keys[position].1, remedy))
}

async fn measure(pass: &Pass<'_>, keys: &[(u16, &[u8])]) -> Result<Vec<Option<u64>>, Fault> {
    let mut sizes = KeySizes::new(keys.len(), MAX_KEY_BYTES);
    while let Some(round) = sizes.next_round() {
        let ask = async |question: &Question| {
            let (group, key) = keys[question.key];
            checked(
                pass.call(
                    group,
                    &request!("MEMORY", "USAGE", key, "SAMPLES", question.samples()),
                    Effect::SlowRead,
                )
                .await?,
            )
        };
        for (&question, answer) in round.iter().zip(try_join_all(round.iter().map(ask)).await?) {
            sizes.answer(question, reply::integer(&answer));
        }
    }
    Ok(sizes.finish())
}

impl Reading {
    pub fn new(pass: &Pass<'_>, group: u16, key: &[u8]) -> Self {
        let absolute = pass.groups.backends.version(group).is_some_and(|version| version >= Version::REDIS_7);
        Self {
            requests: [request!("DUMP", key), request!(if absolute { "PEXPIRETIME" } else { "PTTL" }, key)],
            absolute,
        }
    }

    /// `None` if there was no such key.
    pub fn payload(&self, replies: &[Reply]) -> Result<Option<Payload>, Fault> {
        let expiry = reply::integer(&replies[1]).ok_or_else(Fault::unexpected_reply)?;
        // To RESTORE, zero means for ever, so a key in its last millisecond is given one more.
        let expiry_ms = if expiry < 0 { 0 } else { expiry.max(1) };
        Ok(Payload::lasting(&replies[0])?.map(|payload| Payload {
            expiry_ms,
            absolute: self.absolute,
            ..payload
        }))
    }
}

impl Payload {
    /// From the reply to DUMP, with no TTL. `None` if there was no such key.
    pub fn lasting(dump: &[u8]) -> Result<Option<Self>, Fault> {
        if reply::is_error(dump) {
            return Err(Fault::from_reply(dump));
        }
        Ok(reply::string(dump).map(|bytes| Self { bytes: bytes.to_vec(), expiry_ms: 0, absolute: false }))
    }

    pub fn restore(&self, key: &[u8]) -> Vec<u8> {
        let expiry = self.expiry_ms.to_string();
        if self.absolute {
            request!("RESTORE", key, expiry, self.bytes, "REPLACE", "ABSTTL")
        } else {
            request!("RESTORE", key, expiry, self.bytes, "REPLACE")
        }
    }

    /// The requests that put it in place of `key` by way of `scratch`, which gives the key Redis's own event.
    pub fn rename_to(mut self, key: &[u8], scratch: &[u8]) -> Vec<Vec<u8>> {
        // RESTORE makes nothing of a key that has expired on the way, and the old value would stay.
        let is_short_lived =
            self.absolute && (1..now_unix_ms() as i64 + SHORT_LIFE_MS).contains(&self.expiry_ms);
        let expiry_ms = is_short_lived.then(|| std::mem::take(&mut self.expiry_ms));
        let expire = expiry_ms.map(|expiry_ms| request!("PEXPIREAT", key, expiry_ms.to_string()));
        [self.restore(scratch), request!("RENAME", scratch, key)].into_iter().chain(expire).collect()
    }

    /// Makes sure that `group` can read it, since a transaction goes on after a failed RESTORE. A format that the group
    /// takes as it is has to be tried only once.
    pub async fn make_readable(&mut self, pass: &Pass<'_>, group: u16) -> Result<(), Fault> {
        let known = &pass.groups.backends.known_formats;
        for is_converted in [false, true] {
            let (format, scratch) = ((group, self.format()), scratch_key(0));
            if known.borrow().contains(&format) {
                break;
            }
            let replies =
                pass.try_out(group, vec![self.restore(&scratch), request!("UNLINK", scratch)]).await?;
            if !is_converted && replies[0].starts_with(b"-ERR ") {
                self.convert_for(pass, group).await?;
                continue;
            }
            check_restored(&replies[0])?;
            // The node takes some values of a newer format, and not others.
            if reply::integer(&replies[1]) == Some(1) && format.1[0] <= kind::STREAM_3 {
                known.borrow_mut().insert(format);
            }
            break;
        }
        Ok(())
    }

    /// Rewrites it for the version that `group` writes.
    async fn convert_for(&mut self, pass: &Pass<'_>, group: u16) -> Result<(), Fault> {
        let sample = pass.groups.send_to(group, &request!("FUNCTION", "DUMP")).await?;
        // Only Redis 6.2 has no functions.
        let version =
            reply::string(&sample).and_then(payload::version).unwrap_or(slotway_rdb::Version::REDIS_6);
        let (length, bytes) = (self.bytes.len(), std::mem::take(&mut self.bytes));
        let converted = compute(length, move || convert(&bytes, version).map(Vec::from)).await;
        self.bytes = converted.map_err(|error| {
            Fault::new(format!("ERR a key cannot be carried between groups: it has {error}"))
        })?;
        Ok(())
    }

    /// The value's type and the format's version, on which it depends whether a server can read it.
    fn format(&self) -> [u8; 3] {
        match self.bytes[..] {
            [kind, .., low, high, _, _, _, _, _, _, _, _] => [kind, low, high],
            _ => [0; 3],
        }
    }
}

/// Passes on a failed RESTORE's error, saying what was being done.
pub fn check_restored(reply: &[u8]) -> Result<(), Fault> {
    match reply {
        _ if !reply::is_error(reply) => Ok(()),
        _ if !reply.starts_with(b"-ERR ") => Err(Fault::from_reply(reply)),
        _ => Err(Fault::new(format!(
            "ERR a key could not be carried between groups; do they have the same modules? ({})",
            Fault::from_reply(reply).cause()
        ))),
    }
}
