//! The dashboard against real data servers. A stand-in takes the proxy's place, so that a test decides when
//! it calls, what it acknowledges and what it leaves half done.

mod access;
mod api;
mod clients;
mod colocation;
mod door;
mod freezes;
mod joining;
mod login;
mod openapi;
mod presence;
mod protected;
mod repair;
mod retries;
mod roles;
mod scripts;
mod settings;
mod store;
mod support;
mod transit;
mod updates;
