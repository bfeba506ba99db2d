//! What callers of the API ask for. An operation checks a request, stores the change and waits for the drivers.

pub(crate) mod admin;
pub(crate) mod auth;
pub(crate) mod clients;
pub(crate) mod commands;
pub(crate) mod copy_store;
pub(crate) mod insight;
pub(crate) mod jobs;
pub(crate) mod problems;
