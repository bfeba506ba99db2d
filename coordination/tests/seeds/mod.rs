//! Which seeds a simulation runs.

use std::ops::Range;

/// Those that `SLOTWAY_TEST_SEED` gives as one number or as `FIRST-LAST`, or else the first `default_count`.
pub fn seeds(default_count: u64) -> Range<u64> {
    let Ok(text) = std::env::var("SLOTWAY_TEST_SEED") else { return 0..default_count };
    let (first, last) = text.split_once('-').unwrap_or((&text, &text));
    let number = |text: &str| text.parse::<u64>().expect("SLOTWAY_TEST_SEED is a number or FIRST-LAST");
    number(first)..number(last) + 1
}
