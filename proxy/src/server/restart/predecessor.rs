//! The new proxy's side of a takeover.

use std::io;
use std::time::Duration;

use slotway_link::{Address, Handover, Listener, Rendezvous, listen};
use tokio::time::timeout;

use super::{FORMAT_VERSION, Greeting, parse, rendezvous_name};
use crate::control::Follower;
use crate::server::proxy::Proxy;
use crate::worker::{self, Arrival, HandedOverClient, SessionSnapshot};

/// A proxy answers at once, unless it is frozen or is itself part of a takeover.
const GREETING_TIMEOUT: Duration = Duration::from_secs(30);

/// What the proxy that runs on the same address has given, if there is one.
#[derive(Default)]
pub struct Inheritance {
    predecessor: Option<Predecessor>,
    rendezvous: Option<Rendezvous>,
    listeners: Vec<Listener>,
}

/// The proxy that serves until this one is ready.
pub struct Predecessor(Handover);

impl Inheritance {
    /// Asks the proxy that listens on `address` for its sockets.
    pub async fn claim(address: &Address) -> io::Result<Self> {
        let claimed = timeout(GREETING_TIMEOUT, Self::ask(address)).await;
        claimed.unwrap_or_else(|_| Err(io::Error::other("it does not answer"))).map_err(|error| {
            io::Error::new(error.kind(), format!("cannot take over from the proxy on {address}: {error}"))
        })
    }

    async fn ask(address: &Address) -> io::Result<Self> {
        for candidate in address.resolve().await? {
            let Some(mut handover) = Handover::call(&rendezvous_name(candidate)).await? else { continue };
            // It may have been stopping, and then its ports are free.
            let Ok(Some((message, sockets))) = handover.receive().await else { continue };
            let (Greeting { version }, _) = parse(&message)?;
            if version > FORMAT_VERSION {
                return Err(io::Error::other(format!(
                    "it is a newer release, with takeover format {version}; stop it instead"
                )));
            }
            let mut sockets = sockets.into_iter();
            return Ok(Self {
                rendezvous: sockets.next().map(Rendezvous::inherit).transpose()?,
                listeners: sockets.map(Listener::inherit).collect::<Result<_, _>>()?,
                predecessor: Some(Predecessor(handover)),
            });
        }
        Ok(Self::default())
    }

    /// The inherited socket for `address`, or else a new one.
    pub async fn listen(&mut self, address: &Address) -> io::Result<Listener> {
        let wanted = if self.listeners.is_empty() { Vec::new() } else { address.resolve().await? };
        match self.listeners.iter().position(|listener| wanted.contains(&listener.local_address())) {
            Some(position) => Ok(self.listeners.swap_remove(position)),
            None => listen(address).await,
        }
    }

    /// Closes the listening sockets that this proxy has no use for.
    pub fn into_parts(self) -> (Option<Rendezvous>, Option<Predecessor>) {
        (self.rendezvous, self.predecessor)
    }
}

impl Predecessor {
    /// Waits until this proxy has a topology, or until the other is gone and nobody else would accept.
    pub async fn outlast(&mut self, follower: &Follower) {
        tracing::info!("waiting for a topology before taking over");
        tokio::select! {
            () = follower.first_topology() => {}
            _ = self.0.receive() => {}
        }
    }

    /// Tells it to leave, and serves the clients that it sends until it has exited.
    pub async fn relieve(mut self, proxy: &Proxy) {
        if self.0.send(&[], &[]).await.is_err() {
            return;
        }
        for mailbox in proxy.follower.workers.all().iter().cycle() {
            let Ok(room) = mailbox.reserve().await else { return };
            match self.next_client().await {
                Ok(Some(client)) => {
                    worker::assign(&proxy.shared.process, room, Arrival::Moved(Box::new(client)))
                }
                Ok(None) => return tracing::info!("took over"),
                Err(error) => return tracing::warn!(%error, "took over, but not every client"),
            }
        }
    }

    async fn next_client(&mut self) -> io::Result<Option<HandedOverClient>> {
        let Some((message, mut sockets)) = self.0.receive().await? else { return Ok(None) };
        let socket = sockets.pop().ok_or_else(|| io::Error::other("no file descriptor is left"))?;
        let (snapshot, input) = parse::<SessionSnapshot>(&message)?;
        Ok(Some(HandedOverClient { stream: socket.into(), snapshot, input: input.into() }))
    }
}
