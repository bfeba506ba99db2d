//! MIGRATE, which holds the whole server until the target has answered, as it does in Redis.

use std::io::{self, BufReader, Write};
use std::time::Duration;

use slotway_protocol::encode;

use super::ok;
use super::prelude::*;
use crate::config::HostAndPort;
use crate::tls::Outbound;
use crate::{rdb, replication};

pub(super) fn handler(id: CommandId) -> Option<Handler> {
    (id == CommandId::Migrate).then_some(migrate)
}

#[derive(Default)]
struct Migration<'a> {
    keeps_source: bool,
    replaces: bool,
    credentials: Vec<&'a [u8]>,
    keys: Vec<&'a [u8]>,
}

impl<'a> Migration<'a> {
    fn parse(request: Request<'a>) -> Outcome<Self> {
        let (mut migration, mut options) =
            (Self { keys: vec![request.arg(3)], ..Self::default() }, Options::new(request, 6));
        while let Some(option) = options.next() {
            match &*option.to_ascii_lowercase() {
                b"copy" => migration.keeps_source = true,
                b"replace" => migration.replaces = true,
                b"auth" => migration.credentials = vec![options.value()?],
                b"auth2" => migration.credentials = vec![options.value()?, options.value()?],
                b"keys" if request.arg(3).is_empty() => migration.keys = options.by_ref().collect(),
                b"keys" => {
                    return Err(Error::fixed(
                        "ERR When using MIGRATE KEYS option, the key argument must be set to the empty string",
                    ));
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(migration)
    }

    fn restore_command(&self, context: &Context, key: &[u8]) -> Vec<u8> {
        let ttl_ms = context
            .deadline_ms(key)
            .map_or(0, |deadline_ms| (deadline_ms - context.now_ms()).max(1))
            .to_string();
        let payload = rdb::dump(context.peek_value(key).expect("missing keys were left out"));
        let (mut command, args) = (Vec::new(), [b"RESTORE", key, ttl_ms.as_bytes(), &payload, b"REPLACE"]);
        encode::command(&mut command, &args[..4 + usize::from(self.replaces)]);
        command
    }
}

fn migrate(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let mut migration = Migration::parse(request)?;
    let timeout_ms = u64::try_from(parse::integer(request.arg(5))?).ok().filter(|&ms| ms > 0).unwrap_or(1000);
    parse::integer(request.arg(4))?;
    migration.keys.retain(|key| context.read_value(key).is_some());
    if migration.keys.is_empty() {
        reply.simple("NOKEY");
        return Ok(());
    }
    let target = HostAndPort::parse(request.arg(1), request.arg(2)).ok_or(Error::NOT_INTEGER)?;
    let socket = replication::dial(&target, Duration::from_millis(timeout_ms))
        .and_then(|socket| Outbound::new(socket, &target.host, context.server.tls.migration.as_ref()))
        .map_err(|_| Error::fixed("IOERR error or timeout connecting to the client"))?;
    let mut connection = BufReader::new(socket);
    // Answered before any key is sent, so that none can land in the wrong database.
    let preamble = [[&[&b"AUTH"[..]], &migration.credentials[..]].concat(), vec![b"SELECT", request.arg(4)]];
    for args in preamble.iter().filter(|args| args.len() > 1) {
        let mut command = Vec::new();
        encode::command(&mut command, args);
        send(&mut connection, &command)?;
        receive(&mut connection)??;
    }
    migration
        .keys
        .iter()
        .try_for_each(|key| send(&mut connection, &migration.restore_command(context, key)))?;
    let mut outcome = Ok(());
    for &key in &migration.keys {
        let stored = receive(&mut connection)?;
        if stored.is_ok() && !migration.keeps_source && context.remove(key) {
            context.changed(key, Events::GENERIC, "del");
            context.propagate(&[b"DEL", key]);
        }
        outcome = outcome.and(stored);
    }
    outcome.and_then(|()| ok(reply))
}

fn send(connection: &mut BufReader<impl Write>, bytes: &[u8]) -> Outcome {
    connection
        .get_mut()
        .write_all(bytes)
        .map_err(|_| Error::fixed("IOERR error or timeout writing to target instance"))
}

/// The outer error is the connection's, and the inner one the target's answer.
fn receive(connection: &mut impl io::BufRead) -> Outcome<Outcome> {
    let line = replication::read_line(connection)
        .map_err(|_| Error::fixed("IOERR error or timeout reading to target instance"))?;
    let refusal =
        || Error::new(format!("ERR Target instance replied with error: {}", line.trim_start_matches('-')));
    Ok(if line.starts_with('+') { Ok(()) } else { Err(refusal()) })
}
