//! From a socket to a client that is served.

use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use slotway_link::{DetachedStream, Stream};
use tokio::io::AsyncWriteExt;
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::Worker;
use super::client_task::ClientTask;
use super::snapshot::HandedOverClient;
use crate::client::{Client, Port};
use crate::process::{Job, Process};

const TLS_HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// Past `max_clients`, no more than this many handshakes are made just to say so.
const MAX_POLITE_REFUSALS: usize = 64;

pub enum Arrival {
    New(DetachedStream, SocketAddr, Port),
    /// From the proxy that this one takes over from.
    Moved(Box<HandedOverClient>),
}

/// Counts a client and gives it to a worker, or turns it away.
pub fn assign(process: &Process, mailbox: mpsc::Permit<'_, Job<Worker>>, arrival: Arrival) {
    let metrics = &process.metrics;
    let arrival = match arrival {
        Arrival::New(stream, ..) if metrics.clients.get() as usize >= process.config().max_clients => {
            return turn_away(process, stream);
        }
        admitted => admitted,
    };
    metrics.accepted_clients.inc();
    metrics.clients.inc();
    mailbox.send(Box::new(move |worker| drop(tokio::task::spawn_local(serve(worker.clone(), arrival)))));
}

fn turn_away(process: &Process, stream: DetachedStream) {
    static REFUSALS: tokio::sync::Semaphore = tokio::sync::Semaphore::const_new(MAX_POLITE_REFUSALS);
    process.metrics.rejected_clients.inc();
    let (Ok(mut stream), tls) = (stream.attach(), process.tls.server.clone()) else { return };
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
        Ok((client, task)) => {
            task.serve().await;
            client.close();
            worker.clients.remove(client.id);
        }
        Err(error) => tracing::debug!(%error, "dropped a new client"),
    }
    worker.thread.process.metrics.clients.dec();
}

async fn open(worker: &Rc<Worker>, arrival: Arrival) -> io::Result<(Rc<Client>, Box<ClientTask>)> {
    let connect = |id, stream: Stream, peer, port| {
        let client = Rc::new(Client::new(&worker.clients, id, peer, stream.local_address()?, port));
        io::Result::Ok((
            client.clone(),
            ClientTask::new(stream, worker.new_session(client), worker.successor.clone()),
        ))
    };
    let (client, task) = match arrival {
        Arrival::New(stream, peer, port) => {
            let mut stream = stream.attach()?;
            if let Some(tls) = &worker.thread.process.tls.server {
                let failed = |_: &io::Error| worker.thread.process.metrics.tls_failures.inc();
                stream = tls.accept(stream, TLS_HANDSHAKE_TIMEOUT).await.inspect_err(failed)?;
            }
            connect(worker.thread.process.next_serial(), stream, peer, port)?
        }
        Arrival::Moved(_) if worker.thread.process.tls.server.is_some() => {
            return Err(io::Error::other("it connected before TLS was required"));
        }
        Arrival::Moved(moved) => {
            let HandedOverClient { stream, snapshot, input } = *moved;
            let caught_up = worker.gate.routes_until(|routes| routes.topology.epoch >= snapshot.epoch);
            timeout(worker.thread.config().hold_timeout.0, caught_up).await?;
            let stream = stream.attach()?;
            let peer = stream.peer_address()?;
            let (client, mut task) = connect(snapshot.id, stream, peer, snapshot.port)?;
            if !task.resume(snapshot, &input) {
                return Err(io::Error::other("its user no longer exists"));
            }
            (client, task)
        }
    };
    worker.clients.add(client.clone());
    Ok((client, task))
}
