//! What a term keeps in the store, and the only code that changes it. It dials no server and no proxy.

pub(crate) mod cluster;
pub(crate) mod events;
pub(crate) mod freshness;
pub(crate) mod scripts;
pub(crate) mod term;
