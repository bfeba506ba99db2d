//! A connection to a data server on which nothing can be deleted or overwritten without a permit.

use std::io;
use std::time::{Duration, Instant};

use slotway_coordination::failover::ProbeResult;
use slotway_coordination::stamp::Reading;
use slotway_link::{CallError, Connection, Info};
use slotway_protocol::Value;
use slotway_protocol::command::{self, CommandId, Flags, Route};
use slotway_topology::stamp::{DATABASE, KEY, LIBRARY};

const READ_LIBRARY: [&[u8]; 5] = [b"FUNCTION", b"LIST", b"LIBRARYNAME", LIBRARY.as_bytes(), b"WITHCODE"];

/// The only kind of connection that the dashboard has to a data server.
///
/// A connection cannot outlive the server's process. So what [`Self::examine`] finds is true of the very process
/// that then gets the commands, whatever has become of its address.
pub(crate) struct Guarded {
    pub(super) connection: Connection,
    /// Empty until it has been examined.
    pub(super) run_id: String,
    pub(super) has_functions: bool,
    /// Where the stamp was last found, if it is a key.
    pub(super) stamp_database: Option<u32>,
    /// The stamp as it was last stored, so that it is parsed only when it changes.
    last_stamp: (Vec<u8>, Reading),
}

/// Whether a command could delete or overwrite data. One that the table does not know could.
pub(crate) fn is_destructive<A: AsRef<[u8]>>(args: &[A]) -> bool {
    use CommandId::{Debug, Failover, Replicaof, Shutdown, Slaveof};
    let mut names = args.iter().map(AsRef::as_ref);
    let Some(command) = names.next().and_then(command::lookup) else { return true };
    let command = names.next().and_then(|name| command.subcommand(name)).unwrap_or(command);
    command.flags.contains(Flags::WRITE)
        || command.route == Route::Script
        || matches!(command.id, Replicaof | Slaveof | Failover | Shutdown | Debug)
}

impl Guarded {
    pub(crate) fn new(connection: Connection) -> Self {
        let (run_id, has_functions, stamp_database, last_stamp) = Default::default();
        Self { connection, run_id, has_functions, stamp_database, last_stamp }
    }

    /// [`Connection::call`], for a command that is not [destructive](is_destructive).
    pub(crate) async fn call<A: AsRef<[u8]>>(&mut self, args: &[A]) -> Result<Value, CallError> {
        CallError::check(self.pipeline(&[args]).await?.remove(0))
    }

    /// [`Connection::pipeline`], for commands that are not [destructive](is_destructive).
    pub(crate) async fn pipeline<C: AsRef<[A]>, A: AsRef<[u8]>>(
        &mut self,
        commands: &[C],
    ) -> Result<Vec<Value>, CallError> {
        let is_harmless = commands.iter().all(|args| !is_destructive(args.as_ref()));
        assert!(is_harmless, "a command that changes data takes a permit");
        self.connection.pipeline(commands).await
    }

    /// Has the server check that it knows and allows each command, and runs none: they are queued in a
    /// transaction that is then discarded.
    pub(crate) async fn rehearse(&mut self, commands: &[Vec<&str>]) -> Result<Vec<Value>, CallError> {
        self.connection.call(&["MULTI"]).await?;
        let replies = self.connection.pipeline(commands).await?;
        self.connection.call(&["DISCARD"]).await.map(|_| replies)
    }

    pub(crate) async fn info(&mut self) -> Result<Info, CallError> {
        Info::fetch(&mut self.connection).await
    }

    /// Reads the server's INFO and its stamp.
    pub(crate) async fn examine(&mut self) -> Result<(Info, ProbeResult), CallError> {
        if self.run_id.is_empty() {
            let info = Info::new(self.call(&["INFO", "server"]).await?.as_bytes().unwrap_or_default());
            let run_id = info.field("run_id").ok_or_else(|| io::Error::other("its INFO has no run id"))?;
            (self.run_id, self.has_functions) = (run_id.to_owned(), info.version() >= Some((7, 0)));
        }
        let asked_at = Instant::now();
        let questions: [&[&[u8]]; 2] = [&[b"INFO"], &READ_LIBRARY];
        let mut replies = self.pipeline(&questions[..1 + usize::from(self.has_functions)]).await?.into_iter();
        let info = CallError::check(replies.next().expect("INFO was sent"))?;
        let info = Info::new(info.as_bytes().unwrap_or_default());
        let mut seen = super::info::probe_result(asked_at, &info);
        if seen.is_loading {
            return Ok((info, seen));
        }
        let listed = replies.next().map(CallError::check).map(unless_stale).transpose()?;
        let library = listed.as_ref().and_then(|listed| listed.as_array()?.first()?.field("library_code"));
        let stored = match library.and_then(Value::as_bytes) {
            Some(code) if self.stamp_database.is_none() => Some(code.to_vec()),
            code => {
                let key = self.read_stamp_key(&info).await?;
                code.map(<[u8]>::to_vec).or(key)
            }
        };
        if let Some(stored) = stored {
            if stored != self.last_stamp.0 || stored.is_empty() {
                self.last_stamp = (stored.clone(), Reading::parse(&stored));
            }
            seen.stamp = self.last_stamp.1.clone();
        }
        for count in [&mut seen.keys, &mut seen.lasting_keys] {
            *count = count.saturating_sub(self.stamp_database.is_some().into());
        }
        Ok((info, seen))
    }

    /// It is looked for in every database, since a SWAPDB that did not pass a proxy takes it along. The
    /// connection is left in database 0.
    async fn read_stamp_key(&mut self, info: &Info) -> Result<Option<Vec<u8>>, CallError> {
        let mut databases: Vec<_> = info.databases().map(|(number, _)| number).collect();
        databases.sort_by_key(|number| *number != u32::from(DATABASE));
        self.stamp_database = None;
        for database in databases {
            let number = database.to_string();
            let questions: [[&[u8]; 2]; 3] =
                [[b"SELECT", number.as_bytes()], [b"GET", KEY], [b"SELECT", b"0"]];
            let stored = match unless_stale(CallError::check(self.pipeline(&questions).await?.remove(1))) {
                Err(error) if error.has_code("WRONGTYPE") => Some(Vec::new()),
                reply => reply?.as_bytes().map(<[u8]>::to_vec),
            };
            if stored.is_some() {
                self.stamp_database = Some(database);
                return Ok(stored);
            }
        }
        Ok(None)
    }

    /// Whether the stamp that was last read is where this version of the server should keep it.
    pub(crate) fn has_stamp_in_place(&self) -> bool {
        self.stamp_database == (!self.has_functions).then_some(DATABASE.into())
    }

    pub(crate) fn has_functions(&self) -> bool {
        self.has_functions
    }

    pub(crate) fn set_timeout(&mut self, timeout: Duration) {
        self.connection.set_timeout(timeout);
    }

    /// [`Connection::closed`].
    pub(crate) async fn closed(&mut self) {
        self.connection.closed().await;
    }

    pub(crate) fn is_usable(&self) -> bool {
        self.connection.is_usable()
    }

    /// For a job's own pipelining, which has to apply [`is_destructive`] itself.
    pub(crate) fn into_parts(self) -> (slotway_link::Stream, bytes::BytesMut) {
        self.connection.into_parts()
    }
}

/// A replica with `replica-serve-stale-data no` shows nothing while its link is down. It is then judged as one
/// without a stamp, by its history.
fn unless_stale(reply: Result<Value, CallError>) -> Result<Value, CallError> {
    reply.or_else(|error| if error.has_code("MASTERDOWN") { Ok(Value::Null) } else { Err(error) })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whatever_can_cost_data_is_destructive() {
        let judge = |line: &str| is_destructive(&Vec::from_iter(line.split(' ')));
        for line in [
            "REPLICAOF h 1",
            "slaveof no one",
            "UNLINK k",
            "FLUSHALL",
            "EVAL s 0",
            "FUNCTION FLUSH",
            "NEW.THING",
        ] {
            assert!(judge(line), "{line}");
        }
        for line in ["INFO", "FUNCTION LIST", "ACL DELUSER u", "CONFIG SET hz 1", "DUMP k", "SCRIPT LOAD s"] {
            assert!(!judge(line), "{line}");
        }
    }
}
