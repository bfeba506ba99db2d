//! Finds the command that a request names.

use super::{COMMANDS, Command};
use crate::Request;

const BUCKET_BITS: u32 = 11;
const BUCKET_COUNT: usize = 1 << BUCKET_BITS;
const EMPTY: u16 = u16::MAX;
/// How much of a refused request Redis quotes back.
const QUOTED_BYTES: usize = 128;

/// An open-addressed table of indices into `COMMANDS`, built by the compiler.
static BUCKETS: [u16; BUCKET_COUNT] = {
    let mut buckets = [EMPTY; BUCKET_COUNT];
    let mut index = 0;
    while index < COMMANDS.len() {
        let mut bucket = first_bucket(COMMANDS[index].name.as_bytes());
        while buckets[bucket] != EMPTY {
            bucket = (bucket + 1) % BUCKET_COUNT;
        }
        buckets[bucket] = index as u16;
        index += 1;
    }
    buckets
};

/// Hashes the length and three bytes, whatever their case. That tells nearly all names apart without a loop.
#[inline]
const fn first_bucket(name: &[u8]) -> usize {
    let length = name.len();
    let sample =
        u32::from_le_bytes([name[0], name[length / 2], name[length - 1], length as u8]) | 0x0020_2020;
    (sample.wrapping_mul(0x9e37_79b1) >> (32 - BUCKET_BITS)) as usize
}

/// The top-level command called `name`, in either case.
#[inline]
pub fn lookup(name: &[u8]) -> Option<&'static Command> {
    if name.is_empty() {
        return None;
    }
    let mut bucket = first_bucket(name);
    loop {
        let command = COMMANDS.get(usize::from(BUCKETS[bucket]))?;
        let known = command.name.as_bytes();
        if known.len() == name.len()
            && known.iter().zip(name).all(|(known, given)| *known == given.to_ascii_lowercase())
        {
            return Some(command);
        }
        bucket = (bucket + 1) % BUCKET_COUNT;
    }
}

/// The command or subcommand that a non-empty `request` calls, with its arity checked.
#[inline]
pub fn resolve(request: &Request<'_>) -> Result<&'static Command, Rejection> {
    let mut command = lookup(request.arg(0)).ok_or(Rejection::UnknownCommand)?;
    if !command.subcommands.is_empty() && request.len() > 1 {
        command = command.subcommand(request.arg(1)).ok_or(Rejection::UnknownSubcommand(command))?;
    }
    if command.accepts_length(request.len()) { Ok(command) } else { Err(Rejection::WrongArity(command)) }
}

/// Why a request names nothing that can run.
#[derive(Clone, Copy, Debug)]
pub enum Rejection {
    UnknownCommand,
    /// Holds the container.
    UnknownSubcommand(&'static Command),
    WrongArity(&'static Command),
}

impl Rejection {
    /// Redis's error for `request`, starting with `ERR`.
    pub fn message(&self, request: &Request<'_>) -> Vec<u8> {
        match self {
            Self::UnknownCommand => {
                let mut quoted = Vec::new();
                for arg in request.args().skip(1) {
                    let Some(room @ 1..) = QUOTED_BYTES.checked_sub(quoted.len()) else { break };
                    quoted.extend([b"'", excerpt(arg, room), b"' "].concat());
                }
                let name = excerpt(request.arg(0), QUOTED_BYTES);
                [b"ERR unknown command '", name, b"', with args beginning with: ", &quoted].concat()
            }
            Self::UnknownSubcommand(container) => {
                let hint = format!("'. Try {} HELP.", container.name.to_ascii_uppercase());
                [b"ERR unknown subcommand '", excerpt(request.arg(1), QUOTED_BYTES), hint.as_bytes()].concat()
            }
            Self::WrongArity(command) => {
                format!("ERR wrong number of arguments for '{}' command", command.name).into_bytes()
            }
        }
    }
}

/// Redis quotes an argument as a C string, so a zero byte ends it.
fn excerpt(arg: &[u8], most_bytes: usize) -> &[u8] {
    let arg = &arg[..arg.len().min(most_bytes)];
    &arg[..memchr::memchr(0, arg).unwrap_or(arg.len())]
}
