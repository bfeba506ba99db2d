//! The limit on guessing passwords.
//!
//! Only *different* wrong passwords count. An application with an outdated one learns nothing by repeating it,
//! and must not lock out its neighbours on the same host.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::net::{IpAddr, Ipv6Addr};
use std::time::{Duration, Instant};

/// How long a wrong password counts.
const WINDOW: Duration = Duration::from_secs(60);
/// From one address, for one user name and for all together.
const MAX_GUESSES_FOR_USER: usize = 10;
const MAX_GUESSES: usize = 100;
/// Past this, the address that has been quiet for longest is forgotten.
const MAX_ADDRESSES: usize = 4096;

/// Hashed with a key that never leaves the process, since a wrong password is often nearly right.
struct Guess {
    user: u64,
    password: u64,
    at: Instant,
}

#[derive(Default)]
pub(super) struct Attempts {
    /// Oldest first.
    guesses: HashMap<IpAddr, Vec<Guess>>,
    hasher: RandomState,
}

impl Attempts {
    /// Counts an attempt whose password `is_right` or not. If `peer` has guessed too often, it must be told
    /// neither, and the error is how long it has to wait.
    pub(super) fn count(
        &mut self,
        peer: IpAddr,
        (user, password): (&[u8], &[u8]),
        is_right: bool,
        now: Instant,
    ) -> Result<(), Duration> {
        let (peer, user) = (network_of(peer), self.hasher.hash_one(user));
        if let Some(guesses) = self.guesses.get_mut(&peer) {
            guesses.retain(|guess| now - guess.at < WINDOW);
            let for_user =
                guesses.iter().rev().filter(|guess| guess.user == user).nth(MAX_GUESSES_FOR_USER - 1);
            if let Some(oldest) = for_user.or(guesses.iter().rev().nth(MAX_GUESSES - 1)) {
                return Err(WINDOW - (now - oldest.at));
            }
        }
        if is_right {
            return Ok(());
        }
        if self.guesses.len() >= MAX_ADDRESSES && !self.guesses.contains_key(&peer) {
            let quietest =
                self.guesses.iter().min_by_key(|(_, guesses)| guesses.last().map(|guess| guess.at));
            let quietest = *quietest.expect("the table is full").0;
            self.guesses.remove(&quietest);
        }
        let (guesses, password) = (self.guesses.entry(peer).or_default(), self.hasher.hash_one(password));
        if !guesses.iter().any(|guess| (guess.user, guess.password) == (user, password)) {
            guesses.push(Guess { user, password, at: now });
        }
        Ok(())
    }
}

/// One IPv6 host usually has a whole /64.
fn network_of(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        address => address,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn guess(attempts: &mut Attempts, peer: &str, user: &str, password: usize, now: Instant) -> bool {
        attempts.count(peer.parse().unwrap(), (user.as_bytes(), &password.to_le_bytes()), false, now).is_ok()
    }

    #[test]
    fn different_guesses_lock_one_user_for_one_network_for_a_while() {
        let (attempts, start) = (&mut Attempts::default(), Instant::now());
        assert!((0..1000).all(|_| guess(attempts, "fd00::1", "a", 0, start)));
        assert!((1..MAX_GUESSES_FOR_USER).all(|password| guess(attempts, "fd00::1", "a", password, start)));
        let (neighbour, later) = ("fd00::2".parse().unwrap(), start + WINDOW / 4);
        assert_eq!(attempts.count(neighbour, (b"a", b"right"), true, later), Err(WINDOW * 3 / 4));
        assert!(guess(attempts, "fd00::1", "b", 0, later) && guess(attempts, "fd01::1", "a", 0, later));
        assert!(guess(attempts, "fd00::1", "a", 0, start + WINDOW));
    }

    #[test]
    fn names_and_addresses_are_bounded() {
        let (attempts, now) = (&mut Attempts::default(), Instant::now());
        let answered = (0..1000).filter(|user| guess(attempts, "10.0.0.1", &user.to_string(), 0, now));
        assert_eq!(answered.count(), MAX_GUESSES);
        (0..MAX_ADDRESSES + 10)
            .for_each(|host| assert!(guess(attempts, &format!("{host:x}::"), "a", 0, now)));
        assert_eq!(attempts.guesses.len(), MAX_ADDRESSES);
    }
}
