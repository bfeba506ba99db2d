//! Subscribers, monitors and caching clients, which share their connections to the servers, and clients across proxies.

mod caching;
mod clients;
mod cluster_port;
mod counts;
mod hot_cache;
mod messages;
mod support;
mod takeover;
