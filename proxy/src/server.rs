//! Starts the threads, hands them clients, and stops on a signal.

use std::fmt::Write;
use std::io;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use slotway_link::{Address, Listener, StopSignals, Tls};
use slotway_topology::Topology;
use tokio::runtime::{Builder, LocalOptions};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;

use crate::admin;
use crate::client::{self, Arrival, Port};
use crate::config::Config;
use crate::control::{self, Dashboard, Follower, Replicas};
use crate::metrics::Metrics;
use crate::pacer;
use crate::restart::{self, Inheritance, Offer};
use crate::routes::Routes;
use crate::shared::{Identity, Shared};
use crate::worker::Worker;

const MAILBOX_JOBS: usize = 16 * 1024;
/// How many tasks a worker runs before it looks for more I/O. High, so that every ready client is read
/// before the backends are written to.
const TASKS_PER_POLL: u32 = 4096;
/// Clients that connect while the first topology is on its way wait in the backlog, for this long at most.
const FIRST_TOPOLOGY_WAIT: Duration = Duration::from_secs(2);

/// Why a proxy could not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("{0}")]
    Config(String),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// Runs a proxy until SIGINT or SIGTERM, with the current configuration and then with each that follows it.
///
/// Each worker calls `release_free_pages` once a second, to have the allocator give back what a burst took.
pub fn run(configs: watch::Receiver<Config>, release_free_pages: fn()) -> Result<(), Error> {
    configs.borrow().validate().map_err(Error::Config)?;
    // With huge pages, each small buffer that is still in use would keep two megabytes resident.
    let _ = rustix::thread::disable_transparent_huge_pages(true);
    let runtime = Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(serve(configs, release_free_pages));
    // A name look-up that hangs must not keep the process alive.
    runtime.shutdown_background();
    outcome
}

async fn serve(mut configs: watch::Receiver<Config>, release_free_pages: fn()) -> Result<(), Error> {
    let config = configs.borrow_and_update().clone();
    let tls = Tls::load(&config.tls()).map_err(|error| Error::Config(error.to_string()))?;
    tokio::spawn(tls.clone().follow(configs.clone(), Config::tls));
    let mut stop = StopSignals::new()?;
    let mut inheritance =
        if config.takeover { Inheritance::claim(&config.listen).await? } else { Inheritance::default() };
    let plain = inheritance.listen(&config.listen).await?;
    let cluster = listen_if_set(&mut inheritance, &config.cluster_listen).await?;
    let admin = listen_if_set(&mut inheritance, &config.admin_listen).await?;
    let (rendezvous, mut predecessor) = inheritance.into_parts();
    let offer = Offer::new(plain.local_address(), rendezvous, cluster.iter().chain(&admin).chain([&plain]))?;
    let identity = Identity {
        id: random_hex::<8>()?,
        secret: random_hex::<32>()?,
        address: announced(&config, &plain),
        cluster_address: cluster.as_ref().map(|listener| announced(&config, listener)),
        admin_address: admin.as_ref().map(|listener| announced(&config, listener)),
    };
    let shared = start_workers(config, tls, identity, release_free_pages)?;
    let (id, threads) = (&shared.identity.id, shared.mailboxes.len());
    tracing::info!(address = %plain.local_address(), id, threads, "proxy listening");
    tokio::spawn(follow_configs(shared.clone(), configs));
    let following = tokio::spawn(control::run(shared.clone()));

    let (mut acceptors, mut admin_port) = (JoinSet::new(), JoinSet::new());
    let until_replaced = async {
        if let Some(predecessor) = &mut predecessor {
            predecessor.outlast(&shared).await;
        }
        admin.map(|listener| admin_port.spawn(admin::serve(shared.clone(), listener)));
        cluster.map(|listener| acceptors.spawn(accept(shared.clone(), listener, Port::Cluster)));
        acceptors.spawn(accept(shared.clone(), plain, Port::Plain));
        if let Some(predecessor) = predecessor {
            predecessor.relieve(&shared).await;
        }
        offer.taken().await
    };
    let successor = tokio::select! {
        successor = until_replaced => Some(successor),
        () = stop.received() => None,
    };
    drop(offer);

    tracing::info!(is_replaced = successor.is_some(), "proxy stopping");
    if successor.is_some() {
        admin_port.shutdown().await;
    } else {
        restart::leave_discovery(&shared).await;
        tokio::time::sleep(shared.config().shutdown_delay.0).await;
    }
    acceptors.shutdown().await;
    restart::release_clients(&shared, successor).await;
    // Withdrawing removes this proxy's users from the servers, so it comes last.
    following.abort();
    shared.dashboard.withdraw(id).await;
    tracing::info!("proxy stopped");
    Ok(())
}

async fn listen_if_set(
    inheritance: &mut Inheritance,
    address: &Option<Address>,
) -> io::Result<Option<Listener>> {
    match address {
        Some(address) => inheritance.listen(address).await.map(Some),
        None => Ok(None),
    }
}

async fn follow_configs(shared: Arc<Shared>, mut configs: watch::Receiver<Config>) {
    while configs.changed().await.is_ok() {
        shared.settings.store(Arc::new(configs.borrow_and_update().clone()));
        shared.ask_all(|worker| worker.follow_config()).await;
    }
}

fn announced(config: &Config, listener: &Listener) -> Address {
    let bound = listener.local_address();
    let host = match &config.announce_host {
        Some(host) => host.clone(),
        None if bound.ip().is_unspecified() => {
            rustix::system::uname().nodename().to_string_lossy().into_owned()
        }
        None => bound.ip().to_string(),
    };
    Address::new(host, bound.port())
}

fn random_hex<const BYTES: usize>() -> io::Result<String> {
    let mut bytes = [0; BYTES];
    getrandom::fill(&mut bytes).map_err(|error| io::Error::other(format!("no random numbers: {error}")))?;
    Ok(bytes.iter().fold(String::new(), |mut text, byte| {
        let _ = write!(text, "{byte:02x}");
        text
    }))
}

fn start_workers(
    config: Config,
    tls: Tls,
    identity: Identity,
    release_free_pages: fn(),
) -> io::Result<Arc<Shared>> {
    let threads =
        config.threads.or_else(|| std::thread::available_parallelism().ok()).map_or(1, NonZeroUsize::get);
    let (mailboxes, receivers): (_, Vec<_>) = (0..threads).map(|_| mpsc::channel(MAILBOX_JOBS)).unzip();
    let shared = Arc::new(Shared {
        dashboard: Dashboard::new(&config, &tls),
        settings: ArcSwap::from_pointee(config),
        is_leaving: watch::Sender::new(false),
        tls,
        identity,
        started: Instant::now(),
        gate: Default::default(),
        routes: ArcSwap::from_pointee(Routes::new(Topology::default(), Vec::new(), None)),
        metrics: Metrics::new(),
        follower: Follower::default(),
        replicas: Replicas::default(),
        mailboxes,
        release_free_pages,
        // Client ids come from here. A random start keeps one proxy's id from naming another's client, and
        // stays within what JavaScript counts exactly.
        serial: AtomicU64::new(fastrand::u64(1..1 << 16) << 36),
    });
    for (index, mailbox) in receivers.into_iter().enumerate() {
        let (shared, (report, started)) = (shared.clone(), std::sync::mpsc::channel());
        std::thread::Builder::new().name(format!("worker-{index}")).spawn(move || {
            let mut builder = Builder::new_current_thread();
            if shared.config().adaptive_batching {
                builder.on_thread_park(pacer::before_waiting).on_thread_unpark(pacer::after_waiting);
            }
            match builder.enable_all().event_interval(TASKS_PER_POLL).build_local(LocalOptions::default()) {
                Ok(runtime) => {
                    drop(report);
                    runtime.block_on(Worker::run(shared, index, mailbox));
                }
                Err(error) => drop(report.send(error)),
            }
        })?;
        if let Ok(error) = started.recv() {
            return Err(error);
        }
    }
    Ok(shared)
}

async fn accept(shared: Arc<Shared>, listener: Listener, port: Port) {
    let _ = tokio::time::timeout(FIRST_TOPOLOGY_WAIT, shared.follower.first_topology()).await;
    for mailbox in shared.mailboxes.iter().cycle() {
        // Room comes first, so that a client that was accepted is not lost when this task is stopped.
        let Ok(room) = mailbox.reserve().await else { return };
        let (stream, peer) = listener.accept_detached().await;
        client::assign(&shared, room, Arrival::New(stream, peer, port));
    }
}
