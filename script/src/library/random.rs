//! `math.random` on POSIX's `lrand48`, so that a seed gives the numbers it gives in Redis on any platform.

use std::cell::Cell;

use super::Functions;
use crate::vm::{Failure, Returns, Stack};

const MULTIPLIER: u64 = 0x5_DEEC_E66D;
const INCREMENT: u64 = 11;
const SEED_SUFFIX: u64 = 0x330E;

// Scripts and functions draw from one sequence.
thread_local!(static STATE: Cell<u64> = const { Cell::new(0x1234_ABCD << 16 | SEED_SUFFIX) });

pub(super) const FUNCTIONS: Functions = &[("random", random), ("randomseed", randomseed)];

fn next_fraction() -> f64 {
    let state = STATE.get().wrapping_mul(MULTIPLIER).wrapping_add(INCREMENT) & ((1 << 48) - 1);
    STATE.set(state);
    f64::from((state >> 17) as i32 % i32::MAX) / f64::from(i32::MAX)
}

fn random(stack: Stack) -> Returns {
    let fraction = next_fraction();
    let (least, greatest) = match stack.top() {
        0 => {
            stack.push_number(fraction);
            return Ok(1);
        }
        1 => (1, stack.integer_argument(1)?),
        2 => (stack.integer_argument(1)?, stack.integer_argument(2)?),
        _ => return Err(Failure::new("wrong number of arguments")),
    };
    Failure::unless(least <= greatest, stack.top(), "interval is empty")?;
    let (least, greatest) = (f64::from(least), f64::from(greatest));
    stack.push_number((fraction * (greatest - least + 1.0)).floor() + least);
    Ok(1)
}

fn randomseed(stack: Stack) -> Returns {
    seed(stack.integer_argument(1)? as u32);
    Ok(0)
}

pub(crate) fn seed(seed: u32) {
    STATE.set(u64::from(seed) << 16 | SEED_SUFFIX);
}
