//! A route: who may call it, what it does and the function that answers it.
//!
//! The router and the OpenAPI document are both made from these, and the document's schemas from the
//! handlers' own types, so the two cannot drift apart.

use std::sync::Arc;

use axum::Router;
use axum::extract::Request;
use axum::handler::Handler;
use axum::http::Method;
use axum::middleware::{Next, from_fn};
use axum::response::Response;
use axum::routing::{MethodRouter, on};
use slotway_topology::api::Role;

use super::operation::Operation;
use super::parts::Part;
use crate::error::ApiResult;

/// Who may call a route. An admin may call every one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Access {
    /// Anyone, without a login.
    Public,
    /// The read-only role too.
    Read,
    /// The proxy role too.
    Proxy,
    Admin,
}

impl Access {
    /// Who may call it. There is no role if none is needed.
    pub(super) fn roles(self) -> &'static [Role] {
        match self {
            Self::Public => &[],
            Self::Read => &[Role::Admin, Role::ReadOnly],
            Self::Proxy => &[Role::Admin, Role::Proxy],
            Self::Admin => &[Role::Admin],
        }
    }
}

/// What is kept of a request.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Effect {
    /// Nothing. The request only reads, or is a proxy's routine.
    None,
    /// It goes into the event history, and its answer is stored under its `Idempotency-Key`.
    Change,
    /// As [`Self::Change`], but it carries a secret, so nothing that is derived from it reaches the store.
    SecretChange,
}

/// What is known of a route without its handler.
#[derive(Clone)]
pub(super) struct Entry {
    pub method: Method,
    pub path: &'static str,
    pub access: Access,
    /// An imperative phrase, for the document and the event history.
    pub summary: &'static str,
    pub effect: Effect,
    pub describe: fn(&mut Operation),
}

/// A row of a table whose handlers share an `S`.
pub(super) struct Route<S> {
    pub entry: Entry,
    handler: MethodRouter<Arc<S>>,
}

impl<S> Route<S> {
    /// Marks a route that is not a `GET`, and yet makes no change worth recording.
    pub(super) fn routine(mut self) -> Self {
        self.entry.effect = Effect::None;
        self
    }

    /// Marks a change whose body or answer may hold a password or a token.
    pub(super) fn secret(mut self) -> Self {
        self.entry.effect = Effect::SecretChange;
        self
    }
}

/// An async function whose arguments and result are all [`Part`]s.
pub(super) trait Described<Arguments> {
    fn describe(operation: &mut Operation);
}

macro_rules! described {
    ($(($($argument:ident)*))*) => {$(
        impl<F, R, $($argument: Part),*> Described<($($argument,)*)> for F
        where
            F: FnOnce($($argument),*) -> R,
            R: Future<Output: Part>,
        {
            fn describe(operation: &mut Operation) {
                $($argument::describe(operation);)*
                R::Output::describe(operation);
            }
        }
    )*};
}

described!(() (A) (A B) (A B C) (A B C D) (A B C D E));

macro_rules! methods {
    ($($name:ident = $method:ident,)*) => {$(
        pub(super) fn $name<S, H, T, A>(
            path: &'static str,
            access: Access,
            summary: &'static str,
            handler: H,
        ) -> Route<S>
        where
            S: Send + Sync + 'static,
            H: Handler<T, Arc<S>> + Described<A>,
            T: 'static,
        {
            let method = Method::$method;
            let effect = if method.is_safe() { Effect::None } else { Effect::Change };
            let entry = Entry { method, path, access, summary, effect, describe: H::describe };
            Route { entry, handler: on(axum::routing::MethodFilter::$method, handler) }
        }
    )*};
}

methods! {
    get = GET,
    post = POST,
    put = PUT,
    patch = PATCH,
    delete = DELETE,
}

/// Every handler is reached through `authorise`.
pub(super) fn router<S, R>(
    table: Vec<Route<S>>,
    state: &Arc<S>,
    authorise: impl Fn(Arc<S>, Entry, Request, Next) -> R + Clone + Send + Sync + 'static,
) -> Router<Arc<S>>
where
    S: Send + Sync + 'static,
    R: Future<Output = ApiResult<Response>> + Send + 'static,
{
    table.into_iter().fold(Router::new(), |router, Route { entry, handler }| {
        let (path, state, authorise) = (entry.path, state.clone(), authorise.clone());
        let authorise =
            move |request: Request, next: Next| authorise(state.clone(), entry.clone(), request, next);
        router.route(path, handler.route_layer(from_fn(authorise)))
    })
}
