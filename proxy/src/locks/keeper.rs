//! One thread's part in locking: it closes the gate, drains the connections, and asks for the thread's own locks.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::join_all;
use hashbrown::HashMap;
use slotway_coordination::locks::{Kind, Obstacle, Wanted};
use slotway_coordination::proxy::Slots;
use tokio::sync::mpsc;
use tokio::task::spawn_local;
use tokio::time::timeout;

use super::shared::{Lock, Locks};
use super::work::Work;
use crate::backend::Backends;
use crate::base::fault::Fault;
use crate::routing::{Gate, LockWait};

/// A lock that gets no further between two looks is given up and asked for anew, since its slots are closed to plain
/// requests while it waits. The looks are this far apart at first, and twice as far at each new attempt.
const FIRST_LOOK_INTERVAL: Duration = Duration::from_millis(125);

pub struct Keeper {
    pub locks: Arc<Locks>,
    /// Takes the transactions that a failure has interrupted. Each has a lock, which limits their number.
    pub interrupted: mpsc::UnboundedSender<Work>,
    gate: Rc<Gate>,
    backends: Rc<Backends>,
    version: Cell<u64>,
}

impl Keeper {
    pub fn new(
        locks: Arc<Locks>,
        gate: Rc<Gate>,
        backends: Rc<Backends>,
    ) -> (Self, mpsc::UnboundedReceiver<Work>) {
        let (interrupted, receiver) = mpsc::unbounded_channel();
        (Self { locks, interrupted, gate, backends, version: Cell::new(0) }, receiver)
    }

    /// Runs until the process ends. It wakes after every task that is ready, so one turn deals with all their locks.
    pub async fn run(self: Rc<Self>, thread: usize) {
        loop {
            tokio::select! {
                () = self.locks.has_changed[thread].notified() => {}
                () = self.gate.locks.progressed.notified() => {}
            }
            self.follow();
            let drained = self.drain(self.gate.take_due_locks());
            self.locks.advance(|table| table.drained(drained));
        }
    }

    /// Has the gate admit requests by the table as it is now.
    pub fn follow(&self) {
        if let Some((version, view, unreachable)) = self.locks.news(self.version.get()) {
            self.version.set(version);
            self.gate.locks.follow(view, unreachable);
        }
    }

    /// Returns the serials of the locks whose groups have nothing in flight. The others are reported when that is so.
    fn drain(&self, due: Vec<(u64, Arc<Slots>)>) -> Vec<u64> {
        if due.is_empty() {
            return Vec::new();
        }
        let routes = self.gate.snapshot();
        let due = Vec::from_iter(due.iter().map(|(serial, slots)| (*serial, routes.groups_of(slots))));
        let drains = self.backends.drain(&due.iter().flat_map(|(_, groups)| groups).copied().collect());
        let drains: HashMap<_, _> =
            drains.into_iter().map(|(group, drain)| (group, drain.shared())).collect();
        // Each set of groups waits by itself, so that one which hangs delays no lock on the others.
        let mut by_groups: BTreeMap<Vec<u16>, Vec<u64>> = BTreeMap::new();
        for (serial, mut groups) in due {
            groups.retain(|group| drains.contains_key(group));
            by_groups.entry(groups).or_default().push(serial);
        }
        let drained = by_groups.remove(&Vec::new()).unwrap_or_default();
        for (groups, serials) in by_groups {
            let (drained, locks) = (join_all(groups.iter().map(|it| drains[it].clone())), self.locks.clone());
            spawn_local(async move {
                drained.await;
                locks.advance(|table| table.drained(serials));
            });
        }
        drained
    }

    /// Waits until no other request of any proxy uses the slots.
    pub async fn lock(&self, wanted: Wanted) -> Result<Lock, Fault> {
        let (mut wait, mut interval, slots) =
            (LockWait::new(&self.gate.locks), FIRST_LOOK_INTERVAL, &wanted.slots);
        let too_long = || Fault::unavailable("its slots could not be locked within hold_timeout");
        'asking: loop {
            let turn = timeout(wait.time_left().unwrap_or_default(), self.locks.turn(slots)).await;
            let turn =
                turn.map_err(|_| Fault::unavailable("this proxy has as many locks as it may have at once"))?;
            let (lock, mut granted) = match self.locks.ask(wanted.clone(), turn) {
                Ok(asked) => asked,
                Err(obstacle) => {
                    wait.wait_aside(obstacle, slots, &self.gate.snapshot()).await?;
                    continue;
                }
            };
            let (oldest_now, mut oldest) = (|| self.locks.read(|table| table.oldest_on(slots)), None);
            loop {
                match timeout(interval, &mut granted).await {
                    Ok(Ok(())) => return Ok(lock),
                    _ if wait.time_left().is_none() => return Err(too_long()),
                    Ok(Err(_)) => continue 'asking,
                    Err(_) if wanted.kind != Kind::Slots => {}
                    Err(_) if std::mem::replace(&mut oldest, oldest_now()) == oldest => break,
                    Err(_) => {}
                }
            }
            drop(lock);
            while let Some(stuck) = oldest.filter(|_| oldest == oldest_now()) {
                wait.wait_aside(Obstacle::Lock(stuck), slots, &self.gate.snapshot()).await?;
            }
            interval *= 2;
        }
    }
}
