//! Keeping Slotway's users out of a server's files.
//!
//! A restarted server is fenced because it has forgotten them. CONFIG REWRITE and ACL SAVE write them down, and a
//! Sentinel that was left running sends the first by itself. So whenever somebody has saved them, the file is
//! written once more with all of them turned off.
//!
//! CONFIG REWRITE also saves whom a replica follows, and its login. A replica that was promoted would go back to its
//! old primary after a restart, and copy it. So such a file is written again after each change of role too.

use slotway_link::{CallError, Info};
use slotway_protocol::Value;

use crate::drivers::permit::Guarded;
use crate::drivers::servers::strings;

const READ_COUNTS: [&str; 2] = ["INFO", "commandstats"];

/// The file in which one run of a server would save its users.
pub(crate) struct UserFile {
    save_command: [&'static str; 2],
    /// The lines of `INFO commandstats` that count saves. Redis 6.2 counts no subcommands, but Sentinel's
    /// SLAVEOF, which the dashboard never sends, always comes with a CONFIG REWRITE.
    counters: &'static [&'static str],
    saves_seen: u64,
    /// Whether the file is known to have users that are on.
    pub is_open: bool,
    /// Whether anything of Slotway's has ever been saved there.
    pub was_written: bool,
}

/// Writes the file of a server that has lost Slotway's users and credentials, if they were ever saved there.
pub(crate) async fn save_without_users(connection: &mut Guarded) -> Result<(), CallError> {
    let info = connection.info().await?;
    let Some(mut file) = UserFile::find(connection, &info).await? else { return Ok(()) };
    file.look(connection).await?;
    if file.is_open { file.close(connection, &[]).await } else { Ok(()) }
}

impl UserFile {
    /// `None` if the server has no such file.
    pub(crate) async fn find(connection: &mut Guarded, info: &Info) -> Result<Option<Self>, CallError> {
        let has_acl_file = match connection.call(&["CONFIG", "GET", "aclfile"]).await {
            Err(CallError::Reply(_)) => false,
            reply => strings(&reply?).nth(1).is_some_and(|path| !path.is_empty()),
        };
        let (save_command, counters): (_, &[&str]) = match has_acl_file {
            true => (["ACL", "SAVE"], &["cmdstat_acl|save"]),
            false if info.field("config_file").is_none_or(str::is_empty) => return Ok(None),
            false if connection.has_functions() => (["CONFIG", "REWRITE"], &["cmdstat_config|rewrite"]),
            false => (["CONFIG", "REWRITE"], &["cmdstat_slaveof"]),
        };
        Ok(Some(Self { save_command, counters, saves_seen: 0, is_open: false, was_written: false }))
    }

    /// Finds out whether somebody has saved the users since the last call.
    pub(crate) async fn look(&mut self, connection: &mut Guarded) -> Result<(), CallError> {
        let saves = self.saves(&connection.call(&READ_COUNTS).await?);
        // CONFIG RESETSTAT makes the count start again.
        self.is_open |= std::mem::replace(&mut self.saves_seen, saves) != saves && saves > 0;
        self.was_written |= self.is_open;
        Ok(())
    }

    /// Saves the file with `users` off. They are on again within the same transaction, and no connection notices.
    pub(crate) async fn close(&mut self, connection: &mut Guarded, users: &[&str]) -> Result<(), CallError> {
        let turn = |state| users.iter().map(move |user| vec!["ACL", "SETUSER", user, state]);
        let mut commands = vec![vec!["MULTI"]];
        commands.extend(turn("off").chain([self.save_command.into()]).chain(turn("on")));
        commands.extend([READ_COUNTS.into(), vec!["EXEC"]]);
        let replies = connection.pipeline(&commands).await?.into_iter().map(CallError::check);
        let results = replies.collect::<Result<Vec<_>, _>>()?.pop().expect("EXEC was sent");
        let results = results.as_array().unwrap_or_default();
        results.iter().try_for_each(|result| CallError::check(result.clone()).map(drop))?;
        (self.saves_seen, self.is_open) = (results.last().map_or(0, |counts| self.saves(counts)), false);
        Ok(())
    }

    /// Whether the server would start in the role that it had when the file was last written.
    pub(crate) fn has_role(&self) -> bool {
        self.was_written && self.save_command[0] == "CONFIG"
    }

    /// Such as `CONFIG REWRITE`.
    pub(crate) fn command(&self) -> String {
        self.save_command.join(" ")
    }

    fn saves(&self, counts: &Value) -> u64 {
        let counts = Info::new(counts.as_bytes().unwrap_or_default());
        let succeeded = |line: &str| {
            let count = |name| line.split(',').find_map(|it| it.strip_prefix(name)?.parse::<u64>().ok());
            count("calls=").unwrap_or(0).saturating_sub(count("failed_calls=").unwrap_or(0))
        };
        self.counters.iter().filter_map(|name| counts.field(name)).map(succeeded).sum()
    }
}
