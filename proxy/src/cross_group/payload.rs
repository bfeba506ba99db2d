//! A key's value as DUMP gives it, on its way to another group.

use futures_util::future::try_join_all;
use slotway_protocol::key_size::{KeySizes, Question};
use slotway_protocol::reply;

use crate::base::effect::Effect;
use crate::base::fault::{Fault, Reply, checked, request};
use crate::base::version::Version;
use crate::session::Pass;

/// DUMP stops its server while it runs, so larger keys are not carried between groups.
const MAX_KEY_BYTES: u64 = 256 << 20;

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

/// About how much memory each of `keys` takes on its group, or `None` if there is no such key.
pub async fn estimate_sizes(pass: &Pass<'_>, keys: &[(u16, &[u8])]) -> Result<Vec<Option<u64>>, Fault> {
    measure(pass, keys, 0).await
}

/// Refuses `keys` if one is too large to carry, and returns whether any exists. An estimate could be wrong by any
/// factor, so it will not do here.
pub async fn check_sizes(pass: &Pass<'_>, keys: &[(u16, &[u8])]) -> Result<bool, Fault> {
    let sizes = measure(pass, keys, MAX_KEY_BYTES).await?;
    let Some(position) = sizes.iter().position(|&size| size > Some(MAX_KEY_BYTES)) else {
        return Ok(sizes.iter().any(Option::is_some));
    };
    let remedy = "' takes more than the 256mb that a command may carry between groups. Give its keys the same {hash tag}";
    Err(Fault::quoting("ERR the key '", keys[position].1, remedy))
}

async fn measure(
    pass: &Pass<'_>,
    keys: &[(u16, &[u8])],
    limit_bytes: u64,
) -> Result<Vec<Option<u64>>, Fault> {
    let mut sizes = KeySizes::new(keys.len(), limit_bytes);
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

    /// The value's type and the format's version, on which it depends whether a server can read it.
    pub fn format(&self) -> [u8; 3] {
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
            "ERR a key could not be carried between groups; do they run the same version and modules? ({})",
            Fault::from_reply(reply).cause()
        ))),
    }
}
