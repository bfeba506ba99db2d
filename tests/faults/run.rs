//! One run: clients at work while something is done to the cluster, then healing, then the last reads.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant, SystemTime};
use std::{fmt, thread};

use slotway_harness::{Client, PATIENCE, Value, wait_for, wait_until};
use slotway_topology::api::{self, ServerState};

use crate::caches;
use crate::clients::{Keys, PAUSE, Recorder};
use crate::history::{Action, History, Operation, Transaction};
use crate::site::{DASHBOARDS, PROXIES, Part, Site};
use crate::transactions::{self, Transactor};
use crate::watcher::Watcher;

/// Client `n` uses proxy `n % PROXIES`.
pub const CLIENTS: usize = 8;
/// Further clients that only wait for jobs. Their numbers follow that of the last reader.
const WORKERS: usize = 2 * PROXIES;
const TRANSACTORS: usize = 2 * PROXIES;
/// A cached read is promised to show a moment at most this long before it began.
const CACHE_STALENESS: Duration = Duration::from_millis(100);
const LOOK_INTERVAL: Duration = Duration::from_millis(150);
/// A run that waits this long for health says what it is waiting for.
const SLOW_HEALING: Duration = Duration::from_secs(5);

pub struct Run<'a> {
    pub site: &'a Site,
    pub keys: Keys,
    pub watcher: Watcher<'a>,
    pub began: Instant,
    seed: u64,
    operations: Mutex<Vec<Operation>>,
    transactions: Mutex<Vec<Transaction>>,
}

/// Stops the threads however the run ends.
struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

impl<'a> Run<'a> {
    pub fn new(site: &'a Site, keys: Keys, seed: u64) -> Self {
        let began = Instant::now();
        let run = Self {
            site,
            keys,
            watcher: Watcher::new(site, began),
            began,
            seed,
            operations: Mutex::default(),
            transactions: Mutex::default(),
        };
        run.await_health();
        run
    }

    /// Prints a line with the history's time and the logs'.
    pub fn say(&self, text: fmt::Arguments<'_>) {
        eprintln!(
            "{:8.3} {} {text}",
            self.began.elapsed().as_secs_f64(),
            humantime::format_rfc3339_millis(SystemTime::now())
        );
    }

    /// Keeps the clients and the watcher going while `script` runs.
    pub fn with_clients<T>(&self, script: impl FnOnce() -> T) -> T {
        let stop = &AtomicBool::new(false);
        thread::scope(|scope| {
            let _stop = StopOnDrop(stop);
            scope.spawn(|| {
                while !stop.load(Ordering::Relaxed) {
                    self.watcher.look();
                    thread::sleep(LOOK_INTERVAL);
                }
            });
            let workers = if self.keys.blocking_queues.is_empty() { 0 } else { WORKERS };
            let readers = if self.keys.are_cached() { PROXIES } else { 0 };
            for id in (0..CLIENTS).chain((CLIENTS + 1..).take(workers + readers)) {
                let proxy = self.site.proxies[id % PROXIES].address();
                let mut recorder = Recorder::new(id, proxy, &self.keys, self.began, self.seed);
                scope.spawn(move || {
                    let mut shared = 0;
                    while !stop.load(Ordering::Relaxed) {
                        if id < CLIENTS {
                            recorder.step()
                        } else if id <= CLIENTS + workers {
                            recorder.work()
                        } else {
                            recorder.read_hot_keys()
                        }
                        self.operations.lock().unwrap().extend_from_slice(&recorder.operations[shared..]);
                        shared = recorder.operations.len();
                    }
                });
            }
            for id in 0..TRANSACTORS {
                let proxy = self.site.proxies[id % PROXIES].address();
                let mut transactor = Transactor::new(&self.keys.prefix, id, proxy, self.began, self.seed);
                scope.spawn(move || {
                    while !stop.load(Ordering::Relaxed) {
                        thread::sleep(PAUSE);
                        let transaction = transactor.step();
                        self.transactions.lock().unwrap().extend(transaction);
                    }
                });
            }
            for (proxy, mode) in self.site.proxies.iter().zip(["", "NOLOOP"]) {
                let proxy = proxy.address();
                scope.spawn(move || caches::keep_checking(&proxy, mode, &self.keys.counters, stop));
            }
            script()
        })
    }

    /// Waits until `count` operations that begin from now on are `wanted`.
    #[track_caller]
    pub fn await_operations(&self, what: &str, count: usize, wanted: impl Fn(&Operation) -> bool) {
        let now = self.began.elapsed();
        wait_until(what, || self.count_since(now, &wanted) >= count);
    }

    /// Waits until clients have had some more writes acknowledged.
    #[track_caller]
    pub fn await_progress(&self) {
        self.await_operations("progress", 50, |it| it.token().is_some() && it.is_acknowledged());
    }

    /// Waits until the dashboard has put whatever is at the address of `place` in quarantine.
    #[track_caller]
    pub fn await_quarantine(&self, place: &Part) {
        wait_until(&format!("a quarantine of {}", place.name), || self.is_quarantined(place) == Some(true));
    }

    #[track_caller]
    pub fn await_end_of_quarantine(&self, place: &Part) {
        wait_until(&format!("{} to leave quarantine", place.name), || {
            self.is_quarantined(place) == Some(false)
        });
    }

    fn is_quarantined(&self, place: &Part) -> Option<bool> {
        let server =
            self.watcher.look()?.servers.into_iter().find(|it| it.address == place.named_address())?;
        Some(server.problems.iter().any(|problem| problem.contains("quarantine")))
    }

    /// How many operations that began since `time` are `wanted`.
    pub fn count_since(&self, time: Duration, wanted: impl Fn(&Operation) -> bool) -> usize {
        self.operations.lock().unwrap().iter().filter(|it| it.time.start >= time && wanted(it)).count()
    }

    /// Waits until the cluster has put everything right by itself, and returns how long that took.
    #[track_caller]
    pub fn await_health(&self) -> Duration {
        let started = Instant::now();
        let mut reported_at = started;
        while let Err(ailment) = self.health() {
            if reported_at.elapsed() > SLOW_HEALING {
                self.say(format_args!("not healed yet: {ailment:.400}"));
                reported_at = Instant::now();
            }
            assert!(started.elapsed() < 2 * PATIENCE, "the cluster does not heal: {ailment}");
            thread::sleep(LOOK_INTERVAL);
        }
        started.elapsed()
    }

    fn health(&self) -> Result<(), String> {
        if let Some(part) = self.site.parts().find(|part| !part.process.is_running()) {
            panic!("{} has ended by itself", part.name);
        }
        let status = self.watcher.look().ok_or("no dashboard leads")?;
        let is_whole = status.servers.iter().all(|server| server.state == ServerState::Up)
            && status.health.iter().all(|health| !health.in_progress)
            && status.groups.iter().all(|group| !group.down)
            && status.dashboards.len() == DASHBOARDS
            && status.proxies.len() == PROXIES
            && status.proxies.iter().all(|proxy| proxy.applied_epoch == status.epoch);
        if !is_whole {
            return Err(serde_json::to_string(&status).unwrap());
        }
        let topology: slotway_topology::Topology =
            self.watcher.get(api::TOPOLOGY_ROUTE).ok_or("no topology")?;
        if topology.is_moving_keys || !topology.holds.is_empty() {
            return Err(format!(
                "work is unfinished: {:?}",
                self.watcher.get::<serde_json::Value>(api::JOBS_ROUTE)
            ));
        }
        let report = self.watcher.check().ok_or("no answer to check")?;
        if !report.faults.is_empty() {
            return Err(format!("{:?}", report.faults));
        }
        // Every proxy writes to every group.
        for proxy in &self.site.proxies {
            let mut client = Client::try_connect(&proxy.address()).map_err(|error| error.to_string())?;
            let command =
                [vec!["DEL".to_owned()], (0..64).map(|key| format!("absent:{key}")).collect()].concat();
            match client.try_call(command) {
                Ok(Value::Integer(0)) => {}
                other => return Err(format!("{} answers {other:?}", proxy.name)),
            }
        }
        Ok(())
    }

    /// The operations until now, in which only reads can be judged.
    pub fn so_far(&self) -> History {
        History {
            operations: self.operations.lock().unwrap().clone(),
            healed_at: Duration::MAX,
            ..History::default()
        }
    }

    /// Reads everything through `proxy`, once the clients have stopped.
    pub fn finish(self, proxy: &Part) -> History {
        let (keys, transactions) = (&self.keys, self.transactions.lock().unwrap().clone());
        let (ledgers, mut earlier) = (transactions::keys(&transactions), None);
        // What was popped for a client that has gone may still be on its way back.
        let lists = wait_for("the lists to be at rest", || {
            let mut client = Client::try_connect(&proxy.address()).ok()?;
            let lists = transactions::read_lists(&mut client, keys.lists().chain(&ledgers));
            lists.clone().filter(|_| std::mem::replace(&mut earlier, lists.clone()) == lists)
        });
        let (healed_at, mut reader) =
            (self.began.elapsed(), Recorder::new(CLIENTS, proxy.address(), keys, self.began, 0));
        wait_until("the last reads", || {
            reader.operations.clear();
            reader.read(&Vec::from_iter(&keys.counters), &Vec::from_iter(&keys.registers));
            !reader.operations.is_empty() && reader.operations.iter().all(Operation::is_acknowledged)
        });
        wait_for("a last status", || self.watcher.look());
        let mut operations = self.operations.lock().unwrap().clone();
        for read in
            operations.iter_mut().filter(|it| matches!(it.action, Action::ReadCounter | Action::ReadRegister))
        {
            read.time.start = read.time.start.saturating_sub(CACHE_STALENESS * keys.are_cached().into());
        }
        History {
            operations: [operations, reader.operations].concat(),
            transactions,
            healed_at,
            lists,
            twins: keys.twins.clone(),
            conveyors: keys.conveyors.clone(),
            upheavals: self.watcher.upheavals(&[keys.all(), Vec::from_iter(ledgers)].concat()),
        }
    }

    pub fn await_end_of_transactions(&self) {
        let is_clear = |address: &str| {
            self.site.part_at(address).client().call("KEYS __slotway__:trans*").as_array() == Some(&[])
        };
        wait_until("every record to be removed", || {
            self.watcher
                .look()
                .is_some_and(|status| status.groups.iter().all(|group| is_clear(&group.primary)))
        });
    }
}
