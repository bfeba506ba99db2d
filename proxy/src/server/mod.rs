//! Starts the threads, hands them clients, and stops on a signal.

mod admin;
mod proxy;
mod restart;

use std::fmt::Write;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use slotway_link::{Address, Listener, StopSignals, Tls};
use tokio::runtime::Builder;
use tokio::sync::watch;
use tokio::task::JoinSet;

use self::proxy::Proxy;
use self::restart::{Inheritance, Offer};
use crate::base::config::Config;
use crate::client::Port;
use crate::control;
use crate::process::{Identity, Process};
use crate::worker::{self, Arrival};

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
        zone: config.zone.clone(),
        address: announced(&config, &plain),
        cluster_address: cluster.as_ref().map(|listener| announced(&config, listener)),
        admin_address: admin.as_ref().map(|listener| announced(&config, listener)),
    };
    let proxy = Proxy::start(Process::new(config, tls, identity), release_free_pages)?;
    let (id, threads) = (&proxy.shared.process.identity.id, proxy.follower.workers.all().len());
    let total_buffer_limit = proxy.shared.process.config().total_buffer_limit;
    tracing::info!(address = %plain.local_address(), id, threads, %total_buffer_limit, "proxy listening");
    tokio::spawn(follow_configs(proxy.clone(), configs));
    let following = tokio::spawn({
        let proxy = proxy.clone();
        async move { control::run(&proxy.shared, &proxy.follower).await }
    });

    let (mut acceptors, mut admin_port) = (JoinSet::new(), JoinSet::new());
    let until_replaced = async {
        if let Some(predecessor) = &mut predecessor {
            predecessor.outlast(&proxy).await;
        }
        admin.map(|listener| admin_port.spawn(admin::serve(proxy.clone(), listener)));
        cluster.map(|listener| acceptors.spawn(accept(proxy.clone(), listener, Port::Cluster)));
        acceptors.spawn(accept(proxy.clone(), plain, Port::Plain));
        if let Some(predecessor) = predecessor {
            predecessor.relieve(&proxy).await;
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
        restart::leave_discovery(&proxy).await;
        tokio::time::sleep(proxy.shared.process.config().shutdown_delay.0).await;
    }
    acceptors.shutdown().await;
    restart::release_clients(&proxy, successor).await;
    // Withdrawing removes this proxy's users from the servers, so it comes last.
    let has_finished = proxy.finish_transactions().await;
    following.abort();
    // Otherwise it leaves as if it had crashed, and the others finish its transactions once it is fenced.
    if has_finished {
        proxy.shared.dashboard.withdraw(id).await;
    }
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

async fn follow_configs(proxy: Arc<Proxy>, mut configs: watch::Receiver<Config>) {
    while configs.changed().await.is_ok() {
        proxy.shared.process.settings.store(Arc::new(configs.borrow_and_update().clone()));
        proxy.follower.workers.ask_all(|worker| worker.follow_config()).await;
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

async fn accept(proxy: Arc<Proxy>, listener: Listener, port: Port) {
    let _ = tokio::time::timeout(FIRST_TOPOLOGY_WAIT, proxy.until_joined()).await;
    for mailbox in proxy.follower.workers.all().iter().cycle() {
        // Room comes first, so that a client that was accepted is not lost when this task is stopped.
        let Ok(room) = mailbox.reserve().await else { return };
        let (stream, peer) = listener.accept_detached().await;
        let (process, groups) = (&proxy.shared.process, proxy.follower.routes().topology.groups.len());
        match worker::refusal(process, groups * proxy.follower.workers.all().len()) {
            None => worker::assign(process, room, Arrival::New(stream, peer, port)),
            Some(refusal) => worker::turn_away(process, stream, refusal),
        }
    }
}
