//! What a command in the replication stream has changed. Naming too much is safe; naming too little is not.

use slotway_protocol::Request;
use slotway_protocol::command::{self, Command, CommandId, KeyFlags};
use slotway_protocol::number::parse_i64;

use super::backlog::Backlog;
use super::change::{self, Change};
use super::parser::DROPPED;
use crate::drivers::jobs::selection::Databases;
use crate::drivers::jobs::writer::{CHANNEL, UNSEEN};

/// The stream carries a script rather than its writes, which cannot be known.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct VerbatimScript;

/// What the stream has said so far, as far as its next command depends on it.
pub(super) struct Context {
    /// The selected database or, before the first SELECT, each that it may be. With none, those commands are taken to
    /// be older than the scan, which will see what they did.
    databases: Databases,
    is_in_transaction: bool,
    is_skipping: bool,
}

impl Context {
    pub(super) fn new(databases: Databases) -> Self {
        Self { databases, is_in_transaction: false, is_skipping: false }
    }

    /// Notes a command's changes.
    pub(super) fn note(
        &mut self,
        backlog: &mut Backlog,
        request: &Request<'_>,
    ) -> Result<(), VerbatimScript> {
        let command = command::resolve(request).ok();
        match command.map(|command| command.id) {
            Some(CommandId::Select) => self.databases = Databases::only(number(request, 1)),
            Some(CommandId::Multi) => self.is_in_transaction = true,
            Some(CommandId::Exec) => (self.is_in_transaction, self.is_skipping) = (false, false),
            Some(CommandId::Publish) => {
                let is_mark = request.arg(1) == CHANNEL && request.arg(2) == UNSEEN;
                self.is_skipping |= is_mark && self.is_in_transaction && backlog.skips_unseen;
            }
            _ if self.is_skipping => {}
            // In a database that the cluster lacks, only these can change one that it has.
            Some(CommandId::Flushall | CommandId::Swapdb | CommandId::Move | CommandId::Copy)
                if self.databases.is_empty() =>
            {
                note_in(backlog, u8::MAX, command, request)?
            }
            _ => {
                self.databases.iter().try_for_each(|database| note_in(backlog, database, command, request))?
            }
        }
        Ok(())
    }
}

fn number(request: &Request<'_>, at: usize) -> u8 {
    request.get(at).and_then(parse_i64).map_or(u8::MAX, |it| it.try_into().unwrap_or(u8::MAX))
}

fn note_in(
    backlog: &mut Backlog,
    database: u8,
    command: Option<&Command>,
    request: &Request<'_>,
) -> Result<(), VerbatimScript> {
    let number = |at| number(request, at);
    match command.map(|command| command.id) {
        Some(CommandId::Eval | CommandId::Evalsha) => return Err(VerbatimScript),
        Some(CommandId::Flushall) => backlog.invalidate(Databases::ALL),
        Some(CommandId::Flushdb) => backlog.invalidate(Databases::only(database)),
        Some(CommandId::Swapdb) => {
            backlog.invalidate(Databases::only(number(1)).with(Databases::only(number(2))))
        }
        Some(CommandId::Move) => {
            [database, number(2)].into_iter().for_each(|side| whole(backlog, side, request.arg(1)))
        }
        Some(CommandId::Copy) => {
            let option = (3..request.len()).rfind(|&at| request.arg_is(at, "db"));
            whole(backlog, option.map_or(database, |at| number(at + 1)), request.arg(2));
        }
        _ => match command {
            Some(command) => note_keys(backlog, database, command, request),
            // A module's command, or one newer than the table: any argument may be a key.
            None => request.args().skip(1).for_each(|name| backlog.note(database, name, Change::Whole)),
        },
    }
    Ok(())
}

fn note_keys(backlog: &mut Backlog, database: u8, command: &Command, request: &Request<'_>) {
    for (at, _) in command.keys(request).with_flags().filter(|(_, flags)| !flags.contains(KeyFlags::RO)) {
        let name = request.arg(at);
        if name != DROPPED && backlog.is_large(database, name) {
            backlog.note(database, name, change::of(command, request, at));
        } else {
            whole(backlog, database, name);
        }
    }
}

fn whole(backlog: &mut Backlog, database: u8, name: &[u8]) {
    if name == DROPPED {
        backlog.invalidate(Databases::only(database));
    } else {
        backlog.note(database, name, Change::Whole);
    }
}

#[cfg(test)]
mod tests {
    use slotway_protocol::OwnedRequest;
    use slotway_topology::{Colocation, SlotSet};

    use super::*;
    use crate::drivers::jobs::feed::Key;
    use crate::drivers::jobs::key_type::KeyType;
    use crate::drivers::jobs::selection::Selection;

    fn after(prepare: impl FnOnce(&mut Backlog), lines: &[&str]) -> Backlog {
        let mut backlog = Backlog::new(Selection::new(&Colocation::default(), |_| Some(0)), 1 << 20);
        prepare(&mut backlog);
        let mut context = Context::new(Databases::default());
        for line in lines {
            let request = OwnedRequest::from_args(&line.split(' ').collect::<Vec<_>>());
            context.note(&mut backlog, &request.view()).unwrap();
        }
        backlog
    }

    fn changed(mut backlog: Backlog) -> Vec<String> {
        let keys = backlog.take(&SlotSet::all()).into_iter();
        let mut keys: Vec<_> =
            keys.map(|key| format!("{}:{}", key.database, key.name.escape_ascii())).collect();
        keys.sort();
        keys
    }

    #[test]
    fn every_written_key_is_noted_in_its_database() {
        let stream = [
            "SET early 1",
            "SELECT 2",
            "MULTI",
            "MSET a 1 b 2",
            "SUNIONSTORE c read",
            "MOVE d 3",
            "COPY read e DB 4 REPLACE",
            "EXEC",
            "PUBLISH channel text",
            "REPLCONF GETACK *",
            "JSON.SET f $",
            "SET __slotway__:own 1",
            "SELECT 300",
            "SET beyond 1",
        ];
        assert_eq!(changed(after(|_| {}, &stream)), ["2:$", "2:a", "2:b", "2:c", "2:d", "2:f", "3:d", "4:e"]);
    }

    #[test]
    fn a_moves_batch_is_skipped_only_on_request_and_only_to_its_end() {
        let mark = "PUBLISH __slotway__:feed unseen";
        let stream = ["SELECT 0", mark, "SET a 1", "MULTI", mark, "SELECT 1", "UNLINK b", "EXEC", "SET c 1"];
        assert_eq!(changed(after(|_| {}, &stream)), ["0:a", "1:b", "1:c"]);
        assert_eq!(changed(after(|backlog| backlog.skips_unseen = true, &stream)), ["0:a", "1:c"]);
    }

    #[test]
    fn a_flush_or_a_lost_name_invalidates_only_its_databases() {
        let stream = ["SELECT 1", "FLUSHDB ASYNC", "SWAPDB 4 5", "SELECT 7", "DEL a __slotway__:dropped"];
        assert!(after(|_| {}, &stream).invalid().iter().eq([1, 4, 5, 7]));
    }

    #[test]
    fn a_large_key_is_followed_by_member_while_its_commands_allow() {
        let key = Key::new(0, b"z");
        let large = |backlog: &mut Backlog| backlog.begin_large(&key, KeyType::SortedSet);
        let mut backlog = after(large, &["SELECT 0", "ZADD z 1 a 2 b", "ZINCRBY z 1 c", "PEXPIREAT z 5"]);
        let mut members = backlog.take_members(&key);
        members.sort();
        assert_eq!(members, [b"a", b"b", b"c"]);
        assert_eq!(changed(backlog), [""; 0]);
        for line in ["ZUNIONSTORE z 1 other", "SADD z a", "DEL z"] {
            assert_eq!(changed(after(large, &["SELECT 0", line])), ["0:z"], "{line}");
        }
    }
}
