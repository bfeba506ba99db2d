//! Otmar Ertl's improved estimator ("New cardinality estimation algorithms for HyperLogLog sketches"),
//! which Redis uses too, so both give the same count for the same registers.

use super::{INDEX_BITS, REGISTER_COUNT, Registers};

/// The hash bits that are left for ranks.
const RANK_BITS: usize = 64 - INDEX_BITS as usize;

/// 1 / (2 ln 2).
const ALPHA: f64 = 0.721_347_520_444_481_7;

/// The number of distinct elements that `registers` suggest.
pub fn estimate(registers: &Registers) -> i64 {
    let mut histogram = [0_u32; 64];
    registers.iter().for_each(|&register| histogram[usize::from(register)] += 1);
    let size = REGISTER_COUNT as f64;
    let saturated = size * tau((size - f64::from(histogram[RANK_BITS + 1])) / size);
    let middle =
        histogram[1..=RANK_BITS].iter().rev().fold(saturated, |sum, &count| (sum + f64::from(count)) * 0.5);
    let denominator = middle + size * sigma(f64::from(histogram[0]) / size);
    (ALPHA * size * size / denominator).round() as i64
}

/// The correction for empty registers: x + the sum over k of x^(2^k) 2^(k-1).
fn sigma(mut power: f64) -> f64 {
    if power == 1.0 {
        return f64::INFINITY;
    }
    let mut weight = 0.5;
    converge(power, || {
        power *= power;
        weight *= 2.0;
        power * weight
    })
}

/// The correction for saturated registers: (1 - x - the sum over k of (1 - x^(2^-k))^2 2^-k) / 3.
fn tau(mut root: f64) -> f64 {
    if root == 0.0 || root == 1.0 {
        return 0.0;
    }
    let mut weight = 1.0;
    let series = converge(1.0 - root, || {
        root = root.sqrt();
        weight *= 0.5;
        -((1.0 - root).powi(2) * weight)
    });
    series / 3.0
}

/// Adds terms to `sum` until one no longer changes it.
fn converge(mut sum: f64, mut next_term: impl FnMut() -> f64) -> f64 {
    loop {
        let next = sum + next_term();
        if next == sum {
            return sum;
        }
        sum = next;
    }
}
