//! From a socket to a client that is served.

use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use slotway_link::{DetachedStream, Stream};
use tokio::io::AsyncWriteExt;
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::connection::Connection;
use super::{Client, Port};
use crate::restart::Parcel;
use crate::shared::{Job, Shared};
use crate::worker::Worker;

const TLS_HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// Past `max_clients`, no more than this many handshakes are made just to say so.
const MAX_POLITE_REFUSALS: usize = 64;

pub enum Arrival {
    New(DetachedStream, SocketAddr, Port),
    /// From the proxy that this one takes over from.
    Moved(Box<Parcel>),
}

/// Counts a client and gives it to a worker, or turns it away.
pub fn assign(shared: &Shared, mailbox: mpsc::Permit<'_, Job>, arrival: Arrival) {
    let metrics = &shared.metrics;
    let arrival = match arrival {
        Arrival::New(stream, ..) if metrics.clients.get() as usize >= shared.config().max_clients => {
            return turn_away(shared, stream);
        }
        admitted => admitted,
    };
    metrics.accepted_clients.inc();
    metrics.clients.inc();
    mailbox.send(Box::new(move |worker| drop(tokio::task::spawn_local(serve(worker.clone(), arrival)))));
}

fn turn_away(shared: &Shared, stream: DetachedStream) {
    static REFUSALS: tokio::sync::Semaphore = tokio::sync::Semaphore::const_new(MAX_POLITE_REFUSALS);
    shared.metrics.rejected_clients.inc();
    let (Ok(mut stream), tls) = (stream.attach(), shared.tls.server.clone()) else { return };
    let permit = if tls.is_some() { REFUSALS.try_acquire().map(Some) } else { Ok(None) };
    let Ok(permit) = permit else { return };
    tokio::spawn(async move {
        let _permit = permit;
        if let Some(tls) = tls {
            stream = tls.accept(stream, TLS_HANDSHAKE_TIMEOUT).await?;
        }
        // A new socket's buffer is empty, so this does not wait for the client.
        stream.write_all(b"-ERR max number of clients reached\r\n").await?;
        stream.flush().await
    });
}

async fn serve(worker: Rc<Worker>, arrival: Arrival) {
    // Boxed, so that a client does not carry a handshake's state for all its life.
    match Box::pin(open(&worker, arrival)).await {
        Ok((client, connection)) => {
            connection.serve().await;
            client.close();
            worker.remove_client(client.id);
        }
        Err(error) => tracing::debug!(%error, "dropped a new client"),
    }
    worker.shared.metrics.clients.dec();
}

async fn open(worker: &Rc<Worker>, arrival: Arrival) -> io::Result<(Rc<Client>, Box<Connection>)> {
    let connect = |id, stream: Stream, peer, port| {
        let client = Rc::new(Client::new(worker, id, peer, stream.local_address()?, port));
        io::Result::Ok((client.clone(), Connection::new(stream, client)))
    };
    let (client, connection) = match arrival {
        Arrival::New(stream, peer, port) => {
            let mut stream = stream.attach()?;
            if let Some(tls) = &worker.shared.tls.server {
                let failed = |_: &io::Error| worker.shared.metrics.tls_failures.inc();
                stream = tls.accept(stream, TLS_HANDSHAKE_TIMEOUT).await.inspect_err(failed)?;
            }
            connect(worker.shared.next_serial(), stream, peer, port)?
        }
        Arrival::Moved(_) if worker.shared.tls.server.is_some() => {
            return Err(io::Error::other("it connected before TLS was required"));
        }
        Arrival::Moved(parcel) => {
            let Parcel { stream, passport, input } = *parcel;
            let caught_up = worker.routes_until(|routes| routes.topology.epoch >= passport.epoch);
            timeout(worker.config().hold_timeout.0, caught_up).await?;
            let stream = stream.attach()?;
            let peer = stream.peer_address()?;
            let (client, mut connection) = connect(passport.id, stream, peer, passport.port)?;
            if !connection.resume(passport, &input) {
                return Err(io::Error::other("its user no longer exists"));
            }
            (client, connection)
        }
    };
    worker.add_client(client.clone());
    Ok((client, connection))
}
