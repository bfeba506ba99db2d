//! Commands about a value of any type: DUMP, RESTORE, OBJECT and MEMORY USAGE.

use crate::commands::prelude::*;
use crate::keyspace::Entry;
use crate::rdb::{self, PayloadError};
use crate::value::{Blob, Dict};

const DEFAULT_SAMPLES: usize = 5;

const OBJECT_HELP: &str = "\
ENCODING <key>
    Names the encoding that Redis would use for the value.
FREQ <key>
    Gives the key's logarithmic use counter. Needs an LFU eviction policy.
IDLETIME <key>
    Gives the seconds since the key was last used. Needs a policy other than LFU.
REFCOUNT <key>
    Gives 1, since keys never share a value.";

const POLICY_NOTE: &str = "Please note that when switching between policies at runtime LRU and LFU data will take some time to adjust.";

pub fn handler(id: CommandId) -> Option<Handler> {
    Some(match id {
        CommandId::Dump => dump,
        CommandId::MemoryUsage => memory_usage,
        CommandId::ObjectEncoding => object_encoding,
        CommandId::ObjectFreq => object_freq,
        CommandId::ObjectHelp => object_help,
        CommandId::ObjectIdletime => object_idletime,
        CommandId::ObjectRefcount => object_refcount,
        CommandId::Restore | CommandId::RestoreAsking => restore,
        _ => return None,
    })
}

fn dump(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    reply.bulk_or_null(context.read_value(request.arg(1)).map(rdb::dump));
    Ok(())
}

#[derive(Default)]
struct RestoreOptions {
    replaces: bool,
    is_absolute: bool,
    idle_seconds: Option<u64>,
    frequency: Option<u8>,
}

/// An integer that must also fit `T`, or else `message` is the error.
fn fitting<T: TryFrom<i64>>(arg: &[u8], message: &'static str) -> Outcome<T> {
    parse::integer(arg)?.try_into().map_err(|_| Error::fixed(message))
}

impl RestoreOptions {
    fn parse(request: Request) -> Outcome<Self> {
        let (mut parsed, mut options) = (Self::default(), Options::new(request, 4));
        while let Some(option) = options.next() {
            match &option.to_ascii_lowercase()[..] {
                b"replace" => parsed.replaces = true,
                b"absttl" => parsed.is_absolute = true,
                b"idletime" if parsed.frequency.is_none() => {
                    parsed.idle_seconds =
                        Some(fitting(options.value()?, "ERR Invalid IDLETIME value, must be >= 0")?);
                }
                b"freq" if parsed.idle_seconds.is_none() => {
                    let message = "ERR Invalid FREQ value, must be >= 0 and <= 255";
                    parsed.frequency = Some(fitting(options.value()?, message)?);
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(parsed)
    }
}

fn restore(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let (key, payload, options) = (request.arg(1), request.arg(3), RestoreOptions::parse(request)?);
    if !options.replaces && context.exists(key) {
        return Err(Error::fixed("BUSYKEY Target key name already exists."));
    }
    let time_ms = fitting::<u64>(request.arg(2), "ERR Invalid TTL value, must be >= 0")? as i64;
    let value = rdb::restore(payload, &context.limits()).map_err(|error| match error {
        PayloadError::Footer => Error::fixed("ERR DUMP payload version or checksum are wrong"),
        PayloadError::Content => Error::fixed("ERR Bad data format"),
        PayloadError::Unrepresentable(what) => {
            Error::new(format!("ERR the payload has {what}, which slotway node cannot hold"))
        }
    })?;
    reply.ok();
    let origin_ms = if options.is_absolute { 0 } else { context.now_ms() };
    let deadline_ms = (time_ms > 0).then(|| time_ms.saturating_add(origin_ms));
    if deadline_ms.is_some_and(|deadline_ms| context.has_passed(deadline_ms)) {
        context.delete_as_expired(key);
        return Ok(());
    }
    // A replica may be a Redis 7.0, which would refuse the newer payload that we have just accepted.
    let rewritten =
        (context.is_propagating() && rdb::is_newer_than_written(payload)).then(|| rdb::dump(&value));
    context.remove(key);
    context.set(key, value, deadline_ms.map_or(Deadline::Clear, Deadline::At));
    context.set_usage(key, options.idle_seconds, options.frequency);
    context.changed(key, Events::GENERIC, "restore");

    let deadline = Blob::from(deadline_ms.unwrap_or(0));
    let mut args = vec![b"RESTORE", key, &deadline, rewritten.as_deref().unwrap_or(payload)];
    args.extend(request.args().skip(4));
    args.extend((deadline_ms.is_some() && !options.is_absolute).then_some(&b"ABSTTL"[..]));
    context.propagate(&args);
    Ok(())
}

fn write_number(number: Option<u64>, reply: &mut Reply) -> Outcome {
    match number {
        Some(number) => reply.integer(number),
        None => reply.null(),
    }
    Ok(())
}

fn object_encoding(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    reply.bulk_or_null(context.inspect(request.arg(2)).map(|entry| entry.value.encoding_name()));
    Ok(())
}

fn object_refcount(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    write_number(context.inspect(request.arg(2)).map(|_| 1), reply)
}

fn object_idletime(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let idle_seconds = context.idle_seconds(request.arg(2));
    if idle_seconds.is_some() && context.uses_lfu() {
        return Err(Error::new(format!(
            "ERR An LFU maxmemory policy is selected, idle time not tracked. {POLICY_NOTE}"
        )));
    }
    write_number(idle_seconds, reply)
}

fn object_freq(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let frequency = context.frequency(request.arg(2));
    if frequency.is_some() && !context.uses_lfu() {
        let cause = "An LFU maxmemory policy is not selected, access frequency not tracked.";
        return Err(Error::new(format!("ERR {cause} {POLICY_NOTE}")));
    }
    write_number(frequency.map(u64::from), reply)
}

fn object_help(_: &mut Context, _: Request, reply: &mut Reply) -> Outcome {
    reply.help("OBJECT", OBJECT_HELP);
    Ok(())
}

fn memory_usage(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let (key, mut options, mut samples) = (request.arg(2), Options::new(request, 3), DEFAULT_SAMPLES);
    while options.accept("samples") {
        samples = fitting(options.value()?, "ERR syntax error")?;
    }
    if options.remaining() > 0 {
        return Err(Error::SYNTAX);
    }
    let key_bytes = Dict::<Entry>::ENTRY_BYTES + size_of::<usize>() + Blob::from(key).heap_bytes();
    write_number(context.peek_value(key).map(|value| (key_bytes + value.heap_bytes(samples)) as u64), reply)
}
