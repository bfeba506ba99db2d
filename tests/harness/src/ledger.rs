//! Clients that count with INCR in the background, and hold the cluster to what it acknowledged.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crate::{Client, Proxy, Value, wait_until};

/// Leaves the processor to the cluster.
const PAUSE: Duration = Duration::from_millis(2);
const WRITES_AS_PROGRESS: u64 = 5;

/// One client for each key.
pub struct Ledger {
    running: Arc<AtomicBool>,
    clients: Vec<(Arc<AtomicU64>, JoinHandle<Audit>)>,
}

/// What the clients saw.
#[derive(Debug, Default)]
pub struct Audit {
    /// Acknowledged writes that were later missing.
    pub lost: u64,
    /// Increments beyond those that were acknowledged or of unknown outcome.
    pub repeated: u64,
    /// Every error reply.
    pub errors: Vec<String>,
}

impl Ledger {
    /// Deals `keys`, which must not exist, out to the proxies in turn, and returns once each is being counted.
    pub fn start(proxies: &[Proxy], keys: &[String]) -> Self {
        let running = Arc::new(AtomicBool::new(true));
        let clients = keys.iter().zip(proxies.iter().cycle()).map(|(key, proxy)| {
            let acknowledged = Arc::new(AtomicU64::new(0));
            let (client, key, running, counter) =
                (proxy.client(), key.clone(), running.clone(), acknowledged.clone());
            (acknowledged, thread::spawn(move || count(client, &key, &running, &counter)))
        });
        let ledger = Self { clients: clients.collect(), running };
        ledger.await_progress();
        ledger
    }

    /// Waits until every client has had some more writes acknowledged.
    #[track_caller]
    pub fn await_progress(&self) {
        for (acknowledged, thread) in &self.clients {
            let goal = acknowledged.load(Ordering::Relaxed) + WRITES_AS_PROGRESS;
            wait_until("writes to succeed", || {
                acknowledged.load(Ordering::Relaxed) >= goal || thread.is_finished()
            });
            assert!(!thread.is_finished(), "a client of the ledger has failed");
        }
    }

    /// Stops the clients after some more writes, whose answers reveal any earlier loss.
    #[track_caller]
    pub fn finish(mut self) -> Audit {
        self.await_progress();
        self.running.store(false, Ordering::Relaxed);
        let mut total = Audit::default();
        for (_, thread) in self.clients.drain(..) {
            let Audit { lost, repeated, errors } = thread.join().expect("a client of the ledger");
            (total.lost, total.repeated) = (total.lost + lost, total.repeated + repeated);
            total.errors.extend(errors);
        }
        total
    }
}

impl Drop for Ledger {
    fn drop(&mut self) {
        self.running.store(false, Ordering::Relaxed);
    }
}

impl Audit {
    /// Asserts that nothing was lost, repeated or refused.
    #[track_caller]
    pub fn assert_flawless(&self) {
        assert!(self.lost == 0 && self.repeated == 0 && self.errors.is_empty(), "{self:?}");
    }
}

fn count(mut client: Client, key: &str, running: &AtomicBool, acknowledged: &AtomicU64) -> Audit {
    let (mut audit, mut last, mut in_doubt) = (Audit::default(), 0, 0);
    while running.load(Ordering::Relaxed) {
        match client.call(["INCR", key]) {
            Value::Integer(value) => {
                let value = value.unsigned_abs();
                audit.lost += (last + 1u64).saturating_sub(value);
                audit.repeated += value.saturating_sub(last + 1 + in_doubt);
                (last, in_doubt) = (value, 0);
                acknowledged.fetch_add(1, Ordering::Relaxed);
            }
            Value::Error(message) => {
                let message = audit.errors.push_mut(String::from_utf8_lossy(&message).into_owned());
                in_doubt += u64::from(message.contains("outcome unknown"));
            }
            other => panic!("INCR answered {other:?}"),
        }
        thread::sleep(PAUSE);
    }
    audit
}
