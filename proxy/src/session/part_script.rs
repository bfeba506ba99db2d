//! Runs a part of a transaction as a script, where MULTI will not do.
//!
//! A full server refuses any transaction, but lets a script that has written once go on writing. FLUSHALL, FLUSHDB and
//! SWAPDB must leave Slotway's own keys where they are. And only a script can store a write's reply together with it.

use slotway_coordination::commit::{Call, RECORDS_DATABASE, RECORDS_KEY};
use slotway_protocol::command::{CommandId, Route};
use slotway_protocol::{Protocol, encode, reply};
use slotway_topology::stamp;

use crate::base::arguments::command_of;
use crate::base::fault::{self, Fault, Reply, build, flatten, integer};

/// KEYS are the records, the journal and the stamp. ARGV begins with the protocol, the databases of the records and of
/// the stamp, whether the calls are wide, and a [`Note`] as its kind, name and value. Each call follows as its database, its
/// number of arguments, and those.
const SCRIPT: &str = "\
local home, note, name, value = ARGV[2], ARGV[5], ARGV[6], ARGV[7]
local is_entry = note == 'entry' or note == 'first-entry'
local done = is_entry and redis.call('HGET', KEYS[2], name .. ':replies')
redis.setresp(tonumber(ARGV[1]))
if done then return cmsgpack.unpack(done) end
if note ~= 'first-entry' then redis.call('HDEL', KEYS[1], '') end
local databases, kept = ARGV[4] == 'wide' and {home, home, ARGV[3]} or {}, {}
for index, database in ipairs(databases) do
  redis.call('SELECT', database)
  kept[index] = redis.call('DUMP', KEYS[index])
  redis.call('DEL', KEYS[index])
end
local replies, at = {}, 8
while at <= #ARGV do
  local last = at + 1 + tonumber(ARGV[at + 1])
  redis.call('SELECT', ARGV[at])
  replies[#replies + 1] = {redis.pcall(unpack(ARGV, at + 2, last))}
  at = last + 1
end
for index, database in ipairs(databases) do
  redis.call('SELECT', database)
  redis.call('DEL', KEYS[index])
  if kept[index] then redis.call('RESTORE', KEYS[index], 0, kept[index]) end
end
redis.call('SELECT', home)
if is_entry then
  local stored = redis.pcall('HSET', KEYS[2], name, value, name .. ':replies', cmsgpack.pack(replies))
  -- Redis 6.2 puts the place in the script before the error's code.
  if type(stored) == 'table' then return {err = stored.err:match('^@user_script.-: %-(.*)') or stored.err} end
elseif note == 'record' then
  redis.call('HSET', KEYS[1], name, value)
elseif note == 'end' then
  redis.call('HDEL', KEYS[1], name)
  redis.call('DEL', KEYS[2])
end
return replies";

/// What is stored together with the calls.
#[derive(Clone, Copy)]
pub enum Note<'a> {
    Nothing,
    /// The record of the transaction with this id.
    Record(&'a str, &'a [u8]),
    /// That transaction's record and journal are removed.
    End(&'a str),
    /// An entry of the journal, which gets the calls' replies too. If it is there already, those are the answer and nothing
    /// runs. A full server refuses only the one that `is_first`.
    Entry {
        name: &'a str,
        value: &'a [u8],
        is_first: bool,
    },
}

/// Lua passes no more than about 8,000 arguments. It is even, so that MSET's pairs stay together.
const MAX_ARGUMENTS: usize = 7990;

pub struct PartScript {
    pub request: Vec<u8>,
    /// Into how many calls each was cut.
    pieces: Vec<usize>,
    protocol: Protocol,
}

/// Whether the calls concern whole databases. Such a call is alone in its part.
pub fn is_wide(calls: &[Call]) -> bool {
    use CommandId::{Flushall, Flushdb, Swapdb};
    matches!(calls, [call] if command_of(&call.request).is_some_and(|it| matches!(it.id, Flushall | Flushdb | Swapdb)))
}

impl PartScript {
    /// `None` if a script cannot make the calls.
    pub fn new(calls: &[Call], note: Note<'_>, journal_key: &[u8], protocol: Protocol) -> Option<Self> {
        let (kind, name, value) = match note {
            Note::Nothing => ("", "", &[][..]),
            Note::Record(id, record) => ("record", id, record),
            Note::End(id) => ("end", id, &[][..]),
            Note::Entry { name, value, is_first } => {
                (if is_first { "first-entry" } else { "entry" }, name, value)
            }
        };
        let numbers = [protocol.number(), RECORDS_DATABASE, stamp::DATABASE].map(|number| number.to_string());
        let words = [if is_wide(calls) { "wide" } else { "" }, kind, name].map(str::as_bytes);
        let start = [b"EVAL", SCRIPT.as_bytes(), b"3", RECORDS_KEY, journal_key, stamp::KEY];
        let (mut arguments, mut count, mut pieces) = (Vec::new(), 0, Vec::new());
        let mut add = |argument: &[u8]| {
            encode::bulk(&mut arguments, argument);
            count += 1;
        };
        start
            .into_iter()
            .chain(numbers.iter().map(String::as_bytes))
            .chain(words)
            .chain([value])
            .for_each(&mut add);
        for call in calls {
            let command = command_of(&call.request);
            let words = Vec::from_iter(reply::elements(&call.request)?.filter_map(reply::string));
            let may_be_cut = command.is_some_and(|it| it.route == Route::Split && it.id != CommandId::Mget);
            if command.is_some_and(|it| it.route == Route::Script)
                || (words.len() > MAX_ARGUMENTS && !may_be_cut)
            {
                return None;
            }
            let (name, rest) = words.split_first()?;
            let chunks = Vec::from_iter(rest.chunks(MAX_ARGUMENTS).chain(rest.is_empty().then_some(rest)));
            pieces.push(chunks.len());
            for chunk in chunks {
                add(call.database.to_string().as_bytes());
                add((1 + chunk.len()).to_string().as_bytes());
                [name].into_iter().chain(chunk).for_each(|word| add(word));
            }
        }
        Some(Self { request: [build(|out| encode::array(out, count)), arguments].concat(), pieces, protocol })
    }

    /// Each call's reply, given the script's.
    pub fn replies(&self, reply: &[u8]) -> Result<Vec<Reply>, Fault> {
        // Each is in an array of its own, since a null would end a Lua table.
        let unwrap = |wrapped| match reply::elements(wrapped).and_then(|mut it| it.next()) {
            Some(reply) => reply.to_vec(),
            None => build(|out| encode::null(out, self.protocol)),
        };
        let mut replies = fault::elements(reply)?.into_iter().map(unwrap);
        let join = |&count: &usize| {
            let mut pieces = Vec::from_iter(replies.by_ref().take(count));
            match pieces.iter().map(|it| reply::integer(it)).sum::<Option<i64>>() {
                Some(sum) if count > 1 => Ok(flatten(integer(sum))),
                _ => pieces.pop().ok_or_else(Fault::unexpected_reply),
            }
        };
        self.pieces.iter().map(join).collect()
    }
}
