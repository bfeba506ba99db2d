//! Who an event is recorded for. The actor belongs to the request's task, so the code that makes a change
//! need not know who asked for it.

use std::cell::{Cell, RefCell};
use std::net::IpAddr;

tokio::task_local! {
    static REQUEST: RequestContext;
}

/// Who asked for a change, and from where.
#[derive(Clone)]
pub(crate) struct Actor {
    pub name: String,
    pub address: IpAddr,
}

struct RequestContext {
    actor: Actor,
    was_recorded: Cell<bool>,
    explanation: RefCell<Option<String>>,
}

/// Runs `work`, whose events name `actor`.
pub(crate) async fn on_behalf<T>(actor: Actor, work: impl Future<Output = T>) -> T {
    REQUEST
        .scope(RequestContext { actor, was_recorded: Cell::default(), explanation: RefCell::default() }, work)
        .await
}

/// Says what the current request does, in case it succeeds without recording an event of its own.
pub(crate) fn explain(text: impl Into<String>) {
    let _ = REQUEST.try_with(|request| request.explanation.replace(Some(text.into())));
}

/// The latest explanation, unless the current request has recorded an event.
pub(crate) fn unrecorded() -> Option<String> {
    REQUEST.try_with(|request| request.explanation.take().filter(|_| !request.was_recorded.get())).ok()?
}

/// The actor of an event that is being recorded.
pub(super) fn sign() -> Option<Actor> {
    let sign = |request: &RequestContext| {
        request.was_recorded.set(true);
        request.actor.clone()
    };
    REQUEST.try_with(sign).ok()
}
