//! From a socket to a client that is served.

use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use rustix::process::{Resource, getrlimit};
use slotway_link::{DetachedStream, Stream};
use tokio::io::AsyncWriteExt;
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

use super::Worker;
use super::client_task::ClientTask;
use super::snapshot::HandedOverClient;
use crate::client::{Client, Port};
use crate::process::{Job, Process};

const TLS_HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// Past `max_clients`, no more than this many handshakes are made just to say so.
const MAX_POLITE_REFUSALS: usize = 64;
/// Clients may not take these open files, or after a failover the proxy could not reach the new primary.
const KEPT_FILES: usize = 256;
const KEPT_FILES_FOR_GROUP_AND_THREAD: usize = 8;

pub enum Arrival {
    New(DetachedStream, SocketAddr, Port),
    /// From the proxy that this one takes over from. A subscriber's last messages there follow it.
    Moved(Box<HandedOverClient>, Option<oneshot::Receiver<Vec<u8>>>),
}

/// Why there is no room for another client, if there is none. Each thread has connections to each group: `pairs` in all.
pub fn refusal(process: &Process, pairs: usize) -> Option<String> {
    let (clients, full) = (process.metrics.clients.get() as usize, "-ERR max number of clients reached");
    if clients >= process.config().max_clients {
        return Some(format!("{full}\r\n"));
    }
    let files = getrlimit(Resource::Nofile).current? as usize;
    let kept = (KEPT_FILES + KEPT_FILES_FOR_GROUP_AND_THREAD * pairs).min(files / 4);
    (clients + kept >= files).then(|| format!("{full}: the proxy's limit on open files is {files}\r\n"))
}

/// Counts a client and gives it to a worker.
pub fn assign(process: &Process, mailbox: mpsc::Permit<'_, Job<Worker>>, arrival: Arrival) {
    let metrics = &process.metrics;
    metrics.accepted_clients.inc();
    metrics.clients.inc();
    mailbox.send(Box::new(move |worker| drop(tokio::task::spawn_local(serve(worker.clone(), arrival)))));
}

pub fn turn_away(process: &Process, stream: DetachedStream, refusal: String) {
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
        stream.write_all(refusal.as_bytes()).await?;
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
        worker.clients.add(client.clone());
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
        Arrival::Moved(..) if worker.thread.process.tls.server.is_some() => {
            return Err(io::Error::other("it connected before TLS was required"));
        }
        Arrival::Moved(moved, last_messages) => {
            let HandedOverClient { stream, snapshot, input } = *moved;
            let caught_up = worker.gate.routes_until(|routes| routes.topology.epoch >= snapshot.epoch);
            timeout(worker.thread.config().hold_timeout.0, caught_up).await?;
            let stream = stream.attach()?;
            let peer = stream.peer_address()?;
            let (client, mut task) = connect(snapshot.id, stream, peer, snapshot.port)?;
            if !Box::pin(task.resume(snapshot, &input, last_messages)).await {
                client.close();
            }
            (client, task)
        }
    };
    Ok((client, task))
}
