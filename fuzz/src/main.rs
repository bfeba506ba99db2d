//! Fuzzes the parser that `SLOTWAY_FUZZ_PARSER` names. `scripts/fuzz` runs it for each.

#![no_main]

use std::sync::LazyLock;

use slotway_fuzz::Parser;

static PARSER: LazyLock<Parser> = LazyLock::new(|| {
    Parser::named(
        &std::env::var("SLOTWAY_FUZZ_PARSER").expect("SLOTWAY_FUZZ_PARSER names a folder in fuzz/seeds"),
    )
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    PARSER.check(input);
});
