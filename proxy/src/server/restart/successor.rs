//! The old proxy's side of a takeover.

use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, OwnedFd};

use slotway_link::{Handover, Listener, Rendezvous};
use tokio::sync::mpsc;

use super::{FORMAT_VERSION, Greeting, LastMessages, NewProxy, json, parse, rendezvous_name};
use crate::worker::Departure;

const RETRY_PAUSE: std::time::Duration = std::time::Duration::from_millis(100);

/// The listening sockets, ready for a successor. They stay open while this lives.
pub struct Offer {
    rendezvous: Option<Rendezvous>,
    sockets: Vec<OwnedFd>,
}

impl Offer {
    /// `address` is where clients connect. A proxy that cannot make the offer serves all the same.
    pub fn new<'a>(
        address: SocketAddr,
        inherited: Option<Rendezvous>,
        listeners: impl Iterator<Item = &'a Listener>,
    ) -> io::Result<Self> {
        let rendezvous = inherited.map_or_else(|| Rendezvous::open(&rendezvous_name(address)), Ok);
        let rendezvous = rendezvous
            .inspect_err(|error| tracing::warn!(%error, "no proxy can take over from this one"))
            .ok();
        let sockets =
            listeners.map(|listener| listener.as_fd().try_clone_to_owned()).collect::<Result<_, _>>()?;
        Ok(Self { rendezvous, sockets })
    }

    /// Waits for a proxy that has the sockets and can route. One that fails before that changes nothing.
    pub async fn taken(&self) -> NewProxy {
        let Some(rendezvous) = &self.rendezvous else { return std::future::pending().await };
        loop {
            match self.greet(rendezvous).await {
                Ok(successor) => return successor,
                Err(error) => tracing::warn!(%error, "a takeover failed; this proxy serves on"),
            }
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    }

    async fn greet(&self, rendezvous: &Rendezvous) -> io::Result<NewProxy> {
        let mut handover = rendezvous.accept().await?;
        let sockets: Vec<_> =
            [rendezvous.as_fd()].into_iter().chain(self.sockets.iter().map(AsFd::as_fd)).collect();
        handover.send(&json(&Greeting { version: FORMAT_VERSION }), &sockets).await?;
        let (ready, _) = handover
            .receive()
            .await?
            .ok_or_else(|| io::Error::other("the new proxy stopped before it was ready"))?;
        Ok(NewProxy(handover, parse(&ready).map(|(ready, _)| ready).unwrap_or_default()))
    }
}

/// Runs until no client is left to send. If the successor dies, the clients that remain are closed.
pub(super) async fn send_clients(mut handover: Handover, mut inbox: mpsc::Receiver<Departure>) {
    let mut clients = 0;
    while let Some(departure) = inbox.recv().await {
        let sent = match departure {
            Departure::Client(client) => {
                clients += 1;
                handover
                    .send(&[json(&client.snapshot), client.input].concat(), &[client.stream.as_fd()])
                    .await
            }
            Departure::LastMessages { client, bytes } => {
                let heading = LastMessages { last_messages_of: client, are_whole: bytes.is_some() };
                handover.send(&[json(&heading), bytes.unwrap_or_default()].concat(), &[]).await
            }
        };
        if let Err(error) = sent {
            return tracing::warn!(%error, clients, "the new proxy takes no more clients");
        }
    }
    tracing::info!(clients, "handed clients over to the new proxy");
}
