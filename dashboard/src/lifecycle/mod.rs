//! The dashboard's process: its ports, its store, and the terms that it leads or follows.

mod election;
mod leadership;

use std::future::pending;

use std::sync::Arc;

use slotway_link::{Address, Listener, StopSignals, Tls, listen};
use slotway_topology::api::Member;
use tokio::sync::watch;

use crate::config::{Config, is_every_interface};
use crate::error::Error;
use crate::lifecycle::election::Candidate;
use crate::lifecycle::leadership::RunningTerm;
use crate::operations::auth;
use crate::state::term::Term;
use crate::store::{FolderStore, Gateway, Location};
use crate::wiring::Instance;
use crate::{http, sentinel};

/// A store that has been checked, and if it is a folder, locked.
enum Opened {
    Folder(FolderStore),
    Etcd(Gateway),
}

/// Runs the dashboard until SIGINT or SIGTERM, with the current configuration and then with each that
/// follows it.
pub fn run(mut configs: watch::Receiver<Config>) -> Result<(), Error> {
    let config = configs.borrow_and_update().clone();
    let store = match config.validate().map_err(Error::Config)? {
        Location::Folder(folder) => Opened::Folder(FolderStore::open(&folder)?),
        Location::Etcd(etcd) => {
            Opened::Etcd(Gateway::new(&etcd, config.etcd_access()).map_err(Error::Config)?)
        }
    };
    // This thread renews the lease and accepts requests. The leader's work has threads of its own.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(serve(config, configs, store));
    // Nothing needs finishing: stopping is as safe as a crash, and a stuck name look-up must not delay it.
    runtime.shutdown_background();
    outcome
}

async fn serve(config: Config, configs: watch::Receiver<Config>, store: Opened) -> Result<(), Error> {
    let signals = StopSignals::new()?;
    let webhook = config.webhook().map_err(Error::Config)?;
    let tls = Tls::load(&config.tls()).map_err(|error| Error::Config(error.to_string()))?;
    tokio::spawn(tls.clone().follow(configs.clone(), Config::tls));
    let listener = listen(&config.listen).await?;
    let sentinel_listener = match &config.sentinel_listen {
        Some(address) => Some(listen(address).await?),
        None => None,
    };
    let token = auth::random_token();
    let member = describe(&config, &token, &listener, sentinel_listener.as_ref());
    let instance = Arc::new(Instance::new(config, configs, tls, member, token.into()));
    if let Some(webhook) = webhook {
        let (instance, events) = (instance.clone(), instance.live_events.subscribe());
        tokio::spawn(async move { webhook.run(events, &instance.webhook).await });
    }
    let serving = serve_ports(&instance, listener, sentinel_listener, signals);
    match store {
        Opened::Folder(store) => {
            let _running = RunningTerm::begin(instance.clone(), Arc::new(store), Term::sole()).await?;
            serving.await
        }
        Opened::Etcd(etcd) => {
            let mut candidate = Candidate::new(instance.clone(), &etcd);
            let outcome = tokio::select! {
                biased;
                error = candidate.run() => Err(error),
                outcome = serving => outcome,
            };
            candidate.leave().await;
            outcome
        }
    }
}

async fn serve_ports(
    instance: &Arc<Instance>,
    listener: Listener,
    sentinel_listener: Option<Listener>,
    mut signals: StopSignals,
) -> Result<(), Error> {
    tracing::info!(address = %listener.local_address(), "dashboard is listening");
    let sentinel = async {
        match sentinel_listener {
            Some(listener) => sentinel::serve(instance.clone(), listener).await,
            None => pending().await,
        }
    };
    // The port stays open meanwhile: followers take a closed one for death, and end the term.
    let stopping = async {
        signals.received().await;
        tracing::info!("dashboard is stopping");
        leadership::save_events(instance).await;
    };
    tokio::select! {
        () = http::serve(instance.clone(), listener) => {}
        () = sentinel => {}
        () = stopping => {}
    }
    Ok(())
}

fn describe(
    config: &Config,
    token: &str,
    listener: &Listener,
    sentinel_listener: Option<&Listener>,
) -> Member {
    let bound =
        |asked: &Address, listener: &Listener| Address::new(asked.host(), listener.local_address().port());
    let address = config.advertise.clone().unwrap_or_else(|| bound(&config.listen, listener));
    let sentinel = config.sentinel_listen.as_ref().zip(sentinel_listener);
    let sentinel = sentinel
        .map(|(asked, listener)| bound(if is_every_interface(asked) { &address } else { asked }, listener));
    Member {
        id: auth::member_id(token),
        address: address.to_string(),
        sentinel_address: sentinel.map(String::from),
        version: env!("CARGO_PKG_VERSION").into(),
    }
}
