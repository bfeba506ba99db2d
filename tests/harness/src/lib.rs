//! Starts real servers and clusters for the integration tests.
//!
//! Everything is synchronous, and panics instead of returning errors. Dropping a part ends its processes,
//! prints their logs if the test is failing, and fails the test if Slotway logged a panic or an error, unless the
//! test has called `allow_error`. Ports are reserved across tests and checkouts, and no process outlives its test.
//!
//! `Cluster::builder(backend).released()` starts from the last release, and each part has `upgrade` and `downgrade`.
//! `SLOTWAY_TEST_REDIS` puts another version in the place of `Backend::Redis`, so a test of something that Redis 6.2 lacks
//! asks for `backend.at_least_7()`.
//!
//! ```no_run
//! use slotway_harness::{Backend, Cluster, Error, Null, on_both_backends};
//!
//! fn mget_spans_groups(backend: Backend) {
//!     let cluster = Cluster::start(backend);
//!     let [first, second] = cluster.split_keys();
//!     let mut client = cluster.client();
//!     client.ok(format!("SET {first} 'a value'"));
//!     client.expect(["MGET", &first, &second], ("a value", Null));
//!     client.expect(["LPOP", &first], Error("WRONGTYPE"));
//! }
//! on_both_backends!(mget_spans_groups);
//! ```

pub mod console;
pub mod http;
pub mod tools;

mod build;
mod certificates;
mod client;
mod cluster;
mod command;
mod dashboard;
mod etcd;
mod expected;
mod ledger;
mod port;
mod process;
mod proxy;
mod relay;
mod run;
mod secret;
mod server;
mod tls;
mod wait;

pub use build::Build;
pub use certificates::{Authority, Identity};
pub use client::Client;
pub use cluster::{Cluster, ClusterBuilder};
pub use command::{ToArg, ToCommand, show_command};
pub use dashboard::Dashboard;
pub use etcd::Etcd;
pub use expected::{Any, Contains, Error, Expected, Null, Unordered, assert_reply};
pub use ledger::{Audit, Ledger};
pub use port::Port;
pub use process::Process;
pub use proxy::Proxy;
pub use relay::Relay;
pub use run::{Output, run, run_with_input};
pub use secret::SecretFile;
pub use server::{Backend, Server};
pub use slotway_protocol::{Protocol, Value};
pub use tls::Trust;
pub use wait::{PATIENCE, wait_for, wait_until};

/// The fields of XINFO STREAM that Redis gained after 8.2, with features that the tests do not use.
pub const LATER_STREAM_FIELDS: [&str; 7] = [
    "idmp-duration",
    "idmp-maxsize",
    "pids-tracked",
    "iids-tracked",
    "iids-added",
    "iids-duplicates",
    "nacked-count",
];

/// Makes the tests `NAME::redis` and `NAME::node` from each `fn NAME(backend: Backend)`.
#[macro_export]
macro_rules! on_both_backends {
    ($($name:ident),+ $(,)?) => {$(
        $crate::on_backends!($name: redis = Redis, node = Node);
    )+};
}

/// Makes a test for each listed backend: `on_backends!(NAME: redis6 = Redis6, redis8 = Redis8)`.
#[macro_export]
macro_rules! on_backends {
    ($name:ident: $($test:ident = $backend:ident),+ $(,)?) => {
        mod $name {$(
            #[test]
            fn $test() {
                super::$name($crate::Backend::$backend.chosen());
            }
        )+}
    };
}
