//! Probing servers for signs of life, the same way in every observer.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use slotway_coordination::detector::{FailureDetector, Suspicion};
use slotway_coordination::pace::{self, CLOSE_INTERVAL, DOUBT_AFTER};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use crate::{Address, Beat, CallError, Connection, Credentials, Dialer, Info};

/// A dying process may reset one more connection before its port refuses them.
const REDIAL_DELAY: Duration = Duration::from_millis(5);
const QUICK_REDIALS: u32 = 3;
/// The least that a server's `timeout` can be.
const MIN_SERVER_TIMEOUT: Duration = Duration::from_secs(1);
/// How often the verdict is reconsidered while a probe is unanswered.
const VERDICT_INTERVAL: Duration = Duration::from_millis(25);
const REPORT_INTERVAL: Duration = Duration::from_secs(1);
const REPORT_RETRY_DELAY: Duration = Duration::from_millis(100);

/// The servers that are under suspicion, by address.
pub type Suspects = BTreeMap<String, Suspicion>;

/// When a server that answers is probed again. One that fails a probe is probed every 100 ms, and one that closes the
/// connection at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Pace {
    /// Every 100 ms.
    Close,
    /// Ten times in each `down_after`, but at most ten times a second and at least once.
    Steady,
    /// On [`Prober::probe_now`], and as often as it takes to keep a server from closing an idle connection again.
    OnRequest,
}

/// Probes a changing set of servers, each from a task of its own. Dropping it ends them.
pub struct Prober {
    dialer: Dialer,
    credentials: Option<Credentials>,
    pace: Pace,
    watched: HashMap<String, Watched>,
    suspects: watch::Sender<Suspects>,
    doubted: watch::Sender<BTreeSet<String>>,
}

struct Watched {
    down_after: Duration,
    replication: watch::Receiver<Option<Arc<Info>>>,
    requests: mpsc::Sender<Instant>,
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
        let (watched, suspects, doubted) = Default::default();
        Self { dialer, credentials, pace: Pace::Close, watched, suspects, doubted }
    }

    /// Sets the pace, which is otherwise [`Pace::Close`], for the servers that are watched from now on.
    pub fn with_pace(self, pace: Pace) -> Self {
        Self { pace, ..self }
    }

    /// Probes exactly these servers from now on. Each comes with the silence after which it is down.
    pub fn watch_only<'a>(&mut self, servers: impl Iterator<Item = (&'a String, Duration)>) {
        let wanted: HashMap<_, _> = servers.collect();
        self.watched.retain(|address, server| wanted.get(address) == Some(&server.down_after));
        for (address, down_after) in wanted {
            self.watched.entry(address.clone()).or_insert_with(|| {
                let (publisher, replication) = watch::channel(None);
                let (requests, requested) = mpsc::channel(1);
                let probe_loop = ProbeLoop {
                    address: address.clone(),
                    dialer: self.dialer.clone(),
                    credentials: self.credentials.clone(),
                    down_after,
                    pace: self.pace,
                    suspects: self.suspects.clone(),
                    doubted: self.doubted.clone(),
                    replication: publisher,
                };
                Watched { down_after, replication, requests, task: tokio::spawn(probe_loop.run(requested)) }
            });
        }
    }

    /// Changes whenever a verdict does.
    pub fn suspects(&self) -> watch::Receiver<Suspects> {
        self.suspects.subscribe()
    }

    /// The servers that have left a probe unanswered for a moment, which is long before they are suspected.
    pub fn doubted(&self) -> watch::Receiver<BTreeSet<String>> {
        self.doubted.subscribe()
    }

    /// Has a server probed. If it does not answer, its silence counts from `silent_since`.
    pub fn probe_now(&self, address: &str, silent_since: Instant) {
        if let Some(server) = self.watched.get(address) {
            // If there is no room, a probe has been asked for already.
            let _ = server.requests.try_send(silent_since);
        }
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
    pace: Pace,
    suspects: watch::Sender<Suspects>,
    doubted: watch::Sender<BTreeSet<String>>,
    replication: watch::Sender<Option<Arc<Info>>>,
}

impl Drop for ProbeLoop {
    fn drop(&mut self) {
        self.publish(None);
        self.publish_doubt(false);
    }
}

impl ProbeLoop {
    async fn run(self, mut requests: mpsc::Receiver<Instant>) {
        let mut detector = FailureDetector::new(self.down_after, Instant::now());
        let (mut connection, mut breaks, mut silent_since) = (None, 0, Instant::now());
        let (beat, mut max_rest) = (Beat::new(&self.address), Duration::MAX);
        loop {
            detector.asked(silent_since);
            let outcome = self.while_judging(&mut detector, self.probe(&mut connection)).await;
            let (is_alive, ended_at) = (matches!(outcome, Ok(_) | Err(CallError::Reply(_))), Instant::now());
            match &outcome {
                Err(error) if !is_alive => detector.failed(error.is_refused()),
                _ => detector.answered(),
            }
            self.publish(detector.verdict(ended_at));
            self.publish_doubt(!is_alive);
            breaks = if matches!(outcome, Err(CallError::Broken(_))) { breaks + 1 } else { 0 };
            let pace = if outcome.is_ok() { self.pace } else { Pace::Close };
            self.replication.send_replace(outcome.ok().map(Arc::new));
            connection.take_if(|connection| !connection.is_usable());
            let (requests, down_after) = (&mut requests, self.down_after);
            let turn = async move {
                match pace {
                    Pace::Close => beat.wait(CLOSE_INTERVAL).await,
                    Pace::Steady => {
                        beat.wait(pace::steady_interval(down_after)).await;
                        return pace::silent_since(ended_at, pace::lead(down_after), Instant::now());
                    }
                    Pace::OnRequest => match timeout(max_rest, requests.recv()).await {
                        Ok(Some(since)) => return since.max(ended_at),
                        Ok(None) => std::future::pending().await,
                        Err(_) => {}
                    },
                }
                Instant::now()
            };
            silent_since = match &mut connection {
                Some(open) => tokio::select! {
                    since = turn => since,
                    // A process that dies closes its connections, which is noticed without waiting for a turn.
                    () = open.closed() => {
                        // It may close idle connections, and have none left for the next.
                        if ended_at.elapsed() >= MIN_SERVER_TIMEOUT {
                            max_rest = max_rest.min(ended_at.elapsed() / 2);
                        }
                        Instant::now()
                    }
                },
                None if (1..=QUICK_REDIALS).contains(&breaks) => {
                    sleep(REDIAL_DELAY).await;
                    Instant::now()
                }
                None => turn.await,
            };
            // The detector would take a long wait for a pause of the observer.
            self.publish(detector.verdict(Instant::now()));
        }
    }

    async fn while_judging<T>(&self, detector: &mut FailureDetector, probe: impl Future<Output = T>) -> T {
        let (mut probe, sent_at) = (pin!(probe), Instant::now());
        loop {
            if let Ok(outcome) = timeout(VERDICT_INTERVAL, &mut probe).await {
                return outcome;
            }
            self.publish(detector.verdict(Instant::now()));
            if sent_at.elapsed() >= DOUBT_AFTER {
                self.publish_doubt(true);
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
        Info::fetch_replication(connection).await
    }

    fn publish_doubt(&self, is_doubted: bool) {
        self.doubted.send_if_modified(|doubted| match is_doubted {
            true => doubted.insert(self.address.clone()),
            false => doubted.remove(&self.address),
        });
    }

    fn publish(&self, verdict: Option<Suspicion>) {
        self.suspects.send_if_modified(|suspects| match verdict {
            Some(suspicion) => suspects.insert(self.address.clone(), suspicion) != verdict,
            None => suspects.remove(&self.address).is_some(),
        });
    }
}
