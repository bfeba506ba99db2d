//! A port's connections, each with its handshake done.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::task::JoinSet;

use super::ServerTls;
use crate::{Listener, Stream};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// Further clients wait in the listener's backlog.
const MAX_HANDSHAKES: usize = 1024;

/// Accepts plain connections, or TLS ones.
pub struct Incoming {
    listener: Listener,
    tls: Option<ServerTls>,
    /// They run side by side, so that a slow client delays nobody else.
    handshakes: JoinSet<(io::Result<Stream>, SocketAddr)>,
}

impl Incoming {
    /// With `tls`, the port speaks nothing else.
    pub fn new(listener: Listener, tls: Option<ServerTls>) -> Self {
        Self { listener, tls, handshakes: JoinSet::new() }
    }

    /// The next connection and its peer. Cancelling it loses none.
    pub async fn next(&mut self) -> (Stream, SocketAddr) {
        let Some(tls) = &self.tls else { return self.listener.accept().await };
        loop {
            tokio::select! {
                (stream, peer) = self.listener.accept(), if self.handshakes.len() < MAX_HANDSHAKES => {
                    let tls = tls.clone();
                    self.handshakes.spawn(async move { (tls.accept(stream, HANDSHAKE_TIMEOUT).await, peer) });
                }
                Some(ended) = self.handshakes.join_next() => match ended.expect("a handshake does not panic") {
                    (Ok(stream), peer) => return (stream, peer),
                    (Err(error), peer) => tracing::debug!(%peer, %error, "a TLS handshake failed"),
                },
            }
        }
    }
}
