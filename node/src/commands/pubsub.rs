//! SUBSCRIBE, PUBLISH and their kin.

use slotway_protocol::glob;

use super::infallible;
use super::prelude::*;
use crate::pubsub::Scope;

const HELP: &str = "\
CHANNELS [<pattern>] | SHARDCHANNELS [<pattern>]
    Lists the channels that have subscribers.
NUMSUB [<channel> ...] | SHARDNUMSUB [<channel> ...]
    Counts each channel's subscribers, leaving out those by pattern.
NUMPAT
    Counts the patterns that have subscribers.";

pub(super) fn handler(id: CommandId) -> Option<Handler> {
    Some(match id {
        CommandId::Subscribe | CommandId::Psubscribe | CommandId::Ssubscribe => subscribe,
        CommandId::Unsubscribe | CommandId::Punsubscribe | CommandId::Sunsubscribe => unsubscribe,
        CommandId::Publish | CommandId::Spublish => publish,
        CommandId::PubsubChannels | CommandId::PubsubShardchannels => channels,
        CommandId::PubsubNumsub | CommandId::PubsubShardnumsub => subscriber_counts,
        CommandId::PubsubNumpat => {
            infallible!(|context, _, reply| reply.integer(context.server.pubsub.names(Scope::Pattern).len()))
        }
        CommandId::PubsubHelp => infallible!(|_, _, reply| reply.help("PUBSUB", HELP)),
        _ => return None,
    })
}

fn scope_of(context: &Context) -> Scope {
    use CommandId::{
        Psubscribe, PubsubShardchannels, PubsubShardnumsub, Punsubscribe, Spublish, Ssubscribe, Sunsubscribe,
    };
    match context.command().id {
        Psubscribe | Punsubscribe => Scope::Pattern,
        Ssubscribe | Sunsubscribe | Spublish | PubsubShardchannels | PubsubShardnumsub => Scope::Shard,
        _ => Scope::Channel,
    }
}

fn confirm(context: &mut Context, name: Option<&[u8]>, reply: &mut Reply) {
    reply.push(3);
    reply.bulk(context.command().name);
    reply.bulk_or_null(name);
    reply.integer(scope_of(context).count(context.client()));
}

fn subscribe(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let scope = scope_of(context);
    if scope == Scope::Shard && !context.can_block() {
        return Err(Error::fixed("ERR SSUBSCRIBE isn't allowed for a DENY BLOCKING client"));
    }
    for name in request.args().skip(1) {
        context.server.subscribe(context.client_key, scope, name);
        confirm(context, Some(name), reply);
    }
    Ok(())
}

fn unsubscribe(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let scope = scope_of(context);
    let names = match request.len() {
        1 => Vec::from_iter(context.client().subscriptions[scope as usize].iter().cloned()),
        _ => request.args().skip(1).map(Into::into).collect(),
    };
    if names.is_empty() {
        confirm(context, None, reply);
    }
    for name in names {
        context.server.unsubscribe(context.client_key, scope, &name);
        confirm(context, Some(&name), reply);
    }
    Ok(())
}

fn publish(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let scope = scope_of(context);
    reply.integer(context.server.publish(scope, request.arg(1), request.arg(2)));
    // Replicas have subscribers too, but a restart has none.
    context.targets.aof = false;
    context.force_propagation();
    Ok(())
}

fn channels(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    if request.len() > 3 {
        return Err(Error::subcommand_syntax("PUBSUB", request.arg(1)));
    }
    let names = context.server.pubsub.names(scope_of(context));
    reply.bulks(names.filter(|name| request.get(2).is_none_or(|pattern| glob::matches(pattern, name))));
    Ok(())
}

fn subscriber_counts(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    reply.array((request.len() - 2) * 2);
    for name in request.args().skip(2) {
        reply.bulk(name);
        reply.integer(context.server.pubsub.subscriber_count(scope_of(context), name));
    }
    Ok(())
}
