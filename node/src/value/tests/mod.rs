//! Each structure is driven by random operations beside a plain model of it.

mod collections;
mod dict;
mod formats;
mod stream;

use fastrand::Rng;

use super::EncodingLimits;

/// Runs `test` once for each of `count` fixed seeds, and names the seed if it fails.
pub fn for_seeds(count: u64, test: impl Fn(&mut Rng)) {
    for seed in 0..count {
        println!("seed {seed}");
        test(&mut Rng::with_seed(seed));
    }
}

/// Limits small enough that a few operations cross them.
pub fn random_limits(rng: &mut Rng) -> EncodingLimits {
    EncodingLimits {
        hash_max_listpack_entries: rng.usize(..40),
        hash_max_listpack_value: rng.usize(..400),
        set_max_intset_entries: rng.usize(..40),
        set_max_listpack_entries: rng.usize(..40),
        set_max_listpack_value: rng.usize(..400),
        zset_max_listpack_entries: rng.usize(..40),
        zset_max_listpack_value: rng.usize(..400),
        list_max_listpack_size: rng.i64(-2..8),
        stream_node_max_entries: rng.usize(..8),
        stream_node_max_bytes: rng.usize(..600),
        ..EncodingLimits::default()
    }
}

/// An integer next to the limit of some width.
pub fn random_integer(rng: &mut Rng) -> i64 {
    let sign = if rng.bool() { 1 } else { -1 };
    (1_i64 << rng.u32(..64)).wrapping_mul(sign).wrapping_add(rng.i64(-1..=1))
}

/// Text of every stored form, from a small enough pool that repeats are common.
pub fn random_text(rng: &mut Rng) -> Vec<u8> {
    match rng.u8(..20) {
        0..6 => rng.i64(-3..130).to_string().into(),
        6..9 => random_integer(rng).to_string().into(),
        9 => rng.choice(["", "-0", "007", "+1", "1.0", "\0", "9223372036854775808"]).unwrap().into(),
        10 => vec![rng.u8(254..); rng.choice([22, 23, 63, 64, 126, 127, 128, 300]).unwrap()],
        _ => format!("text:{}", rng.u8(..40)).into(),
    }
}
