//! Keeping copies from expiring on the target, so that a key expires once, on its owner.
//!
//! Redis collects expired keys when it gets round to them. If the target did so before the cut-over and the source
//! after it, subscribers would hear of neither, and the duplicate-key count would include a copy that is gone. So a
//! copy is taken back just before its deadline, and made again at the cut-over if its key is still alive.

use std::collections::BTreeSet;

use crate::drivers::jobs::feed::Key;

/// How long before its deadline a copy is taken back.
const MARGIN_MS: u64 = 250;
/// Past this, the keys that expire last are left to expire on both sides.
const MAX_BYTES: usize = 16 << 20;
const ENTRY_BYTES: usize = 64;

/// When to look at which key again. Times are by the source's clock.
#[derive(Default)]
pub(super) struct Expiries {
    alarms: BTreeSet<(u64, Key)>,
    used_bytes: usize,
}

impl Expiries {
    /// Whether a key with this deadline may have a copy now. Either way it will be due again in time.
    pub(super) fn admit(&mut self, database: u8, name: &[u8], deadline_ms: u64, now_ms: u64) -> bool {
        let is_far = deadline_ms > now_ms + MARGIN_MS;
        let alarm_ms = if is_far { deadline_ms - MARGIN_MS } else { deadline_ms };
        // The alarm of a key without a copy is all that remembers it, so only the others are ever dropped.
        if self.used_bytes >= MAX_BYTES && !self.drop_last_after(alarm_ms.max(now_ms + MARGIN_MS)) {
            return true;
        }
        if self.alarms.insert((alarm_ms, Key::new(database, name))) {
            self.used_bytes += name.len() + ENTRY_BYTES;
        }
        is_far
    }

    /// The keys to copy again now or, for a cut-over, every key that may be without a copy. Those that
    /// `is_wanted` turns down stay due.
    pub(super) fn take_due(
        &mut self,
        now_ms: u64,
        is_final: bool,
        is_wanted: impl Fn(&Key) -> bool,
    ) -> Vec<Key> {
        let after = (now_ms + if is_final { MARGIN_MS } else { 0 } + 1, Key::new(0, b""));
        let due: Vec<_> =
            self.alarms.extract_if(..after, |(_, key)| is_wanted(key)).map(|(_, key)| key).collect();
        self.used_bytes -= due.iter().map(|key| key.name.len() + ENTRY_BYTES).sum::<usize>();
        due
    }

    fn drop_last_after(&mut self, time_ms: u64) -> bool {
        let is_later = self.alarms.last().is_some_and(|(alarm_ms, _)| *alarm_ms > time_ms);
        if let Some((_, key)) = is_later.then(|| self.alarms.pop_last()).flatten() {
            self.used_bytes -= key.name.len() + ENTRY_BYTES;
        }
        is_later
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_copy_is_taken_back_in_time_and_made_again_for_a_cut_over() {
        let mut deadlines = Expiries::default();
        assert!(deadlines.admit(0, b"k", 1000, 0));
        assert_eq!(deadlines.take_due(749, false, |_| true), []);
        assert_eq!(deadlines.take_due(750, false, |_| true), [Key::new(0, b"k")]);
        assert!(!deadlines.admit(0, b"k", 1000, 750));
        assert_eq!(deadlines.take_due(750, false, |_| true), []);
        assert_eq!(deadlines.take_due(750, true, |_| true), [Key::new(0, b"k")]);
    }

    #[test]
    fn when_full_it_never_forgets_a_key_that_has_no_copy() {
        let mut deadlines = Expiries::default();
        let name = |number: u8| vec![number; MAX_BYTES / 4];
        assert!((0..8).all(|number| deadlines.admit(0, &name(number), 9000 + u64::from(number), 0)));
        let withheld = (8..16).filter(|&number| !deadlines.admit(0, &name(number), 100, 0)).count();
        assert_eq!((withheld, deadlines.take_due(0, true, |_| true).len()), (4, 4));
    }
}
