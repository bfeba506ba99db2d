//! The new proxy's side of a takeover.

use std::collections::HashMap;
use std::io;
use std::time::Duration;

use slotway_link::{Address, Handover, Listener, Rendezvous, listen};
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::{FORMAT_VERSION, Greeting, LastMessages, Ready, json, parse, rendezvous_name};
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
    pub async fn outlast(&mut self, proxy: &Proxy) {
        tracing::info!("waiting for a topology before taking over");
        tokio::select! {
            () = proxy.until_joined() => {}
            _ = self.0.receive() => {}
        }
    }

    /// Tells it to leave, and serves the clients that it sends until it has exited.
    pub async fn relieve(mut self, proxy: &Proxy) {
        if self.0.send(&json(&Ready { takes_listeners: true }), &[]).await.is_err() {
            return;
        }
        let mut subscribers = HashMap::new();
        for mailbox in proxy.follower.workers.all().iter().cycle() {
            let Ok(room) = mailbox.reserve().await else { return };
            match self.next_client(&mut subscribers).await {
                Ok(Some(arrival)) => worker::assign(&proxy.shared.process, room, arrival),
                Ok(None) => return tracing::info!("took over"),
                Err(error) => return tracing::warn!(%error, "took over, but not every client"),
            }
        }
    }

    /// Meanwhile it gives the `subscribers` that have come their last messages.
    async fn next_client(
        &mut self,
        subscribers: &mut HashMap<u64, oneshot::Sender<Vec<u8>>>,
    ) -> io::Result<Option<Arrival>> {
        while let Some((message, mut sockets)) = self.0.receive().await? {
            if sockets.is_empty()
                && let Ok((LastMessages { last_messages_of, are_whole }, bytes)) = parse(&message)
            {
                let subscriber = subscribers.remove(&last_messages_of).filter(|_| are_whole);
                subscriber.map(|subscriber| subscriber.send(bytes.into()));
                continue;
            }
            let socket = sockets.pop().ok_or_else(|| io::Error::other("no file descriptor is left"))?;
            let (snapshot, input) = parse::<SessionSnapshot>(&message)?;
            let (sender, last_messages) = snapshot.is_subscriber().then(oneshot::channel).unzip();
            subscribers.extend(sender.map(|sender| (snapshot.id, sender)));
            let client = HandedOverClient { stream: socket.into(), snapshot, input: input.into() };
            return Ok(Some(Arrival::Moved(Box::new(client), last_messages)));
        }
        Ok(None)
    }
}
