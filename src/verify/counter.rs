//! What one counter may hold, given the replies seen so far.

/// Only one connection uses a counter, one command at a time.
#[derive(Default)]
pub struct Counter {
    /// The value that the last reply showed.
    known: i64,
    /// Increments that got no clear answer, and may still show.
    in_doubt: i64,
}

/// How a value differs from what it should be.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Discrepancy {
    /// Writes that had been acknowledged or seen, and are gone.
    pub lost: u64,
    /// Writes that nobody sent, or that ran twice.
    pub extra: u64,
}

impl Counter {
    /// Notes an increment whose outcome is unknown.
    pub fn doubt(&mut self) {
        self.in_doubt += 1;
    }

    /// Judges a reply that shows `value` after adding `added`. Each fault is reported once.
    pub fn observe(&mut self, value: i64, added: i64) -> Discrepancy {
        let surplus = value - added - self.known;
        let explained = surplus.clamp(0, self.in_doubt);
        (self.known, self.in_doubt) = (value, self.in_doubt - explained);
        Discrepancy {
            lost: surplus.min(0).unsigned_abs(),
            extra: (surplus - explained).max(0).unsigned_abs(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_no_doubt_explains_is_a_fault() {
        let mut counter = Counter::default();
        assert_eq!(counter.observe(1, 1), Discrepancy::default());
        counter.doubt();
        assert_eq!(counter.observe(1, 0), Discrepancy::default());
        assert_eq!(counter.observe(3, 1), Discrepancy::default());
        assert_eq!(counter.observe(5, 1), Discrepancy { lost: 0, extra: 1 });
        assert_eq!(counter.observe(2, 1), Discrepancy { lost: 4, extra: 0 });
        assert_eq!(counter.observe(2, 0), Discrepancy::default());
    }
}
