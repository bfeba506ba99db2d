//! The commands of replication.

use slotway_protocol::number::parse_i64;

use super::ok;
use super::prelude::*;
use crate::blocking::Reason;
use crate::client::Role;
use crate::config::HostAndPort;
use crate::replication::{Durability, Failover};

/// The longest host name that a replica may announce.
const HOST_BYTES_MAX: usize = 255;

pub(super) fn handler(id: CommandId) -> Option<Handler> {
    Some(match id {
        CommandId::Replicaof | CommandId::Slaveof => replica_of,
        CommandId::Sync => |context, _, reply| context.server.admit_replica(context.client_key, None, reply),
        CommandId::Psync => partial_sync,
        CommandId::Replconf => configure,
        CommandId::Role => role,
        CommandId::Wait => wait,
        CommandId::Waitaof => wait_for_aof,
        CommandId::Failover => failover,
        _ => return None,
    })
}

fn replica_of(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    if context.server.replication.failover.is_some() {
        return Err(Error::fixed("ERR REPLICAOF not allowed while failing over."));
    }
    if context.client().role != Role::Normal {
        return Err(Error::fixed("ERR Command is not valid when client is a replica."));
    }
    if request.arg_is(1, "no") && request.arg_is(2, "one") {
        context.server.become_primary();
        return ok(reply);
    }
    let primary =
        HostAndPort::parse(request.arg(1), request.arg(2)).ok_or(Error::fixed("ERR Invalid master port"))?;
    if !primary.host.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err(Error::fixed("ERR Invalid master host"));
    }
    let current = context.server.replication.link.as_ref().map(|link| &link.primary);
    if current.is_some_and(|current| {
        current.port == primary.port && current.host.eq_ignore_ascii_case(&primary.host)
    }) {
        reply.simple("OK Already connected to specified master");
        return Ok(());
    }
    context.server.follow(primary);
    ok(reply)
}

fn partial_sync(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let (id, first_byte, server) = (request.arg(1), parse::integer(request.arg(2))?, &mut *context.server);
    if request.arg_is(3, "failover") {
        if !server.is_replica() {
            return Err(Error::fixed("ERR PSYNC FAILOVER can't be sent to a master."));
        }
        if !parse::is(id, &server.replication.id) {
            return Err(Error::fixed("ERR PSYNC FAILOVER replid must match my replid."));
        }
        server.become_primary();
    }
    server.admit_replica(context.client_key, Some((id, first_byte)), reply)
}

fn configure(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    if request.len().is_multiple_of(2) {
        return Err(Error::SYNTAX);
    }
    let offset_at =
        |at: usize| request.get(at).and_then(parse_i64).and_then(|offset| u64::try_from(offset).ok());
    for at in (1..request.len()).step_by(2) {
        let (option, value) = (request.arg(at), request.arg(at + 1));
        // These two are not answered.
        if parse::is(option, "ack") {
            let synced = offset_at(at + 3).filter(|_| request.arg_is(at + 2, "fack"));
            offset_at(at + 1)
                .inspect(|&offset| context.server.note_acknowledgement(context.client_key, offset, synced));
            return Ok(());
        }
        if parse::is(option, "getack") {
            context.server.acknowledge();
            return Ok(());
        }
        announce(context, option, value)?;
    }
    ok(reply)
}

fn announce(context: &mut Context, option: &[u8], value: &[u8]) -> Outcome {
    let announcement = &mut context.client().announcement;
    match &*option.to_ascii_lowercase() {
        b"listening-port" => announcement.port = parse::ranged(value, 0..=65535)? as u16,
        b"ip-address"
            if value.len() > HOST_BYTES_MAX
                || !value.iter().all(|byte| byte.is_ascii_graphic() && *byte != b',') =>
        {
            return Err(Error::fixed(
                "ERR REPLCONF ip-address provided by replica instance is not a host name",
            ));
        }
        b"ip-address" => announcement.host = Some(String::from_utf8_lossy(value).into_owned()),
        b"capa" => {
            announcement.accepts_end_mark |= parse::is(value, "eof");
            announcement.accepts_new_id |= parse::is(value, "psync2");
        }
        b"rdb-only" => announcement.wants_snapshot_only = parse::ranged(value, 0..=1)? == 1,
        b"rdb-filter-only" if value.is_empty() || parse::is(value, "functions") => {
            announcement.wants_functions_only = true
        }
        b"rdb-filter-only" => {
            return Err(Error::quoting("ERR Unsupported rdb-filter-only option: ", value, ""));
        }
        _ => return Err(Error::quoting("ERR Unrecognized REPLCONF option: ", option, "")),
    }
    Ok(())
}

fn role(context: &mut Context, _: Request, reply: &mut Reply) -> Outcome {
    let server = &*context.server;
    if let Some(link) = &server.replication.link {
        reply.array(5);
        reply.bulk("slave");
        reply.bulk(&link.primary.host);
        reply.integer(link.primary.port);
        reply.bulk(link.state_name());
        reply.integer(link.client().map_or(-1, |_| server.replication.offset as i64));
        return Ok(());
    }
    let online = Vec::from_iter(server.replicas().filter(|replica| replica.is_online()));
    reply.array(3);
    reply.bulk("master");
    reply.integer(server.replication.offset);
    reply.array(online.len());
    for replica in online {
        let HostAndPort { host, port } = server.replica_address(replica);
        reply.bulks([host, port.to_string(), replica.acknowledged_offset.unwrap_or(0).to_string()]);
    }
    Ok(())
}

fn wait(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    if context.server.is_replica() {
        return Err(Error::fixed(
            "ERR WAIT cannot be used with replica instances. Please also note that since Redis 4.0 if a replica is \
             configured to be writable (which is not the default) writes to replicas are just local and are not propagated.",
        ));
    }
    let replicas = parse::integer(request.arg(1))?.max(0) as usize;
    let deadline_ms = parse::timeout_ms(request.arg(2), context.now_ms())?;
    await_durability(context, replicas, None, deadline_ms, reply);
    Ok(())
}

fn wait_for_aof(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let local = parse::ranged(request.arg(1), 0..=1)? == 1;
    let (replicas, deadline_ms) =
        (parse::count(request.arg(2))?, parse::timeout_ms(request.arg(3), context.now_ms())?);
    if context.server.is_replica() {
        return Err(Error::fixed(
            "ERR WAITAOF cannot be used with replica instances. Please also note that writes to replicas are just local \
             and are not propagated.",
        ));
    }
    if local && !context.server.config.append_only {
        return Err(Error::fixed(
            "ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.",
        ));
    }
    await_durability(context, replicas, Some(local), deadline_ms, reply);
    Ok(())
}

fn await_durability(
    context: &mut Context,
    replicas: usize,
    local_sync: Option<bool>,
    deadline_ms: Option<i64>,
    reply: &mut Reply,
) {
    let client = context.client();
    let wanted =
        Durability { offset: client.write_offset, log_position: client.log_position, replicas, local_sync };
    if context.server.is_durable(wanted) || !context.can_block() {
        return context.server.report_durability(wanted, reply);
    }
    context.server.block(context.client_key, Reason::Durability(wanted), deadline_ms);
    if replicas > 0 {
        context.server.request_acknowledgements();
    }
}

fn parse_failover(request: Request, now_ms: i64) -> Outcome<Failover> {
    let (mut failover, mut options) =
        (Failover { target: None, deadline_ms: None, is_forced: false }, Options::new(request, 1));
    while options.remaining() > 0 {
        if failover.deadline_ms.is_none() && options.accept("timeout") {
            let timeout_ms = parse::integer(options.value()?)?;
            if timeout_ms <= 0 {
                return Err(Error::fixed("ERR FAILOVER timeout must be greater than 0"));
            }
            failover.deadline_ms = Some(now_ms.saturating_add(timeout_ms));
        } else if failover.target.is_none() && options.accept("to") {
            failover.target =
                Some(HostAndPort::parse(options.value()?, options.value()?).ok_or(Error::NOT_INTEGER)?);
        } else if !failover.is_forced && options.accept("force") {
            failover.is_forced = true;
        } else {
            return Err(Error::SYNTAX);
        }
    }
    Ok(failover)
}

fn failover(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let (now_ms, server) = (context.now_ms(), &mut *context.server);
    if request.len() == 2 && request.arg_is(1, "abort") {
        server.replication.failover.as_ref().ok_or(Error::fixed("ERR No failover in progress."))?;
        server.abort_failover("it was aborted by a client");
        return ok(reply);
    }
    let failover = parse_failover(request, now_ms)?;
    let target = failover
        .target
        .as_ref()
        .map(|target| server.replicas().find(|it| server.replica_address(it) == *target));
    let refusal = match target {
        _ if server.replication.failover.is_some() => "ERR FAILOVER already in progress.",
        _ if server.is_replica() => "ERR FAILOVER is not valid when server is a replica.",
        _ if server.replicas().next().is_none() => "ERR FAILOVER requires connected replicas.",
        _ if failover.is_forced && (failover.deadline_ms.is_none() || target.is_none()) => {
            "ERR FAILOVER with force option requires both a timeout and target HOST and IP."
        }
        Some(None) => "ERR FAILOVER target HOST and PORT is not a replica.",
        Some(Some(replica)) if !replica.is_online() => "ERR FAILOVER target replica is not online.",
        _ => {
            server.replication.failover = Some(failover);
            return ok(reply);
        }
    };
    Err(Error::fixed(refusal))
}
