//! The ACL command. Users are read from this proxy's topology, and changed through the dashboard.

use slotway_protocol::acl::{RuleError, User, Vocabulary, password_hash};
use slotway_protocol::command::{self, Command, CommandId, Rejection};
use slotway_protocol::{OwnedRequest, Request, Value};
use slotway_topology::api::{self, RemoveUsersRequest, RemovedUsers, SetUserRequest};
use slotway_topology::{Blob, users};

use super::{acl_log, unknown};
use crate::base::fault::{Fault, Outcome, bulk, integer, ok};
use crate::client::Account;
use crate::session::Session;

/// Runs one of the subcommands that the proxy answers, other than HELP.
pub async fn run(session: &mut Session, command: &Command, request: Request<'_>) -> Outcome {
    let accounts = session.client.clients.accounts().clone();
    let setting = session.config().password.clone();
    let shown = |account: &Account| account.with_setting(setting.as_ref());
    let list = |line: &dyn Fn(&Account) -> Vec<u8>| {
        Value::Array(accounts.all().map(|account| Value::Bulk(line(account))).collect())
    };
    match command.id {
        CommandId::AclWhoami => bulk(&session.client.login.account().user.name),
        CommandId::AclUsers => session.encode(&list(&|account| account.user.name.clone())),
        CommandId::AclList => session.encode(&list(&|account| shown(account).description().join(&b' '))),
        CommandId::AclGetuser => {
            session.encode(&accounts.get(request.arg(2)).map_or(Value::Null, |it| shown(it).describe()))
        }
        CommandId::AclLog => acl_log::run(session, request).await,
        CommandId::AclDryrun => {
            let name = request.arg(2);
            let account =
                accounts.get(name).ok_or_else(|| Fault::quoting("ERR User '", name, "' not found"))?;
            dry_run(session, &account.user, request).await
        }
        id => {
            let login = &session.client.login;
            login.is_changing_users.set(true);
            let outcome = match id {
                CommandId::AclSetuser => set_user(session, request).await,
                _ => delete_users(session, request).await,
            };
            login.is_changing_users.set(false);
            session.quitting |= login.has_ended.get();
            outcome
        }
    }
}

async fn set_user(session: &Session, request: Request<'_>) -> Outcome {
    let (name, rules) = (request.arg(2), Vec::from_iter(request.args().skip(3)));
    users::check_user_name(name)
        .and(users::check_rules_size(&rules))
        .map_err(|error| Fault::new(format!("ERR {error}")))?;
    let foreign_commands = unknown_commands(session, &rules).await?;

    // The rules are tried here first, so that a mistyped password goes no further than this proxy.
    let is_foreign = |name: &[u8]| foreign_commands.iter().any(|known| known.0 == name);
    let invalid = |error: RuleError| Fault::new([b"ERR ", &error.message()[..]].concat());
    let mut user = session.routes().topology.user_or_new(name).map_err(invalid)?;
    user.apply_all(&rules, &Vocabulary { is_foreign: &is_foreign, ..Vocabulary::TABLE }).map_err(invalid)?;

    let hashed = |rule: &[u8]| match rule {
        [b'>', password @ ..] => Blob(format!("#{}", password_hash(password)).into_bytes()),
        [b'<', password @ ..] => Blob(format!("!{}", password_hash(password)).into_bytes()),
        _ => rule.into(),
    };
    let body = SetUserRequest {
        name: name.into(),
        rules: rules.into_iter().map(hashed).collect(),
        foreign_commands,
    };
    session.dashboard.put(api::USERS_ROUTE, &body).await
}

/// The names in `rules` that our table lacks and the servers know. The first that they do not know ends the
/// search, since its rule will be refused.
async fn unknown_commands(session: &Session, rules: &[&[u8]]) -> Result<Vec<Blob>, Fault> {
    let words = rules.iter().filter(|rule| !matches!(rule, [b'>' | b'<', ..]));
    let words = words.flat_map(|rule| rule.split(|byte| b"() ".contains(byte)));
    let mut found = Vec::new();
    for name in words.filter_map(|word| word.strip_prefix(b"+").or(word.strip_prefix(b"-"))) {
        if name.is_empty()
            || name.starts_with(b"@")
            || name.contains(&b'|')
            || command::lookup(name).is_some()
        {
            continue;
        }
        if unknown::find(session, name).await?.is_none() {
            break;
        }
        found.push(Blob(name.to_ascii_lowercase()));
    }
    Ok(found)
}

async fn delete_users(session: &Session, request: Request<'_>) -> Outcome {
    let names = request.args().skip(2).filter(|name| users::check_user_name(name).is_ok());
    let body = RemoveUsersRequest { names: names.map(Blob::from).collect() };
    let removed: RemovedUsers = session.dashboard.post(api::USERS_REMOVE_ROUTE, &body).await?;
    integer(removed.count)
}

async fn dry_run(session: &Session, user: &User, request: Request<'_>) -> Outcome {
    let tried = OwnedRequest::from_args(&Vec::from_iter(request.args().skip(3)));
    let tried = tried.view();
    let refusal = match command::resolve(&tried) {
        Ok(command) => {
            let denial = user.check(command, &tried).err();
            denial.map(|it| it.explain(&user.name, it.object(command.name.as_bytes(), &tried), true))
        }
        Err(rejection @ Rejection::WrongArity(_)) => return Err(Fault::new(rejection.message(&tried))),
        Err(Rejection::UnknownCommand) if unknown::find(session, tried.arg(0)).await?.is_some() => {
            let (call, name) = (unknown::describe(session, tried).await?, tried.arg(0).to_ascii_lowercase());
            let denial = user
                .check_foreign(call.description.for_acl(&name), call.keys.iter().map(Vec::as_slice))
                .err();
            denial.map(|it| it.explain(&user.name, it.foreign_object(&name, &call.keys), true))
        }
        Err(_) => return Err(Fault::quoting("ERR Command '", tried.arg(0), "' not found")),
    };
    refusal.map_or_else(ok, bulk)
}
