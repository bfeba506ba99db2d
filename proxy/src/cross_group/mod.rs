//! Commands whose keys are in several groups. They give one Redis's reply and leave its data.
//!
//! Those that [need a lock](needs_lock) have one unless `cross_slot` is `spread`. They read first, and write in one step.

mod calls;
mod combine;
mod conditional;
mod locked_transfer;
mod payload;
mod pop;
mod reads;
mod sort;
mod streams;
mod transfer;

use futures_util::future::join_all;
use slotway_coordination::proxy::Routes;
use slotway_protocol::Request;
use slotway_protocol::command::{Command, CommandId, Flags, Route};

pub use self::calls::explain_malformed;
pub use self::streams::merge as merge_streams;
use crate::base::effect::Effect;
use crate::base::fault::{Outcome, build, flatten};
use crate::routing::Splitter;
use crate::routing::placement::{Placement, sorts_by_any_keys};
use crate::session::{Groups, Pass};

/// Whether a command has to have its slots locked. One that only reads each key by itself, or takes from one of them,
/// need not: a lock waits for it to end, so it sees no transaction half done.
pub fn needs_lock(groups: &Groups, routes: &Routes, command: &Command, request: Request<'_>) -> bool {
    let may_need = match command.route {
        Route::Split | Route::Streams => command.flags.contains(Flags::WRITE),
        Route::Key => command.id == CommandId::Move,
        route => matches!(route, Route::Combine | Route::Transfer | Route::OneSlot),
    };
    may_need
        && groups.is_atomic(routes)
        && groups.place(routes, command, &request).ok() == Some(Placement::CrossGroup)
}

/// Runs a command once, without blocking.
pub async fn run(pass: &Pass<'_>, command: &Command, request: Request<'_>) -> Outcome {
    if command.route != Route::Split || pass.work.is_some() {
        pass.groups
            .client
            .thread
            .process
            .metrics
            .cross_group_commands
            .with_label_values(&[command.name])
            .inc();
    }
    match command.route {
        Route::Split => split(pass, command, request).await,
        Route::Combine if sorts_by_any_keys(&pass.routes, pass.groups.spec.database, command, &request) => {
            Box::pin(sort::run(pass, command, request)).await
        }
        Route::Combine if command.flags.contains(Flags::READONLY) => {
            Box::pin(reads::run(pass, command, request)).await
        }
        Route::Combine => combine::run(pass, command, request).await,
        Route::OneSlot => conditional::run(pass, command, request).await,
        Route::Transfer | Route::Key if pass.work.is_some() => {
            locked_transfer::run(pass, command, request).await
        }
        Route::Transfer | Route::Key => transfer::run(pass, command, request).await,
        Route::Pop => pop::run(pass, command, request).await,
        Route::Streams => streams::run(pass, command, request).await,
        route => unreachable!("a {route:?} command never crosses groups"),
    }
}

/// MGET, MSET, DEL and their kin, when they cannot take the fast path.
async fn split(pass: &Pass<'_>, command: &Command, request: Request<'_>) -> Outcome {
    let (groups, mut splitter) = (pass.in_one_step(), Splitter::default());
    let merge = splitter.split(&pass.routes, groups.spec.database, command, &request)?;
    let outcomes = if pass.work.is_some() {
        let calls = splitter.parts().map(|(group, bytes)| pass.on(group, bytes.to_vec())).collect();
        drop(splitter);
        pass.write(calls).await?.into_iter().map(|outcome| outcome.map(Ok)).collect::<Result<_, _>>()?
    } else {
        let calls =
            join_all(splitter.parts().map(|(group, bytes)| groups.call(group, bytes, Effect::of(command))));
        drop(splitter);
        calls.await
    };
    let replies: Vec<_> = outcomes.into_iter().map(flatten).collect();
    Ok(build(|out| merge.apply(replies.iter().map(Vec::as_slice), out)))
}
