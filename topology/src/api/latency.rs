//! Latency buckets that are narrow enough for percentiles.

/// The bounds within one power of ten, in hundredths. Each is at most a tenth above the one before.
const STEPS: [u64; 27] = [
    100, 110, 120, 130, 140, 150, 165, 180, 195, 210, 230, 250, 275, 300, 330, 360, 390, 425, 460, 500, 550,
    600, 660, 720, 790, 860, 930,
];
const DECADES: usize = 7;

/// Upper bounds from 10 µs to 100 s, by which a percentile is off by a tenth at most. One more bucket takes all that is
/// slower. Every bound of [`super::LATENCY_BOUNDS_US`] is among them.
pub const FINE_LATENCY_BOUNDS_US: [u64; DECADES * STEPS.len() + 1] = {
    let mut bounds = [0; DECADES * STEPS.len() + 1];
    let mut at = 0;
    while at < bounds.len() {
        bounds[at] = STEPS[at % STEPS.len()] * 10_u64.pow((at / STEPS.len()) as u32) / 10;
        at += 1;
    }
    bounds
};

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::LATENCY_BOUNDS_US;

    #[test]
    fn no_bucket_is_wider_than_a_tenth_of_its_shortest_time() {
        for pair in FINE_LATENCY_BOUNDS_US.windows(2) {
            assert!(pair[0] < pair[1] && pair[1] * 10 <= (pair[0] + 1) * 11, "{pair:?}");
        }
        assert!(LATENCY_BOUNDS_US.iter().all(|bound| FINE_LATENCY_BOUNDS_US.contains(bound)));
    }
}
