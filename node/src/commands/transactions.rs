//! MULTI, EXEC, DISCARD and WATCH.

use super::ok;
use super::prelude::*;
use crate::context::Origin;
use crate::transaction::Transaction;

pub(super) fn handler(id: CommandId) -> Option<Handler> {
    Some(match id {
        CommandId::Multi => multi,
        CommandId::Exec => exec,
        CommandId::Discard => discard,
        CommandId::Watch => watch,
        CommandId::Unwatch => |context, _, reply| {
            context.server.unwatch(context.client_key);
            ok(reply)
        },
        _ => return None,
    })
}

fn multi(context: &mut Context, _: Request, reply: &mut Reply) -> Outcome {
    if context.client().transaction.is_some() {
        return Err(Error::fixed("ERR MULTI calls can not be nested"));
    }
    context.client().transaction = Some(Transaction::default());
    ok(reply)
}

fn discard(context: &mut Context, _: Request, reply: &mut Reply) -> Outcome {
    context.client().transaction.as_ref().ok_or(Error::fixed("ERR DISCARD without MULTI"))?;
    context.server.discard_transaction(context.client_key);
    ok(reply)
}

fn watch(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    if context.client().transaction.is_some() {
        return Err(Error::fixed("ERR WATCH inside MULTI is not allowed"));
    }
    request.args().skip(1).for_each(|key| context.server.watch(context.client_key, key));
    ok(reply)
}

fn exec(context: &mut Context, _: Request, reply: &mut Reply) -> Outcome {
    let transaction = context.client().transaction.take().ok_or(Error::fixed("ERR EXEC without MULTI"))?;
    let (key, server) = (context.client_key, &mut *context.server);
    let is_overtaken = server.watch_is_broken(key);
    server.unwatch(key);
    if transaction.is_aborted {
        return Err(Error::fixed("EXECABORT Transaction discarded because of previous errors."));
    }
    if is_overtaken {
        reply.null_array();
        return Ok(());
    }
    reply.array(transaction.queued.len());
    for (command, request) in &transaction.queued {
        match server.authorize(key, command, &request.view(), Origin::Transaction) {
            Ok(()) => Context::new(server, key, command, Origin::Transaction).answer(request.view(), reply),
            Err(reason) => server.report_error(key, &revoked(&reason), reply),
        }
    }
    Ok(())
}

fn revoked(reason: &[u8]) -> Error {
    let start = "NOPERM ACLs rules changed between the moment the transaction was accumulated and the EXEC call. This \
                 command is no longer allowed for the following reason: ";
    Error::quoting(start, reason, "")
}
