//! What a script or function declares about itself, and the `#!` line that does so.

/// What a script has said about itself, and how it was called.
#[derive(Clone, Copy, Debug, Default)]
pub struct Rules {
    pub is_function: bool,
    /// It is a function or has a shebang line, so it is judged by its flags before it starts. Other scripts
    /// are judged call by call.
    pub declares_flags: bool,
    pub no_writes: bool,
    pub allow_oom: bool,
    pub allow_stale: bool,
}

const NAMES: [&str; 5] = ["no-writes", "allow-oom", "allow-stale", "no-cluster", "allow-cross-slot-keys"];

/// One bit for each of [`NAMES`]. The last two concern Redis Cluster, and have no effect.
#[derive(Clone, Copy, Debug, Default)]
pub struct Flags(u8);

impl Flags {
    /// Adds the flag called `name`, or returns false if there is none.
    pub fn add(&mut self, name: &[u8]) -> bool {
        let position = NAMES.iter().position(|known| known.as_bytes() == name);
        position.inspect(|position| self.0 |= 1 << position).is_some()
    }

    pub fn names(self) -> impl Iterator<Item = &'static str> + Clone {
        NAMES.into_iter().enumerate().filter(move |(bit, _)| self.0 >> bit & 1 == 1).map(|(_, name)| name)
    }

    pub fn rules(self, is_function: bool) -> Rules {
        let [no_writes, allow_oom, allow_stale] = [0, 1, 2].map(|bit| self.0 >> bit & 1 == 1);
        Rules { is_function, declares_flags: true, no_writes, allow_oom, allow_stale }
    }
}

/// A source's first line, which starts with `#!`.
pub(crate) struct Shebang<'a> {
    /// Absent if its quotes are unbalanced. The first is `#!` and the engine's name.
    pub words: Option<Vec<Vec<u8>>>,
    /// What follows, from the line's end on so that line numbers stay right.
    pub code: &'a [u8],
}

impl<'a> Shebang<'a> {
    /// Fails if the line does not end.
    pub fn split(source: &'a [u8]) -> Option<Self> {
        let (line, code) = source.split_at(memchr::memchr(b'\n', source)?);
        Some(Self { words: slotway_protocol::inline::split(line).ok(), code })
    }
}
