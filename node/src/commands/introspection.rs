//! COMMAND, which describes the command table.

use slotway_protocol::command::{
    Begin, COMMANDS, Categories, Command, Find, Flags, KeyFlags, KeySpec, Rejection,
};
use slotway_protocol::{OwnedRequest, glob};

use super::prelude::*;
use super::{infallible, is_known, known, named};
use crate::acl::key_flags;

const HELP: &str = "\
(none) | INFO [<name> ...]
    Gives the arity, flags and key positions of all commands, or of these.
DOCS [<name> ...]
    Gives their family and the version of Redis that brought them.
COUNT | LIST [FILTERBY ACLCAT <category> | PATTERN <pattern> | MODULE <name>]
    Counts or names the commands.
GETKEYS <command> [<argument> ...] | GETKEYSANDFLAGS <command> [<argument> ...]
    Picks the keys out of a request.";

pub(super) fn handler(id: CommandId) -> Option<Handler> {
    Some(match id {
        CommandId::Command | CommandId::CommandInfo => info,
        CommandId::CommandCount => infallible!(|_, _, reply| reply.integer(only_known(COMMANDS).count())),
        CommandId::CommandDocs => docs,
        CommandId::CommandList => list,
        CommandId::CommandGetkeys | CommandId::CommandGetkeysandflags => get_keys,
        CommandId::CommandHelp => infallible!(|_, _, reply| reply.help("COMMAND", HELP)),
        _ => return None,
    })
}

fn only_known(commands: &'static [Command]) -> impl Iterator<Item = &'static Command> {
    commands.iter().filter(|command| is_known(command))
}

/// The commands that a request names, or all.
fn selection(request: Request) -> Vec<Option<&'static Command>> {
    if request.len() > 2 {
        request.args().skip(2).map(named).collect()
    } else {
        only_known(COMMANDS).map(Some).collect()
    }
}

fn status_set(names: impl Iterator<Item = impl AsRef<[u8]>> + Clone, reply: &mut Reply) {
    reply.set(names.clone().count());
    names.for_each(|name| reply.simple(name));
}

/// The first key, the last and the step: the form of Redis 6, which covers runs at fixed places only.
fn legacy_range(command: &Command) -> [i64; 3] {
    let mut range = [0; 3];
    for spec in command.key_specs {
        let (Begin::Index(first), Find::Range { last, step, .. }) = (spec.begin, spec.find) else { continue };
        let (first, last) = (first as i64, i64::from(last));
        let last = if last < 0 { last } else { first + last };
        if range[0] == 0 {
            range = [first, last, step as i64];
        } else if first == range[1] + 1 && step == 1 {
            range[1] = last;
        }
    }
    range
}

fn describe_search(kind: &str, keyword: Option<&str>, numbers: &[(&str, i64)], reply: &mut Reply) {
    reply.map(2);
    reply.named("type").bulk(kind);
    reply.named("spec").map(numbers.len() + usize::from(keyword.is_some()));
    keyword.inspect(|keyword| reply.named("keyword").bulk(keyword));
    numbers.iter().for_each(|&(name, number)| reply.named(name).integer(number));
}

fn describe_key_spec(spec: &KeySpec, reply: &mut Reply) {
    reply.map(3);
    status_set(spec.flags.names(), reply.named("flags"));
    reply.named("begin_search");
    match spec.begin {
        Begin::Index(index) => describe_search("index", None, &[("index", index as i64)], reply),
        Begin::Keyword { word, from } => {
            describe_search("keyword", Some(word), &[("startfrom", from.into())], reply)
        }
        Begin::Unknown => describe_search("unknown", None, &[], reply),
    }
    reply.named("find_keys");
    match spec.find {
        Find::Range { last, step, limit } => {
            describe_search(
                "range",
                None,
                &[("lastkey", last.into()), ("keystep", step as i64), ("limit", limit as i64)],
                reply,
            );
        }
        Find::Counted { step } => describe_search(
            "keynum",
            None,
            &[("keynumidx", 0), ("firstkey", 1), ("keystep", step as i64)],
            reply,
        ),
        Find::Unknown => describe_search("unknown", None, &[], reply),
    }
}

fn describe(command: &'static Command, reply: &mut Reply) {
    reply.array(10);
    reply.bulk(command.name);
    reply.integer(command.arity);
    status_set(command.flags.names(), reply);
    legacy_range(command).into_iter().for_each(|number| reply.integer(number));
    status_set(command.categories.names().map(|name| format!("@{name}")), reply);
    reply.set(0);
    reply.set(command.key_specs.len());
    command.key_specs.iter().for_each(|spec| describe_key_spec(spec, reply));
    match only_known(command.subcommands).count() {
        0 => reply.set(0),
        count => reply.array(count),
    }
    only_known(command.subcommands).for_each(|subcommand| describe(subcommand, reply));
}

fn info(_: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let commands = selection(request);
    reply.array(commands.len());
    for command in commands {
        match command {
            Some(command) => describe(command, reply),
            None => reply.null(),
        }
    }
    Ok(())
}

fn document(commands: Vec<&'static Command>, reply: &mut Reply) {
    reply.map(commands.len());
    for command in commands {
        let subcommands = Vec::from_iter(only_known(command.subcommands));
        let effect = match command.flags {
            flags if flags.contains(Flags::WRITE) => "A command that writes",
            flags if flags.contains(Flags::READONLY) => "A command that only reads",
            _ => "A command",
        };
        reply.named(command.name).map(3 + usize::from(!subcommands.is_empty()));
        reply.named("summary").bulk(format!("{effect}, of the {} family.", command.group.name()));
        reply.named("since").bulk(format!("{}.{}.0", command.since.0, command.since.1));
        reply.named("group").bulk(command.group.name());
        if !subcommands.is_empty() {
            document(subcommands, reply.named("subcommands"));
        }
    }
}

fn docs(_: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    document(selection(request).into_iter().flatten().collect(), reply);
    Ok(())
}

fn list(_: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let is_listed: &dyn Fn(&Command) -> bool = match request.len() {
        2 => &|_| true,
        5 if request.arg_is(2, "filterby") => match &*request.arg(3).to_ascii_lowercase() {
            b"module" => &|_| false,
            b"aclcat" => &|command| {
                Categories::from_name(request.arg(4)).is_some_and(|it| command.categories.contains(it))
            },
            b"pattern" => &|command| glob::matches_ignore_case(request.arg(4), command.name.as_bytes()),
            _ => return Err(Error::SYNTAX),
        },
        _ => return Err(Error::SYNTAX),
    };
    reply.bulks(known().filter(|command| is_listed(command)).map(|command| command.name));
    Ok(())
}

fn get_keys(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let owned = OwnedRequest::from_args(&Vec::from_iter(request.args().skip(2)));
    let (inner, found) = (owned.view(), context.server.handlers.find(&owned.view()));
    let (Ok(command) | Err(Rejection::WrongArity(command))) = found else {
        return Err(Error::fixed("ERR Invalid command specified"));
    };
    if command.key_specs.iter().all(|spec| spec.flags.contains(KeyFlags::NOT_KEY)) {
        return Err(Error::fixed("ERR The command has no key arguments"));
    }
    found.map_err(|_| Error::fixed("ERR Invalid number of arguments specified for command"))?;
    let keys = Vec::from_iter(command.keys(&inner).with_flags());
    if keys.is_empty() && !command.flags.contains(Flags::NO_MANDATORY_KEYS) {
        return Err(Error::fixed("ERR Invalid arguments specified for command"));
    }
    reply.array(keys.len());
    for (position, declared) in keys {
        if context.command().id == CommandId::CommandGetkeys {
            reply.bulk(inner.arg(position));
        } else {
            reply.array(2);
            reply.bulk(inner.arg(position));
            status_set(key_flags(command, &inner, declared).names(), reply);
        }
    }
    Ok(())
}
