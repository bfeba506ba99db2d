//! Who an event is recorded for. The actor belongs to the request's task, so the code that makes a change
//! need not know who asked for it.

use std::cell::{Cell, RefCell};
use std::net::IpAddr;

tokio::task_local! {
    static ERRAND: Errand;
}

/// Who asked for a change, and from where.
#[derive(Clone)]
pub(crate) struct Actor {
    pub name: String,
    pub address: IpAddr,
}

struct Errand {
    actor: Actor,
    was_recorded: Cell<bool>,
    explanation: RefCell<Option<String>>,
}

/// Runs `work`, whose events name `actor`.
pub(crate) async fn on_behalf<T>(actor: Actor, work: impl Future<Output = T>) -> T {
    ERRAND.scope(Errand { actor, was_recorded: Cell::default(), explanation: RefCell::default() }, work).await
}

/// Says what the current request does, in case it succeeds without recording an event of its own.
pub(crate) fn explain(text: impl Into<String>) {
    let _ = ERRAND.try_with(|errand| errand.explanation.replace(Some(text.into())));
}

/// The latest explanation, unless the current request has recorded an event.
pub(crate) fn unrecorded() -> Option<String> {
    ERRAND.try_with(|errand| errand.explanation.take().filter(|_| !errand.was_recorded.get())).ok()?
}

/// The actor of an event that is being recorded.
pub(super) fn sign() -> Option<Actor> {
    let sign = |errand: &Errand| {
        errand.was_recorded.set(true);
        errand.actor.clone()
    };
    ERRAND.try_with(sign).ok()
}
