//! Failover, with real servers, dashboards and proxies that are killed, frozen and cut off.

mod clients;
mod detection;
mod durability;
mod fencing;
mod names;
mod planned;
mod probes;
mod promotion;
mod replicas;
mod restarts;
mod support;
