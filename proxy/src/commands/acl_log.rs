//! ACL LOG: this proxy's refusals, and those of the servers inside its clients' scripts.

use slotway_protocol::acl::{LogEntry, LogSubject, Refused};
use slotway_protocol::{Request, Value};
use slotway_topology::access::{self, Purpose};

use crate::base::arguments;
use crate::base::fault::{Outcome, ok, request};
use crate::client::MAX_LOG_ENTRIES;
use crate::process::now_unix_ms;
use crate::session::Session;

const DEFAULT_COUNT: i64 = 10;

pub(super) async fn run(session: &Session, request: Request<'_>) -> Outcome {
    let refusals = &session.client.clients.refusals;
    if request.len() > 3 {
        return Err(arguments::subcommand_syntax(request));
    }
    if request.arg_is(2, "reset") {
        refusals.reset_log();
        return ok();
    }
    let count = request.get(2).map_or(Ok(DEFAULT_COUNT), arguments::integer)?.max(0) as usize;
    let mut entries = refusals.log_with(from_servers(session).await);
    entries.sort_by_key(|entry| std::cmp::Reverse(entry.updated_ms));
    let now_ms = now_unix_ms() as i64;
    session.encode(&Value::Array(entries.iter().take(count).map(|entry| entry.describe(now_ms)).collect()))
}

/// What the groups that answer have refused to this proxy's script users.
async fn from_servers(session: &Session) -> Vec<LogEntry> {
    let (routes, asked_ms) = (session.snapshot(), now_unix_ms() as i64);
    let groups = routes.all_groups().unwrap_or_default();
    let replies =
        session.groups.ask_responsive(&groups, &request!("ACL", "LOG", MAX_LOG_ENTRIES.to_string())).await;
    let accounts = session.client.clients.accounts();
    let translate = |entry: &Value| {
        let text = |name| entry.field(name)?.as_str();
        let (proxy_id, Purpose::Scripts { user_id, .. }) = access::parse_user_name(text("username")?)? else {
            return None;
        };
        let is_ours = proxy_id == session.process().identity.id;
        let account = accounts.all().find(|account| is_ours && account.id == user_id)?;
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
