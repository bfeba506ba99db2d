//! Writing and removing a primary's stamp.

use slotway_coordination::stamp::Stamp;
use slotway_link::CallError;
use slotway_topology::stamp::{DATABASE, KEY, LIBRARY};

use super::Permit;

/// Beyond what a full server uses, this leaves room for the largest stamp.
const HEADROOM_BYTES: u64 = 4 << 20;

type Commands = Vec<Vec<Vec<u8>>>;

fn command(args: &[&[u8]]) -> Vec<Vec<u8>> {
    args.iter().map(|arg| arg.to_vec()).collect()
}

fn in_database(database: u32, args: &[&[u8]]) -> Commands {
    vec![command(&[b"SELECT", database.to_string().as_bytes()]), command(args), command(&[b"SELECT", b"0"])]
}

impl Permit<'_> {
    /// Replaces the stamp that the latest examination found, if it found one.
    pub(crate) async fn write_stamp(&mut self, stamp: &Stamp) -> Result<(), CallError> {
        let mut commands = match self.0.has_functions {
            true => vec![command(&[b"FUNCTION", b"LOAD", b"REPLACE", stamp.library().as_bytes()])],
            false => in_database(DATABASE.into(), &[b"SET", KEY, stamp.text().as_bytes()]),
        };
        match self.run_all(&commands).await {
            Err(error) if error.has_code("OOM") => {}
            Ok(()) if !self.0.has_stamp_in_place() => return self.remove_stamp_key().await,
            outcome => return outcome,
        }
        // Slots must be able to leave a full server. All three commands go in one write, so the limit comes back
        // even if the dashboard dies.
        let info = self.0.info().await?;
        let [limit, used] = ["maxmemory", "used_memory"].map(|field| info.number(field).unwrap_or(0));
        let set_limit =
            |bytes: u64| command(&[b"CONFIG", b"SET", b"maxmemory", bytes.to_string().as_bytes()]);
        commands.insert(0, set_limit(used + HEADROOM_BYTES));
        commands.push(set_limit(limit));
        self.run_all(&commands).await
    }

    pub(crate) async fn remove_stamp(&mut self) -> Result<(), CallError> {
        if self.0.has_functions {
            match self.call(&["FUNCTION", "DELETE", LIBRARY]).await {
                Err(CallError::Reply(message)) if message.contains("not found") => {}
                outcome => drop(outcome?),
            }
        }
        self.remove_stamp_key().await
    }

    async fn remove_stamp_key(&mut self) -> Result<(), CallError> {
        let Some(database) = self.0.stamp_database else { return Ok(()) };
        self.run_all(&in_database(database, &[b"DEL", KEY])).await
    }

    async fn run_all(&mut self, commands: &Commands) -> Result<(), CallError> {
        self.pipeline(commands).await?.into_iter().try_for_each(|reply| CallError::check(reply).map(drop))
    }
}
