//! Whether a server will do everything that Slotway may later ask of it. Finding out in the middle of a failover
//! is too late.

use slotway_link::CallError;
use slotway_topology::access::{self, Role};

use super::strings;
use super::users::REPLICA_RULES;
use crate::drivers::permit::Guarded;
use crate::util::{random_id, sha256_hex};

/// What is needed, and for what. Capitals name the command, and the rest only makes it well formed.
const COMMANDS: [(&str, &[&str]); 5] = [
    (
        "admit and fence proxies",
        &[
            "ACL LIST",
            "ACL SETUSER u",
            "ACL DELUSER u",
            "CLIENT KILL id 0",
            "CLIENT LIST",
            "CLIENT ID",
            "COMMAND",
        ],
    ),
    (
        "serve proxies",
        &["HELLO 2", "AUTH u p", "PING", "ECHO e", "SELECT 0", "DBSIZE", "WAIT 0 0", "PUBLISH c m"],
    ),
    ("fail over", &["REPLICAOF no one", "REPLCONF ack 0", "CONFIG GET x", "CONFIG SET x y"]),
    ("keep scripts", &["EVAL s 0", "SCRIPT LOAD s", "SCRIPT EXISTS s", "SCRIPT FLUSH"]),
    (
        "move keys",
        &[
            "SCAN 0",
            "TYPE k",
            "EXISTS k",
            "DUMP k",
            "RESTORE k 0 p",
            "PTTL k",
            "TIME",
            "MEMORY USAGE k",
            "UNLINK k",
            "DEL k",
            "RENAME k l",
            "GET k",
            "SET k v",
            "HGET k f",
            "HGETALL k",
            "HKEYS k",
            "HSET k f v",
            "HDEL k f",
            "HINCRBY k f 1",
            "SADD k m",
            "SREM k m",
            "SSCAN k 0",
            "SMEMBERS k",
        ],
    ),
];
const FUNCTION_COMMANDS: (&str, &[&str]) = ("stamp its data", &["FUNCTION LOAD c", "FUNCTION DELETE l"]);
/// PSYNC cannot be queued. In this form it is always turned down, but only after the checks that matter here.
const HARMLESS_PSYNC: [&str; 4] = ["PSYNC", "only-a-test-by-slotway", "0", "FAILOVER"];
/// Those that the dashboard sets by itself.
const SETTINGS: [&str; 5] =
    ["masterauth", "masteruser", "min-replicas-to-write", "lua-time-limit", "maxmemory"];

/// Why the server cannot do its job, if it lacks or forbids a command. Nothing is run.
pub(crate) async fn missing_commands(connection: &mut Guarded) -> Result<Option<String>, CallError> {
    let functions = connection.has_functions().then_some(FUNCTION_COMMANDS);
    let needed = COMMANDS.into_iter().chain(functions);
    let mut needed: Vec<_> =
        needed.flat_map(|(purpose, all)| all.iter().map(move |it| (*it, purpose))).collect();
    let lines: Vec<_> = needed.iter().map(|(line, _)| line.split(' ').collect()).collect();
    let mut replies = match connection.rehearse(&lines).await {
        Err(error @ CallError::Reply(_)) => {
            return Ok(Some(format!("refuses MULTI, which Slotway needs: {error}")));
        }
        replies => replies?,
    };
    needed.push(("PSYNC", "replicate"));
    replies.extend(connection.pipeline(&[HARMLESS_PSYNC]).await?);
    let mut missing = Vec::new();
    for ((line, purpose), reply) in needed.into_iter().zip(replies) {
        let how = match CallError::check(reply) {
            Err(error) if error.has_code("NOPERM") => "forbidden",
            Err(error) if error.to_string().to_lowercase().contains("unknown") => "renamed or disabled",
            // A full server or a replica refuses writes only for now.
            _ => continue,
        };
        let name: Vec<_> = line.split(' ').take_while(|word| word.starts_with(char::is_uppercase)).collect();
        missing.push(format!("{} ({how}), to {purpose}", name.join(" ")));
    }
    Ok((!missing.is_empty()).then(|| {
        format!(
            "lacks commands that Slotway needs: {}. Take out any rename-command for them, and allow them to the \
             dashboard's backend_user",
            missing.join("; ")
        )
    }))
}

/// Why the server cannot do its job, if it turns down settings or users, as a managed service may. Each setting is
/// given the value that it has, and the user is removed again.
pub(crate) async fn refused_changes(connection: &mut Guarded) -> Result<Option<String>, CallError> {
    for name in SETTINGS {
        let set_again = async {
            let current = connection.call(&["CONFIG", "GET", name]).await?;
            let value = strings(&current).nth(1).unwrap_or_default();
            connection.call(&[b"CONFIG", &b"SET"[..], name.as_bytes(), value]).await
        };
        match set_again.await {
            Err(error @ CallError::Reply(_)) => {
                return Ok(Some(format!(
                    "refuses CONFIG SET {name}, which Slotway needs ({error}): use a server that you administer"
                )));
            }
            outcome => drop(outcome?),
        }
    }
    // Named as a proxy's, so that a monitor removes it should this be interrupted.
    let user = access::user_name(&format!("trial{}", random_id()), Role::Data);
    let hash = format!("#{}", sha256_hex(random_id().as_bytes()));
    let rule_sets =
        Role::ALL.map(|role| Vec::from_iter(role.rules())).into_iter().chain([REPLICA_RULES.into()]);
    let set =
        |rules: Vec<&'static str>| [&["ACL", "SETUSER", &user, "reset", "on", &hash][..], &rules].concat();
    let mut commands: Vec<_> = rule_sets.map(set).collect();
    commands.push(vec!["ACL", "DELUSER", &user]);
    let refusal =
        connection.pipeline(&commands).await?.into_iter().find_map(|reply| CallError::check(reply).err());
    Ok(refusal.map(|error| {
        format!(
            "refuses ACL SETUSER for the users that Slotway needs ({error}): use a server that you administer, and \
             take out any rename-command for a command named here"
        )
    }))
}
