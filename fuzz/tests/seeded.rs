//! The fuzzer's checks on its seeds, and on a fixed series of random changes to them.

use std::path::Path;
use std::{fs, panic};

use fastrand::Rng;
use slotway_fuzz::{Parser, within_memory};

const CHANGED_INPUTS: usize = 3000;
/// What is most likely to be mistaken for a length, a count or a boundary.
const TOKENS: [&[u8]; 14] = [
    b"\r\n",
    b"\"",
    b"\\",
    b" ",
    b"-1",
    b"0",
    b"536870912",
    b"2147483647",
    b"9223372036854775807",
    b"18446744073709551616",
    b"\xff\xff\xff\xff",
    b"\x80\x7f\xff\xff\xff",
    b"\x81\x7f\xff\xff\xff\xff\xff\xff\xff",
    b"\xc3\x01\x80\x7f\xff\xff\xff",
];

fn change(input: &mut Vec<u8>, seeds: &[Vec<u8>], rng: &mut Rng) {
    let start = rng.usize(..=input.len());
    let end = input.len().min(start + rng.usize(..4));
    let replacement = match rng.u8(..5) {
        0 => Vec::new(),
        1 => vec![rng.u8(..); end - start],
        2 => Vec::from_iter(input[start..end].iter().map(|byte| byte ^ 1 << rng.u8(..8))),
        3 => rng.choice(TOKENS).unwrap().to_vec(),
        _ => {
            let other = rng.choice(seeds).unwrap();
            Vec::from_iter(other[rng.usize(..other.len())..].iter().copied().take(rng.usize(..40)))
        }
    };
    input.splice(start..end, replacement);
}

fn survives(name: &str) {
    let (parser, folder) =
        (Parser::named(name), Path::new(env!("CARGO_MANIFEST_DIR")).join("seeds").join(name));
    let mut paths = Vec::from_iter(fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()));
    paths.sort();
    let seeds = Vec::from_iter(paths.iter().map(|path| fs::read(path).unwrap()));
    for (path, seed) in paths.iter().zip(&seeds) {
        let is_bad = path.file_name().unwrap().to_string_lossy().starts_with("bad-");
        assert_eq!(parser.check(seed), !is_bad, "{}", path.display());
    }
    let (mut rng, mut accepted) = (Rng::with_seed(1), 0);
    for _ in 0..CHANGED_INPUTS {
        let mut input = rng.choice(&seeds).unwrap().clone();
        (0..rng.u8(1..4)).for_each(|_| change(&mut input, &seeds, &mut rng));
        let outcome = panic::catch_unwind(|| parser.check(&input));
        accepted += usize::from(outcome.unwrap_or_else(|_| panic!("the input was {}", input.escape_ascii())));
    }
    assert!((1..CHANGED_INPUTS).contains(&accepted), "{accepted} were accepted, so one path was never taken");
}

macro_rules! parsers {
    ($($name:ident)*) => {$(
        #[test]
        fn $name() {
            survives(stringify!($name));
        }
    )*};
}
parsers!(requests inline replies rdb dump aof manifest config feed monitor lua convert record stamp);

#[test]
#[should_panic(expected = "of memory")]
fn a_parser_that_believes_a_length_is_caught() {
    within_memory(b"\x10", |input| {
        std::hint::black_box(Vec::<u8>::with_capacity(usize::from(input[0]) << 20)).is_empty()
    });
}
