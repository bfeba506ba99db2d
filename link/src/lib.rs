//! How Slotway's parts listen and dial.
//!
//! [`listen`] and [`dial`] are the only ways to a [`Stream`], so socket options and name resolution are
//! decided in one place. [`ServerTls`] and [`ClientTls`] add encryption to either.
//! [`Connection`] and [`http::Client`] are small clients for paths where speed does
//! not matter.

pub mod http;
pub mod log;
pub mod origin;
pub mod text;
pub mod units;

mod address;
mod backoff;
mod beat;
mod connection;
mod handover;
mod info;
mod listener;
mod prober;
mod secret;
mod signals;
mod stream;
mod tls;

pub use address::{Address, InvalidAddress};
pub use backoff::Backoff;
pub use beat::Beat;
pub use connection::{CallError, Connection, Credentials};
pub use handover::{Handover, Rendezvous};
pub use info::Info;
pub use listener::{Listener, listen};
pub use prober::{Pace, Prober, Suspects};
pub use secret::Secret;
pub use signals::StopSignals;
pub use slotway_coordination::detector::{FailureDetector, Suspicion};
pub use stream::{DetachedStream, DialError, Stream, dial};
pub use tls::{
    ClientCertificates, ClientTls, Dialer, Incoming, InvalidTls, ServerTls, Tls, TlsFiles, TlsSettings,
};
pub use tokio_rustls::rustls;

/// The names that these had in Slotway 0.1.
pub use {FailureDetector as Vigil, Prober as Lookout};
