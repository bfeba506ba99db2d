//! Damages commands the way a careless caller would.

use fastrand::Rng;

use crate::Step;

/// None is a number, so no mutation can make a timeout endless, a lifetime short or a value huge.
const JUNK: [&[u8]; 5] = [b"junk", b"", b"\xff\r\n", b"1x", b"NX"];

/// Changes the step in one way, unless that would give it a key it did not have.
pub fn mutate(rng: &mut Rng, step: &mut Step) {
    let mut changed = step.clone();
    let (args, junk) = (&mut changed.args, JUNK[rng.usize(..JUNK.len())].to_vec());
    let length = args.len();
    match rng.u8(..5) {
        0 => args.truncate(length.saturating_sub(rng.usize(1..=2)).max(1)),
        1 => args.push(junk),
        2 if length > 1 => args[rng.usize(1..length)] = junk,
        3 if length > 3 => args.extend_from_within(length - 2..),
        _ => args.iter_mut().filter(|arg| is_keyword(arg)).for_each(|arg| arg.make_ascii_lowercase()),
    }
    let keys = step.keys();
    if changed.keys().iter().all(|key| keys.contains(key)) {
        *step = changed;
    }
}

fn is_keyword(arg: &[u8]) -> bool {
    arg.iter().all(|byte| byte.is_ascii_uppercase() || *byte == b'_')
}

/// The step's command with too few or too many arguments, if there is such a thing.
pub fn wrong_arity(rng: &mut Rng, step: &Step) -> Option<Step> {
    let arity = step.command()?.arity;
    let least = arity.unsigned_abs() as usize;
    let mut args = step.inner().to_vec();
    match least {
        _ if arity > 0 && rng.bool() => args.push(JUNK[0].to_vec()),
        2.. => args.truncate(least - 1),
        _ => return None,
    }
    Some(Step::new(args)).filter(|wrong| wrong.command().is_none())
}
