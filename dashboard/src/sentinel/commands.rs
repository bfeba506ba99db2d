//! SENTINEL, ROLE and INFO.

use std::fmt::Write;

use axum::http::Method;
use serde::de::IgnoredAny;
use serde_json::json;
use slotway_coordination::events::Kind;
use slotway_protocol::{Value, glob};
use slotway_topology::api::{self, ErrorDetail, GroupOptions, Status};

use super::Sentinel;
use super::describe::{Master, REDIS_VERSION, masters, split};
use crate::http::{self, LocalCaller};

/// A reply, or an error that starts with its code.
pub(super) type Outcome = Result<Value, String>;

/// Each subcommand and what it takes.
const SUBCOMMANDS: [(&str, &str); 12] = [
    ("ckquorum", "<name>"),
    ("failover", "<name>"),
    ("get-master-addr-by-name", "<name>"),
    ("help", ""),
    ("master", "<name>"),
    ("masters", ""),
    ("myid", ""),
    ("replicas", "<name>"),
    ("reset", "<pattern>"),
    ("sentinels", "<name>"),
    ("set", "<name> down-after-milliseconds|quorum|parallel-syncs <value> ..."),
    ("slaves", "<name>"),
];

pub(super) fn ok() -> Value {
    Value::Simple(b"OK".into())
}

pub(super) fn wrong_arity(command: &str) -> String {
    format!("ERR wrong number of arguments for '{command}' command")
}

fn refusal(error: ErrorDetail) -> String {
    match &*error.code {
        api::code::UNAUTHORIZED => {
            "NOPERM the dashboard requires a login, so this port makes changes only if it has a sentinel_password".into()
        }
        _ => format!("ERR {}", error.message),
    }
}

fn find<'a>(status: &'a Status, name: &str) -> Result<Master<'a>, String> {
    masters(status)
        .find(|master| master.name == name)
        .ok_or_else(|| "ERR No such master with that name".into())
}

/// `arguments` starts with the subcommand.
pub(super) async fn sentinel(sentinel: &Sentinel, caller: LocalCaller, arguments: &[Vec<u8>]) -> Outcome {
    let words: Vec<_> = arguments.iter().map(|word| String::from_utf8_lossy(word)).collect();
    let (subcommand, words) =
        (words[0].to_lowercase(), words[1..].iter().map(|word| &**word).collect::<Vec<_>>());
    let status = async || sentinel.status().await.map_err(refusal);
    match (&*subcommand, &*words) {
        ("masters", []) => {
            Ok(Value::Array(masters(&*status().await?).map(|master| master.describe()).collect()))
        }
        ("master", [name]) => Ok(find(&*status().await?, name)?.describe()),
        ("replicas" | "slaves", [name]) => Ok(find(&*status().await?, name)?.replicas()),
        ("sentinels", [name]) => Ok(find(&*status().await?, name)?.sentinels(&sentinel.instance.member)),
        ("get-master-addr-by-name", [name]) => Ok(match find(&*status().await?, name) {
            Ok(master) => Value::Array(split(master.address).map(Value::bulk).into()),
            Err(_) => Value::NullArray,
        }),
        ("ckquorum", [name]) => check_quorum(sentinel, name).await,
        ("failover", [name]) => fail_over(sentinel, caller, group_name(&*status().await?, name)?).await,
        ("set", [name, options @ ..]) if options.len() >= 2 => {
            set(sentinel, caller, group_name(&*status().await?, name)?, options).await
        }
        ("reset", [pattern]) => Ok(reset(sentinel, &*status().await?, pattern)),
        ("myid", []) => Ok(Value::bulk(&sentinel.instance.member.id)),
        ("help", []) => {
            let line = |(name, usage): (&str, &str)| format!("SENTINEL {} {usage}", name.to_uppercase());
            Ok(Value::Array(SUBCOMMANDS.map(|entry| Value::Simple(line(entry).trim_end().into())).into()))
        }
        (known, _) if SUBCOMMANDS.iter().any(|(name, _)| *name == known) => {
            Err(wrong_arity(&format!("sentinel|{known}")))
        }
        ("monitor" | "remove", _) => Err("ERR groups are added and removed with `slotway group`".into()),
        (unknown, _) => Err(format!("ERR unknown subcommand '{unknown}'. Try SENTINEL HELP.")),
    }
}

fn group_name<'a>(status: &Status, name: &'a str) -> Result<&'a str, String> {
    let is_cluster = || format!("ERR {name} stands for a proxy, and this command takes a group's name");
    find(status, name)?.group.map(|_| name).ok_or_else(is_cluster)
}

/// It never answers from memory, since without a leader nothing can fail over.
async fn check_quorum(sentinel: &Sentinel, name: &str) -> Outcome {
    let status = sentinel.fresh_status().await.map_err(|error| format!("NOQUORUM {}", error.message))?;
    let count = |(_, health): (_, &api::GroupHealth)| (health.observers, health.quorum);
    let (observers, quorum) = find(&status, name)?.group.map_or((status.dashboards.len(), 1), count);
    if observers < quorum {
        return Err(format!(
            "NOQUORUM {observers} usable Sentinels. The quorum is {quorum} dashboards and proxies"
        ));
    }
    let verdict =
        format!("OK {observers} usable Sentinels. Quorum and failover authorization can be reached");
    Ok(Value::Simple(verdict.into()))
}

async fn fail_over(sentinel: &Sentinel, caller: LocalCaller, name: &str) -> Outcome {
    let request = json!(api::FailoverRequest { detach: true, ..Default::default() });
    match http::call(&sentinel.instance, caller, Method::POST, &api::failover_path(name), request).await {
        Ok(IgnoredAny) => Ok(ok()),
        Err(error) if error.code != api::code::CONFLICT => Err(refusal(error)),
        Err(error) if error.message.contains("in progress") => Err(format!("INPROG {}", error.message)),
        Err(error) if error.message.contains("no good replica") => {
            Err(format!("NOGOODSLAVE {}", error.message))
        }
        Err(error) => Err(refusal(error)),
    }
}

/// Either every option is set or none is.
async fn set(sentinel: &Sentinel, caller: LocalCaller, name: &str, words: &[&str]) -> Outcome {
    fn positive<T: std::str::FromStr + Default + PartialOrd>(
        option: &str,
        value: &str,
    ) -> Result<Option<T>, String> {
        let invalid = || format!("ERR Invalid argument '{value}' for SENTINEL SET '{option}'");
        value.parse().ok().filter(|number| *number > T::default()).map(Some).ok_or_else(invalid)
    }
    let mut options = GroupOptions::default();
    for pair in words.chunks(2) {
        match (&*pair[0].to_lowercase(), pair) {
            ("down-after-milliseconds", [option, value]) => options.down_after_ms = positive(option, value)?,
            ("quorum", [option, value]) => options.quorum = positive(option, value)?,
            ("parallel-syncs", [option, value]) => options.parallel_syncs = positive(option, value)?,
            _ => {
                return Err(format!(
                    "ERR Unknown option or number of arguments for SENTINEL SET '{}'",
                    pair[0]
                ));
            }
        }
    }
    let changed =
        http::call(&sentinel.instance, caller, Method::PATCH, &api::group_path(name), json!(options)).await;
    changed.map(|IgnoredAny| ok()).map_err(refusal)
}

/// Sentinel forgets the replicas and peers that it has discovered. Here they are listed and not discovered,
/// so there is nothing to forget, and only the count and the event remain.
fn reset(sentinel: &Sentinel, status: &Status, pattern: &str) -> Value {
    let matching: Vec<_> =
        masters(status).filter(|master| glob::matches(pattern.as_bytes(), master.name.as_bytes())).collect();
    for Master { name, address, .. } in &matching {
        sentinel.publish(Kind::Reset.name(), format!("master {name} {}", split(address).join(" ")));
    }
    Value::Integer(matching.len() as i64)
}

pub(super) async fn role(sentinel: &Sentinel) -> Outcome {
    let status = sentinel.status().await.map_err(refusal)?;
    let names = masters(&status).map(|master| Value::bulk(master.name)).collect();
    Ok(Value::Array(vec![Value::bulk("sentinel"), Value::Array(names)]))
}

pub(super) async fn info(sentinel: &Sentinel, sections: &[Vec<u8>]) -> Outcome {
    let (status, member) = (sentinel.status().await.map_err(refusal)?, &sentinel.instance.member);
    let server = format!(
        "# Server\r\nredis_version:{REDIS_VERSION}\r\nredis_mode:sentinel\r\nrun_id:{}\r\nslotway_version:{}\r\n",
        member.id, member.version
    );
    let mut monitored = format!("# Sentinel\r\nsentinel_masters:{}\r\n", masters(&status).count());
    for (number, master) in masters(&status).enumerate() {
        let state = match (master.is_objectively_down(), master.is_subjectively_down()) {
            (true, _) => "odown",
            (false, true) => "sdown",
            (false, false) => "ok",
        };
        let (Master { name, address, .. }, replicas, sentinels) =
            (&master, master.replica_count(), master.sentinel_count());
        let _ = write!(
            monitored,
            "master{number}:name={name},status={state},address={address},slaves={replicas},sentinels={sentinels}\r\n"
        );
    }
    let is_named = |name: &str| sections.iter().any(|section| section.eq_ignore_ascii_case(name.as_bytes()));
    let wants_all = sections.is_empty() || ["all", "default", "everything"].into_iter().any(is_named);
    let wanted = [("server", server), ("sentinel", monitored)]
        .into_iter()
        .filter(|(name, _)| wants_all || is_named(name));
    Ok(Value::Verbatim(wanted.map(|(_, text)| text).collect::<Vec<_>>().join("\r\n").into()))
}
