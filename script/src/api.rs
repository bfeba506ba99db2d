//! The `redis` table.

use slotway_protocol::{OwnedRequest, Protocol};
use tracing::{debug, info, trace, warn};

use super::convert::{self, throw};
use super::sandbox::define;
use super::session::{Buffers, with_run};
use super::vm::{Failure, Kind, Native, Returns, Stack};
use slotway_compute::double::DoubleText;

const REPL_AOF: i32 = 1;
const REPL_REPLICA: i32 = 2;
const REPL_ALL: i32 = REPL_AOF | REPL_REPLICA;

/// What only EVAL's scripts have. Every script replicates as its effects, and none is being debugged.
pub(crate) const EVAL_ONLY: &[(&str, Native)] = &[
    ("replicate_commands", |stack| boolean(stack, true)),
    ("breakpoint", |stack| boolean(stack, false)),
    ("debug", |_| Ok(0)),
];

/// Pushes a table with the part that a library can use while it loads.
pub(crate) fn push_basics(stack: Stack) {
    stack.push_table(0, 0);
    define(stack, stack.top(), &[("log", log)]);
    let parts = crate::REDIS_VERSION.split('.').map(|part| part.parse::<i32>().expect("it is numbers"));
    let version = ("REDIS_VERSION_NUM", parts.fold(0, |version, part| version << 8 | part));
    set_numbers(
        stack,
        &[("LOG_DEBUG", 0), ("LOG_VERBOSE", 1), ("LOG_NOTICE", 2), ("LOG_WARNING", 3), version],
    );
    stack.push_bytes(crate::REDIS_VERSION);
    stack.set_field(-2, "REDIS_VERSION");
}

/// Pushes the table that a running script or function has.
pub(crate) fn push(stack: Stack) {
    push_basics(stack);
    let functions: &[(&str, Native)] = &[
        ("call", |stack| call(stack, true)),
        ("pcall", |stack| call(stack, false)),
        ("error_reply", error_reply),
        ("status_reply", status_reply),
        ("sha1hex", sha1hex),
        ("setresp", setresp),
        ("set_repl", set_repl),
        ("acl_check_cmd", acl_check_cmd),
    ];
    define(stack, stack.top(), functions);
    set_numbers(stack, &[("REPL_NONE", 0), ("REPL_AOF", REPL_AOF), ("REPL_ALL", REPL_ALL)]);
    set_numbers(stack, &[("REPL_REPLICA", REPL_REPLICA), ("REPL_SLAVE", REPL_REPLICA)]);
}

fn set_numbers(stack: Stack, numbers: &[(&str, i32)]) {
    for &(name, number) in numbers {
        stack.push_number(number);
        stack.set_field(-2, name);
    }
}

fn boolean(stack: Stack, value: bool) -> Returns {
    stack.push_boolean(value);
    Ok(1)
}

/// Moves the arguments into `request`.
fn take_command(stack: Stack, request: &mut OwnedRequest) -> Result<(), &'static str> {
    let count = stack.top();
    if count == 0 {
        return Err("Please specify at least one argument for this redis lib call");
    }
    request.begin(count as usize);
    for position in 1..=count {
        match stack.kind(position) {
            Kind::String => request.push(stack.as_bytes(position).unwrap_or_default()),
            // Lua's own conversion keeps only 14 digits. Adding zero drops the sign of -0.
            Kind::Number => request.push(&DoubleText::new(stack.number(position) + 0.0)),
            _ => return Err("Lua redis lib command arguments must be strings or integers"),
        }
    }
    stack.set_top(0);
    Ok(())
}

fn call(stack: Stack, raises: bool) -> Returns {
    with_run(stack, |run| {
        let Buffers { request, reply } = &mut *run.buffers;
        reply.bytes.clear();
        let failure = match take_command(stack, request) {
            Err(problem) => throw(stack, problem),
            Ok(()) => match run.host.call(request.view(), reply) {
                Err(error) => {
                    convert::push_counted_error(stack, &error.0);
                    Failure::Thrown
                }
                Ok(()) => {
                    convert::push_reply(stack, &mut &reply.bytes[..]);
                    return Ok(1);
                }
            },
        };
        if raises { Err(failure) } else { Ok(1) }
    })
}

/// Answers with what `push` makes of the only argument. A wrong call returns its error and does not raise it.
fn reply_table(stack: Stack, push: fn(Stack, &[u8])) -> Returns {
    match stack.string(1).filter(|_| stack.top() == 1) {
        Some(text) => push(stack, text),
        None => convert::push_error(stack, b"ERR wrong number or type of arguments"),
    }
    Ok(1)
}

fn error_reply(stack: Stack) -> Returns {
    reply_table(stack, |stack, text| {
        convert::push_error(stack, convert::until_zero(text.strip_prefix(b"-").unwrap_or(text)));
    })
}

fn status_reply(stack: Stack) -> Returns {
    reply_table(stack, convert::push_status)
}

fn sha1hex(stack: Stack) -> Returns {
    if stack.top() != 1 {
        return Err(throw(stack, "wrong number of arguments"));
    }
    stack.push_bytes(crate::digest(stack.as_bytes(1).unwrap_or_default()));
    Ok(1)
}

fn log(stack: Stack) -> Returns {
    if stack.top() < 2 {
        return Err(throw(stack, "redis.log() requires two arguments or more."));
    }
    let level =
        stack.as_number(1).ok_or_else(|| throw(stack, "First argument must be a number (log level)."))?;
    let words: Vec<_> = (2..=stack.top()).filter_map(|position| stack.as_bytes(position)).collect();
    // A script must not be able to forge a line of the log.
    let text = String::from_utf8_lossy(&words.join(&b' ')).replace(char::is_control, " ");
    match convert::truncate(level) {
        0 => trace!("{text}"),
        1 => debug!("{text}"),
        2 => info!("{text}"),
        3 => warn!("{text}"),
        _ => return Err(throw(stack, "Invalid debug level.")),
    }
    Ok(0)
}

fn setresp(stack: Stack) -> Returns {
    with_run(stack, |run| {
        if stack.top() != 1 {
            return Err(throw(stack, "redis.setresp() requires one argument."));
        }
        run.buffers.reply.protocol = match stack.number(1) as i32 {
            2 => Protocol::Resp2,
            3 => Protocol::Resp3,
            _ => return Err(throw(stack, "RESP version must be 2 or 3.")),
        };
        Ok(0)
    })
}

fn set_repl(stack: Stack) -> Returns {
    with_run(stack, |run| {
        if stack.top() != 1 {
            return Err(throw(stack, "redis.set_repl() requires one argument."));
        }
        let flags = stack.number(1) as i32;
        if flags & !REPL_ALL != 0 {
            let problem = "Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.";
            return Err(throw(stack, problem));
        }
        run.host.replicate_to(flags & REPL_AOF != 0, flags & REPL_REPLICA != 0);
        Ok(0)
    })
}

fn acl_check_cmd(stack: Stack) -> Returns {
    with_run(stack, |run| {
        take_command(stack, &mut run.buffers.request).map_err(|problem| throw(stack, problem))?;
        let may_call = run.host.may_call(run.buffers.request.view());
        boolean(
            stack,
            may_call.ok_or_else(|| throw(stack, "Invalid command passed to redis.acl_check_cmd()"))?,
        )
    })
}
