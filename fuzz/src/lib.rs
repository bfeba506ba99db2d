//! What must hold for any input to a parser: no panic, the same result however the bytes are cut, and memory
//! in line with what arrived. libFuzzer looks for exceptions, and so does a quick seeded test.

mod formats;
// It belongs to the binary, which nothing can depend on.
#[path = "../../src/admin/advise/log.rs"]
mod monitor_log;
mod resp;

use slotway_dashboard::read_change_feed;
use slotway_node::fuzzing as node;

/// Enough for tables that are built once, and for one step of reading a string.
const FREE_BYTES: u64 = 1 << 20;
/// LZF expands a byte 88-fold at most, and two of those bytes can become an element of a collection.
const BYTES_PER_INPUT_BYTE: u64 = 4096;

/// A parser, by the name of its folder in `seeds`.
#[derive(Clone, Copy)]
pub struct Parser {
    pub name: &'static str,
    parse: fn(&[u8]) -> bool,
}

pub const PARSERS: [Parser; 14] = [
    Parser { name: "requests", parse: resp::requests },
    Parser { name: "inline", parse: resp::inline_command },
    Parser { name: "replies", parse: resp::replies },
    Parser { name: "rdb", parse: node::rdb_file },
    Parser { name: "dump", parse: node::dump_payload },
    Parser { name: "aof", parse: append_only_file },
    Parser { name: "manifest", parse: node::manifest },
    Parser { name: "config", parse: node::configuration },
    Parser { name: "feed", parse: change_feed },
    Parser { name: "monitor", parse: formats::monitor_log },
    Parser { name: "lua", parse: formats::script },
    Parser { name: "convert", parse: formats::converted_payload },
    Parser { name: "record", parse: formats::transaction_record },
    Parser { name: "stamp", parse: formats::stamp },
];

impl Parser {
    pub fn named(name: &str) -> Self {
        PARSERS
            .into_iter()
            .find(|parser| parser.name == name)
            .unwrap_or_else(|| panic!("no parser is called {name}"))
    }

    /// Returns whether `input` was accepted whole, and panics if a rule was broken.
    pub fn check(self, input: &[u8]) -> bool {
        within_memory(input, self.parse)
    }
}

/// Runs `parse`, and panics if it ever holds more memory than the length of `input` explains.
pub fn within_memory(input: &[u8], parse: fn(&[u8]) -> bool) -> bool {
    let mut is_accepted = false;
    let peak_bytes = allocation_counter::measure(|| is_accepted = parse(input)).bytes_max;
    let allowed_bytes = FREE_BYTES + BYTES_PER_INPUT_BYTE * input.len() as u64;
    assert!(peak_bytes <= allowed_bytes, "{} bytes of input took {peak_bytes} of memory", input.len());
    is_accepted
}

/// Parses `input` in one piece, byte by byte and in pieces of a length that depends on it. All must agree.
fn however_cut<T: PartialEq + std::fmt::Debug>(input: &[u8], parse: impl Fn(usize) -> T) -> T {
    let whole = parse(input.len().max(1));
    for step_bytes in [1, 2 + input.len() % 23] {
        assert_eq!(parse(step_bytes), whole, "pieces of {step_bytes} bytes give another result");
    }
    whole
}

fn append_only_file(file: &[u8]) -> bool {
    let (_, Ok(end)) = however_cut(file, |step_bytes| node::append_only_file(file, step_bytes)) else {
        return false;
    };
    let kept = &file[..end as usize];
    assert_eq!(node::append_only_file(kept, 4096).1, Ok(end), "what is left after a cut is not whole");
    kept == file
}

fn change_feed(stream: &[u8]) -> bool {
    however_cut(stream, |step_bytes| read_change_feed(stream, step_bytes)).0 == stream.len() as u64
}
