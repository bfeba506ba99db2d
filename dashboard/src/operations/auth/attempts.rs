//! Limiting the guesses at passwords.
//!
//! An attempt counts from its start, so guesses that are sent together gain nothing. The limit for one name
//! from everywhere is the loosest, since whoever reaches it also locks out the name's owner.

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use crate::util::{self, sha256_hex};

const WINDOW: Duration = Duration::from_secs(300);
const MAX_FOR_NAME_FROM_ADDRESS: usize = 5;
const MAX_FROM_ADDRESS: usize = 20;
const MAX_FOR_NAME: usize = 100;
/// Past this, the oldest are forgotten.
const MAX_REMEMBERED: usize = 16_384;

/// The attempts that have not succeeded, oldest first.
#[derive(Default)]
pub(super) struct Attempts(Mutex<VecDeque<Attempt>>);

struct Attempt {
    at: Instant,
    network: IpAddr,
    /// A hash has a fixed size, and what was typed as a name may be a password.
    name_sha256: String,
}

impl Attempts {
    /// Counts an attempt, and returns whether it is the last that is allowed. The error is the time to wait.
    pub(super) fn begin(&self, name: &str, address: IpAddr, now: Instant) -> Result<bool, Duration> {
        let new = Attempt { at: now, network: network(address), name_sha256: sha256_hex(name.as_bytes()) };
        let mut attempts = self.lock();
        attempts.retain(|attempt| now < attempt.at + WINDOW);
        if let Some(until) = blocked_until(&attempts, &new) {
            return Err(until - now);
        }
        if attempts.len() == MAX_REMEMBERED {
            attempts.pop_front();
        }
        attempts.push_back(new);
        Ok(blocked_until(&attempts, &attempts[attempts.len() - 1]).is_some())
    }

    /// After a login. Guesses at other names stay, or one's own account would buy more of them.
    pub(super) fn forgive(&self, name: &str, address: IpAddr) {
        let (network, name_sha256) = (network(address), sha256_hex(name.as_bytes()));
        self.lock().retain(|attempt| attempt.network != network || attempt.name_sha256 != name_sha256);
    }

    fn lock(&self) -> MutexGuard<'_, VecDeque<Attempt>> {
        util::lock(&self.0)
    }
}

fn blocked_until(attempts: &VecDeque<Attempt>, next: &Attempt) -> Option<Instant> {
    let limits = [
        (true, true, MAX_FOR_NAME_FROM_ADDRESS),
        (false, true, MAX_FROM_ADDRESS),
        (true, false, MAX_FOR_NAME),
    ];
    let until = |(by_name, by_network, limit): (bool, bool, usize)| {
        let is_alike = |attempt: &&Attempt| {
            (!by_name || attempt.name_sha256 == next.name_sha256)
                && (!by_network || attempt.network == next.network)
        };
        attempts.iter().rev().filter(is_alike).nth(limit - 1).map(|attempt| attempt.at + WINDOW)
    };
    limits.into_iter().filter_map(until).max()
}

/// One IPv6 machine commonly has a whole /64.
fn network(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        address => address,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn host(number: usize) -> IpAddr {
        [10, 0, 0, number as u8].into()
    }

    /// How many of the attempts are let through.
    fn allowed(attempts: &Attempts, at: Instant, tries: impl Iterator<Item = (String, IpAddr)>) -> usize {
        tries.filter(|(name, address)| attempts.begin(name, *address, at).is_ok()).count()
    }

    #[test]
    fn each_limit_holds_until_the_window_has_passed() {
        let (attempts, start) = (Attempts::default(), Instant::now());
        let neighbours = (0..9).map(|number| ("a".into(), format!("fd00::{number}").parse().unwrap()));
        assert_eq!(allowed(&attempts, start, neighbours), MAX_FOR_NAME_FROM_ADDRESS);
        assert_eq!(
            allowed(&attempts, start, (0..99).map(|name| (name.to_string(), host(0)))),
            MAX_FROM_ADDRESS
        );
        assert_eq!(
            allowed(&attempts, start, (1..200).map(|number| ("b".into(), host(number)))),
            MAX_FOR_NAME
        );

        let second = Duration::from_secs(1);
        assert_eq!(attempts.begin("b", host(0), start + WINDOW - second), Err(second));
        assert_eq!(attempts.begin("b", host(0), start + WINDOW), Ok(false));
    }

    #[test]
    fn a_login_forgives_only_its_own_name() {
        let (attempts, now) = (Attempts::default(), Instant::now());
        let guesses = |name: &str| allowed(&attempts, now, (0..9).map(|_| (name.into(), host(1))));
        assert_eq!([guesses("mine"), guesses("theirs")], [5, 5]);
        attempts.forgive("mine", host(1));
        assert_eq!([guesses("mine"), guesses("theirs")], [5, 0]);
    }
}
