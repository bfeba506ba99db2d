//! Building a large value by many commands, under a hidden name that it keeps until it is whole.

use std::borrow::Cow;
use std::io::BufRead;

use slotway_rdb::stream::{self, Id, Outline, Part};
use slotway_rdb::{
    Cause, FileReader, Item, KeyMetadata, Kind, Piece, Type, Version, convert, payload, read_collection,
};
use slotway_topology::INTERNAL_PREFIX;

use super::rounds::{Key, Purpose, Rounds};
use super::targets::Layout;

/// A value that is abandoned half made expires. One that a flush took away half-way has lost its expiry time.
const STAGING_SECONDS: &[u8] = b"3600";
/// What a server spends on an argument, beside its bytes.
const ARGUMENT_OVERHEAD_BYTES: u64 = 48;
/// KEYS: the hidden name and the real one. ARGV: the expiry time or 0, and whether it replaces.
const PROMOTE_SCRIPT: &str = "
if redis.call('PTTL', KEYS[1]) < 0 then return redis.error_reply('TRYAGAIN a large key was lost half made') end
if ARGV[2] == '0' and redis.call('EXISTS', KEYS[2]) == 1 then
  redis.call('UNLINK', KEYS[1])
  return redis.error_reply('BUSYKEY it exists')
end
redis.call('UNLINK', KEYS[2])
redis.call('RENAME', KEYS[1], KEYS[2])
if ARGV[1] == '0' then return redis.call('PERSIST', KEYS[2]) end
return redis.call('PEXPIREAT', KEYS[2], ARGV[1])";

/// The hidden name under which the restore `id` builds its values.
pub(super) fn staging_key(id: &str) -> Vec<u8> {
    [INTERNAL_PREFIX, b"restoring:", id.as_bytes()].concat()
}

pub(super) struct Builder<'a> {
    rounds: &'a mut Rounds,
    key: Key<'a>,
    staging_key: &'a [u8],
    layout: &'a Layout,
    has_begun: bool,
}

type Text<'a> = Cow<'a, [u8]>;

fn text<'a>(item: &Item<'a>) -> Text<'a> {
    match *item {
        Item::Bytes(bytes) => bytes.into(),
        Item::Integer(number) => word(number),
    }
}

fn word<'a>(value: impl ToString) -> Text<'a> {
    value.to_string().into_bytes().into()
}

fn id<'a>(id: Id) -> Text<'a> {
    word(format!("{}-{}", id >> 64, id as u64))
}

impl<'a> Builder<'a> {
    pub(super) fn new(
        rounds: &'a mut Rounds,
        key: Key<'a>,
        staging_key: &'a [u8],
        layout: &'a Layout,
    ) -> Self {
        Self { rounds, key, staging_key, layout, has_begun: false }
    }

    /// Reads the value that `kind` announced. A stream comes with its `outline`.
    pub(super) fn build<R: BufRead>(
        mut self,
        file: &mut FileReader<R>,
        kind: Kind,
        outline: Option<Outline>,
        (metadata, replaces): (KeyMetadata, bool),
    ) -> slotway_rdb::Result<()> {
        let (version, source) = (file.version(), &mut file.source);
        match (kind.of_type, outline) {
            (Type::String, _) => {
                source.string_in_pieces(&mut |piece| self.run(&["APPEND"], [piece.into()]))?
            }
            (Type::Stream, Some(outline)) => {
                self.begin_stream(&outline, version).map_err(|cause| source.error(cause))?;
                stream::read(source, kind, &mut |part| self.add_entries(part))?;
                self.end_stream(&outline).map_err(|cause| source.error(cause))?;
            }
            (Type::Stream, None) => {
                return Err(source.damaged("a value that has changed since it was checked"));
            }
            (of_type, _) => read_collection(source, kind, &mut |piece| self.add_piece(of_type, piece))?,
        }
        self.promote(metadata, replaces).map_err(|cause| source.error(cause))
    }

    /// Runs `command` on the hidden key.
    fn run<'t>(&mut self, command: &[&str], rest: impl IntoIterator<Item = Text<'t>>) -> Result<(), Cause> {
        let rest = Vec::from_iter(rest);
        let mut args = Vec::from_iter(command.iter().map(|name| name.as_bytes()));
        args.extend([self.staging_key].into_iter().chain(rest.iter().map(AsRef::as_ref)));
        let added_bytes = rest.iter().map(|text| text.len() as u64 + ARGUMENT_OVERHEAD_BYTES).sum();
        self.rounds.push(Purpose::Other, self.key, &args, added_bytes)?;
        if !std::mem::replace(&mut self.has_begun, true) {
            self.rounds.push(Purpose::Other, self.key, &[b"EXPIRE", self.staging_key, STAGING_SECONDS], 0)?;
        }
        Ok(())
    }

    fn add_piece(&mut self, of_type: Type, piece: Piece<'_>) -> Result<(), Cause> {
        match piece {
            Piece::Members([]) | Piece::Scored([], _) | Piece::Fields([], _) => Ok(()),
            Piece::Members(members) => {
                self.run(&[if of_type == Type::List { "RPUSH" } else { "SADD" }], members.iter().map(text))
            }
            Piece::Scored(members, scores) => {
                let pairs = members.iter().zip(scores);
                self.run(
                    &["ZADD"],
                    pairs.flat_map(|(member, score)| [word(format!("{score:e}")), text(member)]),
                )
            }
            Piece::Fields(pairs, expiries_ms) => {
                let timed = pairs.iter().zip(expiries_ms.iter().copied().chain(std::iter::repeat(0)));
                let live =
                    Vec::from_iter(timed.filter(|(_, time)| *time == 0 || *time > self.layout.now_unix_ms));
                if !live.is_empty() {
                    self.run(&["HSET"], live.iter().flat_map(|(pair, _)| pair.iter().map(text)))?;
                }
                live.iter().filter(|(_, time)| *time > 0).try_for_each(|([field, _], time)| {
                    self.run(&["HPEXPIREAT"], [word(time), word("FIELDS"), word(1), text(field)])
                })
            }
        }
    }

    fn target_version(&self) -> Version {
        self.layout.groups[self.key.group].version
    }

    fn begin_stream(&mut self, outline: &Outline, version: Version) -> Result<(), Cause> {
        let sealed = payload::seal(outline.content.clone(), version);
        let payload = convert(&sealed, self.target_version()).map_err(|error| error.cause)?;
        self.run(&["RESTORE"], [word(0), payload])
    }

    fn add_entries(&mut self, part: Part<'_>) -> Result<(), Cause> {
        let Part::Block { base, listpack } = part else { return Ok(()) };
        let mut outcome = Ok(());
        stream::read_block(base, listpack, &mut |entry, texts| {
            if outcome.is_ok() {
                outcome = self.run(&["XADD"], [id(entry)].into_iter().chain(texts.iter().map(text)));
            }
        })?;
        outcome
    }

    fn end_stream(&mut self, outline: &Outline) -> Result<(), Cause> {
        let history = outline.history.filter(|_| self.target_version() != Version::REDIS_6);
        let counters = history.into_iter().flat_map(|it| {
            [word("ENTRIESADDED"), word(it.entries_added), word("MAXDELETEDID"), id(it.max_deleted_id)]
        });
        self.run(&["XSETID"], [id(outline.last_id)].into_iter().chain(counters))?;
        // Without counters, the server has guessed from an empty stream how much each group has read.
        let mut guessed = outline.groups.iter().filter(|_| outline.history.is_none());
        guessed.try_for_each(|(name, last)| self.run(&["XGROUP", "SETID"], [name.into(), id(*last)]))
    }

    fn promote(self, metadata: KeyMetadata, replaces: bool) -> Result<(), Cause> {
        if !self.has_begun {
            return Ok(());
        }
        // Every piece must be known to have arrived.
        self.rounds.flush()?;
        let (expiry, replaces) = (word(metadata.expires_at_ms.unwrap_or(0)), word(u8::from(replaces)));
        let args =
            [b"EVAL", PROMOTE_SCRIPT.as_bytes(), b"2", self.staging_key, self.key.name, &expiry, &replaces];
        self.rounds.push(Purpose::Make, self.key, &args, 0)
    }
}
