//! Probing servers for signs of life, the same way in every observer.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use slotway_coordination::detector::{FailureDetector, Suspicion};
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use crate::{Address, CallError, Connection, Credentials, Dialer, Info};

const PROBE_INTERVAL: Duration = Duration::from_millis(100);
/// A dying process may reset one more connection before its port refuses them.
const REDIAL_DELAY: Duration = Duration::from_millis(5);
const QUICK_REDIALS: u32 = 3;
/// How often the verdict is reconsidered while a probe is unanswered.
const VERDICT_INTERVAL: Duration = Duration::from_millis(25);
const REPORT_INTERVAL: Duration = Duration::from_secs(1);
const REPORT_RETRY_DELAY: Duration = Duration::from_millis(100);

/// The servers that are under suspicion, by address.
pub type Suspects = BTreeMap<String, Suspicion>;

/// Probes a changing set of servers, each from a task of its own. Dropping it ends them.
pub struct Prober {
    dialer: Dialer,
    credentials: Option<Credentials>,
    watched: HashMap<String, Watched>,
    suspects: watch::Sender<Suspects>,
}

struct Watched {
    down_after: Duration,
    replication: watch::Receiver<Option<Arc<Info>>>,
    task: JoinHandle<()>,
}

impl Drop for Watched {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl Prober {
    /// One that probes nothing yet. A server that rejects `credentials` counts as alive.
    pub fn new(dialer: Dialer, credentials: Option<Credentials>) -> Self {
        Self { dialer, credentials, watched: HashMap::new(), suspects: watch::Sender::default() }
    }

    /// Probes exactly these servers from now on. Each comes with the silence after which it is down.
    pub fn watch_only<'a>(&mut self, servers: impl Iterator<Item = (&'a String, Duration)>) {
        let wanted: HashMap<_, _> = servers.collect();
        self.watched.retain(|address, server| wanted.get(address) == Some(&server.down_after));
        for (address, down_after) in wanted {
            self.watched.entry(address.clone()).or_insert_with(|| {
                let (publisher, replication) = watch::channel(None);
                let probe_loop = ProbeLoop {
                    address: address.clone(),
                    dialer: self.dialer.clone(),
                    credentials: self.credentials.clone(),
                    down_after,
                    suspects: self.suspects.clone(),
                    replication: publisher,
                };
                Watched { down_after, replication, task: tokio::spawn(probe_loop.run()) }
            });
        }
    }

    /// Changes whenever a verdict does.
    pub fn suspects(&self) -> watch::Receiver<Suspects> {
        self.suspects.subscribe()
    }

    /// The server's `INFO replication`, if its latest finished probe gave one.
    pub fn replication(&self, address: &str) -> Option<Arc<Info>> {
        self.watched.get(address)?.replication.borrow().clone()
    }

    /// Hands the suspects to `deliver` as soon as they change, and once a second regardless, so that the
    /// receiver can discard a report that is not renewed. Each comes with whether it is
    /// [`Suspicion::Down`], and `deliver` says whether it succeeded.
    pub async fn keep_reporting<F: Future<Output = bool>>(
        mut suspects: watch::Receiver<Suspects>,
        mut deliver: impl FnMut(BTreeMap<String, bool>) -> F,
    ) {
        loop {
            let current = suspects.borrow_and_update().clone();
            let report = current.into_iter().map(|(address, it)| (address, it == Suspicion::Down)).collect();
            let pause = if deliver(report).await { REPORT_INTERVAL } else { REPORT_RETRY_DELAY };
            if let Ok(Err(_)) = timeout(pause, suspects.changed()).await {
                return;
            }
        }
    }
}

struct ProbeLoop {
    address: String,
    dialer: Dialer,
    credentials: Option<Credentials>,
    down_after: Duration,
    suspects: watch::Sender<Suspects>,
    replication: watch::Sender<Option<Arc<Info>>>,
}

impl Drop for ProbeLoop {
    fn drop(&mut self) {
        self.publish(None);
    }
}

impl ProbeLoop {
    async fn run(self) {
        let mut detector = FailureDetector::new(self.down_after, Instant::now());
        let (mut connection, mut breaks) = (None, 0);
        loop {
            detector.asked(Instant::now());
            let outcome = self.while_judging(&mut detector, self.probe(&mut connection)).await;
            match &outcome {
                Ok(_) | Err(CallError::Reply(_)) => detector.answered(),
                Err(error) => detector.failed(error.is_refused()),
            }
            self.publish(detector.verdict(Instant::now()));
            breaks = if matches!(outcome, Err(CallError::Broken(_))) { breaks + 1 } else { 0 };
            self.replication.send_replace(outcome.ok().map(Arc::new));
            connection.take_if(|connection| !connection.is_usable());
            match &mut connection {
                // A process that dies closes its connections, which is noticed without waiting for a turn.
                Some(open) => drop(timeout(PROBE_INTERVAL, open.closed()).await),
                None if (1..=QUICK_REDIALS).contains(&breaks) => sleep(REDIAL_DELAY).await,
                None => sleep(PROBE_INTERVAL).await,
            }
        }
    }

    async fn while_judging<T>(&self, detector: &mut FailureDetector, probe: impl Future<Output = T>) -> T {
        let mut probe = pin!(probe);
        loop {
            match timeout(VERDICT_INTERVAL, &mut probe).await {
                Ok(outcome) => return outcome,
                Err(_) => self.publish(detector.verdict(Instant::now())),
            }
        }
    }

    async fn probe(&self, connection: &mut Option<Connection>) -> Result<Info, CallError> {
        let connection = match connection {
            Some(connection) => connection,
            None => {
                let address: Address = self.address.parse().map_err(io::Error::other)?;
                let dialled = self.dialer.connect(&address, self.credentials.as_ref(), self.down_after);
                connection.insert(dialled.await?)
            }
        };
        Ok(Info::new(connection.call(&["INFO", "replication"]).await?.as_bytes().unwrap_or_default()))
    }

    fn publish(&self, verdict: Option<Suspicion>) {
        self.suspects.send_if_modified(|suspects| match verdict {
            Some(suspicion) => suspects.insert(self.address.clone(), suspicion) != verdict,
            None => suspects.remove(&self.address).is_some(),
        });
    }
}
