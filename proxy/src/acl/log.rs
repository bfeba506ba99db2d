//! ACL LOG: this proxy's refusals, and those of the servers inside its clients' scripts.

use std::time::SystemTime;

use slotway_protocol::acl::{DenialLog, LogEntry, LogSubject, Refused};
use slotway_protocol::{Request, Value};
use slotway_topology::access::{self, Purpose};

use super::lock;
use crate::client::Session;
use crate::commands::{self, arguments};
use crate::fault::{Outcome, ok, request};

/// As Redis keeps by default.
const MAX_ENTRIES: usize = 128;
const DEFAULT_COUNT: i64 = 10;

#[derive(Default)]
pub(super) struct Log {
    own: DenialLog,
    /// The servers' logs serve every proxy, so they are not reset but read from this time on.
    reset_ms: i64,
}

fn now_ms() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_millis() as i64)
}

pub(super) fn record(session: &Session, refused: Refused, object: &[u8], user: &[u8]) {
    let context = if session.in_exec || session.transaction.is_some() { "multi" } else { "toplevel" };
    let subject = LogSubject::new(refused, context, object, user);
    let client = commands::describe_client(&session.client).trim_end().to_owned();
    lock(&session.worker.shared.gate.log).own.record(subject, client, now_ms(), MAX_ENTRIES);
}

pub(super) async fn run(session: &Session, request: Request<'_>) -> Outcome {
    let log = &session.worker.shared.gate.log;
    if request.len() > 3 {
        return Err(arguments::subcommand_syntax(request));
    }
    if request.arg_is(2, "reset") {
        let mut log = lock(log);
        log.own.clear();
        log.reset_ms = now_ms();
        return ok();
    }
    let count = request.get(2).map_or(Ok(DEFAULT_COUNT), arguments::integer)?.max(0) as usize;
    let mut entries = from_servers(session).await;
    {
        let log = lock(log);
        entries.retain(|entry| entry.updated_ms > log.reset_ms);
        entries.extend(log.own.entries().cloned());
    }
    entries.sort_by_key(|entry| std::cmp::Reverse(entry.updated_ms));
    let now_ms = now_ms();
    session.encode(&Value::Array(entries.iter().take(count).map(|entry| entry.describe(now_ms)).collect()))
}

/// What the groups that answer have refused to this proxy's script users.
async fn from_servers(session: &Session) -> Vec<LogEntry> {
    let (routes, asked_ms) = (session.worker.snapshot(), now_ms());
    let groups = routes.all_groups().unwrap_or_default();
    let replies =
        commands::ask_responsive(session, &groups, &request!("ACL", "LOG", MAX_ENTRIES.to_string())).await;
    let translate = |entry: &Value| {
        let text = |name| entry.field(name)?.as_str();
        let (proxy_id, Purpose::Scripts { user_id, .. }) = access::parse_user_name(text("username")?)? else {
            return None;
        };
        let is_ours = proxy_id == session.worker.shared.identity.id;
        let account = routes.accounts.all().find(|account| is_ours && account.id == user_id)?;
        let refused = match text("reason")? {
            "command" => Refused::Command,
            "key" => Refused::Key,
            "channel" => Refused::Channel,
            _ => return None,
        };
        let age_seconds: f64 = match entry.field("age-seconds")? {
            Value::Double(text) | Value::Bulk(text) => str::from_utf8(text).ok()?.parse().ok()?,
            _ => return None,
        };
        let updated_ms = asked_ms - (age_seconds * 1000.0) as i64;
        Some(LogEntry {
            subject: LogSubject::new(refused, "lua", entry.field("object")?.as_bytes()?, &account.user.name),
            id: entry.field("entry-id").and_then(Value::as_integer).unwrap_or(0) as u64,
            count: entry.field("count")?.as_integer()? as u64,
            created_ms: updated_ms,
            updated_ms,
            client: text("client-info")?.to_owned(),
        })
    };
    let logs = replies.into_iter().flatten().filter_map(|reply| Value::decode(&reply).ok());
    logs.flat_map(|log| Vec::from_iter(log.as_array().unwrap_or_default().iter().filter_map(translate)))
        .collect()
}
