//! The ACL command.

use slotway_protocol::command::Categories;
use slotway_protocol::{OwnedRequest, Value};

use super::prelude::*;
use super::{infallible, ok};
use crate::acl::{DEFAULT_USER, User, VOCABULARY};
use crate::system;

const HELP: &str = "\
SETUSER <name> [<rule> ...] | GETUSER <name> | DELUSER <name> [<name> ...]
    Changes, shows or removes users.
USERS | LIST | WHOAMI
    Names all users, gives their rules, or names this connection's.
CAT [<category>]
    Lists the categories, or the commands in one.
DRYRUN <name> <command> [<argument> ...]
    Says whether the user could run the command.
GENPASS [<bits>]
    Makes a random password.
LOG [<count> | RESET]
    Shows or clears recent refusals.
LOAD | SAVE
    Reads or writes the file named by aclfile.";

const NO_ACL_FILE: Error = Error::fixed(
    "ERR This Redis instance is not configured to use an ACL file. Set aclfile at start-up, or keep users in the \
     configuration file with CONFIG REWRITE.",
);

pub(super) fn handler(id: CommandId) -> Option<Handler> {
    Some(match id {
        CommandId::AclHelp => infallible!(|_, _, reply| reply.help("ACL", HELP)),
        CommandId::AclSetuser => set_user,
        CommandId::AclGetuser => get_user,
        CommandId::AclDeluser => delete_users,
        CommandId::AclUsers => infallible!(|context, _, reply| reply.bulks(context.server.acl.users.keys())),
        CommandId::AclList => infallible!(|context, _, reply| {
            reply.bulks(context.server.acl.users.values().map(|user| user.borrow().description().join(&b' ')))
        }),
        CommandId::AclWhoami => {
            infallible!(|context, _, reply| reply
                .bulk_or_null(context.client().user.as_ref().map(|user| user.borrow().name.clone())))
        }
        CommandId::AclCat => categories,
        CommandId::AclDryrun => dry_run,
        CommandId::AclGenpass => generate_password,
        CommandId::AclLog => log,
        CommandId::AclLoad | CommandId::AclSave => load_or_save,
        _ => return None,
    })
}

fn set_user(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let (name, server) = (request.arg(2), &mut *context.server);
    if !User::is_valid_name(name) {
        return Err(Error::fixed("ERR Usernames can't contain spaces or null characters"));
    }
    let all_channels = server.config.acl_allows_all_channels;
    let mut user = server
        .acl
        .users
        .get(name)
        .map_or_else(|| User::new(name, all_channels), |user| user.borrow().clone());
    user.starts_with_all_channels = all_channels;
    user.apply_all(&Vec::from_iter(request.args().skip(3)), &VOCABULARY)
        .map_err(|error| Error::quoting("ERR ", &error.message(), ""))?;
    server.store_user(user);
    ok(reply)
}

/// Writes the description of a user or of a log entry.
fn write(value: &Value, reply: &mut Reply) {
    match value {
        Value::Array(items) => reply.array(items.len()),
        Value::Set(items) => reply.set(items.len()),
        Value::Map(pairs) => reply.map(pairs.len()),
        Value::Integer(number) => reply.integer(*number),
        Value::Double(text) => reply.double(String::from_utf8_lossy(text).parse().unwrap_or_default()),
        other => reply.bulk_or_null(other.as_bytes()),
    }
    match value {
        Value::Map(pairs) => {
            pairs.iter().flat_map(|(name, item)| [name, item]).for_each(|it| write(it, reply))
        }
        other => other.as_array().unwrap_or_default().iter().for_each(|item| write(item, reply)),
    }
}

fn get_user(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let user = context.server.acl.users.get(request.arg(2));
    write(&user.map_or(Value::Null, |user| user.borrow().describe()), reply);
    Ok(())
}

fn delete_users(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    if request.args().skip(2).any(|name| name == DEFAULT_USER) {
        return Err(Error::fixed("ERR The 'default' user cannot be removed"));
    }
    reply.integer(request.args().skip(2).filter(|name| context.server.delete_user(name)).count());
    Ok(())
}

/// The one argument that a subcommand may have.
fn optional_argument(request: Request<'_>) -> Outcome<Option<&[u8]>> {
    if request.len() > 3 { Err(Error::subcommand_syntax("ACL", request.arg(1))) } else { Ok(request.get(2)) }
}

fn categories(_: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    match optional_argument(request)? {
        None => reply.bulks(Categories::NAMED.iter().map(|(_, name)| name)),
        Some(name) => {
            let category = Categories::from_name(name)
                .ok_or_else(|| Error::quoting("ERR Unknown category '", name, "'"))?;
            reply.bulks(
                super::known()
                    .filter(|command| command.categories.contains(category))
                    .map(|command| command.name),
            );
        }
    }
    Ok(())
}

fn dry_run(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let name = request.arg(2);
    let user = context
        .server
        .acl
        .users
        .get(name)
        .ok_or_else(|| Error::quoting("ERR User '", name, "' not found"))?;
    let tried = OwnedRequest::from_args(&Vec::from_iter(request.args().skip(3)));
    let command =
        context.server.handlers.resolve(&tried.view()).map_err(|(command, arity_error)| match command {
            Some(_) => arity_error,
            None => Error::quoting("ERR Command '", request.arg(3), "' not found"),
        })?;
    match user.borrow().check(command, &tried.view()) {
        Ok(()) => reply.ok(),
        Err(denial) => {
            reply.bulk(denial.explain(name, denial.object(command.name.as_bytes(), &tried.view()), true))
        }
    }
    Ok(())
}

fn generate_password(_: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let bits = optional_argument(request)?.map_or(Ok(256), parse::integer)?;
    if !(1..=4096).contains(&bits) {
        return Err(Error::fixed(
            "ERR ACL GENPASS argument must be the number of bits for the output password, a positive number up to 4096",
        ));
    }
    reply.bulk(system::random_hex((bits as usize).div_ceil(4)));
    Ok(())
}

fn log(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let argument = optional_argument(request)?;
    if request.arg_is(2, "reset") {
        context.server.acl.log.clear();
        return ok(reply);
    }
    let count = argument.map_or(Ok(10), parse::integer)?;
    let entries = context.server.acl.log.entries().take(count.max(0) as usize);
    write(&Value::Array(entries.map(|entry| entry.describe(context.now_ms())).collect()), reply);
    Ok(())
}

fn load_or_save(context: &mut Context, _: Request, reply: &mut Reply) -> Outcome {
    let outcome = match context.command().id {
        _ if context.server.config.acl_file.is_empty() => return Err(NO_ACL_FILE),
        CommandId::AclLoad => context.server.load_acl_file(),
        _ => context
            .server
            .save_acl_file()
            .map_err(|error| format!("There was an error trying to save the ACLs: {error}")),
    };
    outcome.map_err(|reason| Error::new(format!("ERR {reason}")))?;
    ok(reply)
}
