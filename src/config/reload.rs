//! A server's first configuration, and the later ones that SIGHUP brings.

use std::collections::BTreeSet;
use std::io::{self, IsTerminal};

use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Registry, reload};

use super::{Layers, ServerConfig, Values};

struct Reloader<C> {
    layers: Layers,
    in_force: Values,
    configs: watch::Sender<C>,
    log_level: reload::Handle<LevelFilter, Registry>,
}

/// Reads the configuration and starts the log. Each good reload then sends a configuration that has been
/// checked, and that differs from the first only in what the server can reload. One is sent even if no setting
/// changed, since a certificate's file may have.
pub fn start<C: ServerConfig>(layers: Layers) -> anyhow::Result<watch::Receiver<C>> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    let mut hangups = runtime.block_on(async { signal(SignalKind::hangup()) })?;
    let in_force = layers.read::<C>()?;
    let (config, logging) = in_force.build()?;
    let (filter, log_level) = reload::Layer::new(logging.log_level.0);
    let output = logging.log_format.layer(io::stderr, io::stderr().is_terminal());
    tracing_subscriber::registry().with(filter).with(output).init();

    let (configs, receiver) = watch::channel(config);
    let mut reloader = Reloader { layers, in_force, configs, log_level };
    // A thread of its own, so that a slow disk holds up no request.
    std::thread::Builder::new().name("reload".into()).spawn(move || {
        while runtime.block_on(hangups.recv()).is_some() {
            if let Err(error) = reloader.reload() {
                tracing::error!(cause = %format_args!("{error:#}"), "cannot reload; the old settings stay in force");
            }
        }
    })?;
    Ok(receiver)
}

impl<C: ServerConfig> Reloader<C> {
    fn reload(&mut self) -> anyhow::Result<()> {
        let asked = self.layers.read::<C>()?;
        // The whole must be good, or the next start would fail on a file that this reload had seemed to accept.
        let (asked_config, _) = asked.build::<C>()?;
        let keys: BTreeSet<_> = asked.0.keys().chain(self.in_force.0.keys()).copied().collect();
        let changed = keys.into_iter().filter(|key| asked.get(key) != self.in_force.get(key));
        let (applied, deferred): (Vec<_>, Vec<_>) = changed
            .partition(|&key| key == "log_level" || self.configs.borrow().can_reload(&asked_config, key));

        let mut values = self.in_force.clone();
        values.0.retain(|key, _| !applied.contains(key));
        values.0.extend(asked.0.into_iter().filter(|(key, _)| applied.contains(key)));
        let (config, logging) = values.build()?;
        self.log_level.reload(logging.log_level.0)?;
        self.configs.send_replace(config);
        self.in_force = values;
        if !deferred.is_empty() {
            tracing::warn!(settings = deferred.join(", "), "these changes take effect only after a restart");
        }
        tracing::info!(changed = applied.join(", "), "reloaded the settings and certificates");
        Ok(())
    }
}
