//! The keys that commands are given. A key's name says what type it holds, so most commands succeed.

use fastrand::Rng;

/// The start of every key in [`Layout::Prefixed`].
pub const RULE_PREFIX: &str = "app:";

/// With three even groups, `{a}`, `{b}` and `{c}` lie in different ones and `{f}` in `{b}`'s.
const TAGS: [&str; 4] = ["{a}", "{b}", "{c}", "{f}"];
const BINARY_SUFFIX: &[u8] = b"\xff\r\n \0'";

/// The names of the kinds of key, which are also their names in templates.
pub const KINDS: [&str; 9] = ["string", "bitmap", "hash", "list", "set", "zset", "stream", "hll", "geo"];

/// Where the keys lie.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Layout {
    /// All have one hash tag.
    OneSlot,
    /// In many slots, except where a command needs them in one.
    #[default]
    Spread,
    /// With different tags, but all behind [`RULE_PREFIX`], for which a colocation rule is expected.
    Prefixed,
}

impl Layout {
    /// A start for keys that must share a slot, if this layout needs one.
    pub(crate) fn pin(self, rng: &mut Rng) -> Option<String> {
        (self == Self::Spread).then(|| TAGS[rng.usize(..TAGS.len())].to_owned())
    }

    pub(crate) fn prefix(self, rng: &mut Rng) -> String {
        let tag_or_none = TAGS.get(rng.usize(..=TAGS.len())).unwrap_or(&"");
        match self {
            Self::OneSlot => TAGS[0].to_owned(),
            Self::Spread => (*tag_or_none).to_owned(),
            Self::Prefixed => format!("{RULE_PREFIX}{tag_or_none}"),
        }
    }

    /// There are few, so that commands often meet the same ones.
    pub(crate) fn key(self, rng: &mut Rng, prefix: &str, kind: &str) -> Vec<u8> {
        let suffixes: &[&[u8]] = match self {
            Self::OneSlot => &[b"1", b"1", b"2", b"2", b"3", b"4", BINARY_SUFFIX],
            Self::Spread | Self::Prefixed => &[b"1", b"1", b"1", b"1", b"1", BINARY_SUFFIX],
        };
        [prefix.as_bytes(), kind.as_bytes(), suffixes[rng.usize(..suffixes.len())]].concat()
    }
}

/// A command that gives `key` a type that commands for `kind` refuse, or at least do not expect.
pub fn wrong_type(rng: &mut Rng, kind: &str, key: &[u8]) -> Vec<Vec<u8>> {
    let makers: [(&[&str], &str); 6] = [
        (&["string", "bitmap"], "SET text"),
        (&["hash"], "HSET a 1"),
        (&["list"], "RPUSH a 1"),
        (&["set"], "SADD a 1"),
        (&["zset", "geo"], "ZADD 1 a"),
        (&["stream"], "XADD 1-1 a 1"),
    ];
    let others: Vec<_> = makers.iter().filter(|(kinds, _)| !kinds.contains(&kind)).collect();
    let mut args: Vec<_> = others[rng.usize(..others.len())].1.split(' ').map(Vec::from).collect();
    args.insert(1, key.to_vec());
    args
}
