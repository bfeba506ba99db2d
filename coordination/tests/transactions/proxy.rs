//! A proxy's shell around the shipped decisions.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Waker};

use futures_util::future::{Either, LocalBoxFuture, join_all, select};
use slotway_coordination::commit::{Call, Commit, Edit, Id, Record, Servers};
use slotway_coordination::locks::{Kind, Obstacle, Table, ThreadLocks, Ticket, Wanted, normalized};
use slotway_coordination::proxy::{Routes, Slots};

use crate::checks::History;
use crate::groups::{Failure, Groups, Operation, append, group_of, parse, until};

pub const THREADS: usize = 2;

/// What a test can get wrong in the wiring, to show that the checks notice.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Bug {
    /// A lock is granted while reads are in flight.
    NoDrain,
    /// A stored fence is taken to be in force.
    FenceIsNotConfirmed,
    /// A former member's slots are opened without a look at its records.
    RecordsAreNotRead,
    /// A write whose outcome is unknown can still run after its recovery.
    LostSocketsStayOpen,
}

pub struct Proxy {
    pub id: String,
    pub table: RefCell<Table>,
    pub routes: RefCell<Arc<Routes>>,
    threads: [RefCell<ThreadLocks>; THREADS],
    granted: RefCell<BTreeSet<Ticket>>,
    adopted: RefCell<BTreeMap<Id, Rc<Commit>>>,
    is_checking: Cell<bool>,
    tasks: RefCell<Vec<LocalBoxFuture<'static, ()>>>,
    groups: Rc<RefCell<Groups>>,
    history: Rc<RefCell<History>>,
    bug: Option<Bug>,
}

/// The groups, as one transaction uses them.
struct Work {
    proxy: Rc<Proxy>,
    thread: usize,
    id: Id,
    member_since: u64,
    is_adopted: bool,
    held: RefCell<Vec<Ticket>>,
}

impl Proxy {
    pub fn new(
        id: String,
        groups: Rc<RefCell<Groups>>,
        history: Rc<RefCell<History>>,
        bug: Option<Bug>,
    ) -> Rc<Self> {
        let table = RefCell::new(Table::new(id.clone(), THREADS));
        let (routes, threads, granted, adopted, is_checking, tasks) = Default::default();
        Rc::new(Self {
            id,
            table,
            routes,
            threads,
            granted,
            adopted,
            is_checking,
            tasks,
            groups,
            history,
            bug,
        })
    }

    pub fn follow(self: &Rc<Self>, routes: Arc<Routes>) {
        self.table.borrow_mut().follow(routes.clone());
        self.routes.replace(routes);
        self.threads.iter().for_each(|thread| thread.borrow_mut().follow(self.table.borrow().view()));
    }

    /// Lets each task do what it can.
    pub fn poll(&self) {
        let mut tasks = self.tasks.take();
        tasks.retain_mut(|task| task.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
        self.tasks.borrow_mut().extend(tasks);
    }

    pub fn task_count(&self) -> usize {
        self.tasks.borrow().len()
    }

    pub fn crash(&self) {
        self.tasks.take();
    }

    pub fn is_open(&self) -> bool {
        self.threads.iter().all(|thread| thread.borrow().is_open())
    }

    fn spawn(&self, task: impl Future<Output = ()> + 'static) {
        self.tasks.borrow_mut().push(Box::pin(task));
    }

    /// One thread takes the table's news, and drains for the locks that are due.
    pub fn keep(self: &Rc<Self>, thread: usize) {
        let mut locks = self.threads[thread].borrow_mut();
        locks.follow(self.table.borrow().view());
        for (serial, slots) in locks.take_due(std::iter::empty()) {
            let (proxy, last) = (self.clone(), self.groups.borrow().last_serial);
            let groups = self.routes.borrow().groups_of(&slots);
            self.spawn(async move {
                let is_drained = || {
                    groups.iter().for_each(|&group| proxy.close_lost_sockets(thread, group));
                    let all = proxy.groups.borrow();
                    let mut own =
                        all.on_their_way.iter().filter(|it| (&it.proxy_id, it.thread) == (&proxy.id, thread));
                    proxy.bug == Some(Bug::NoDrain)
                        || !own.any(|it| it.serial <= last && groups.contains(&it.group))
                };
                until(is_drained).await;
                proxy.table.borrow_mut().drained(vec![serial]);
            });
        }
        self.table.borrow_mut().make_way();
        self.granted.borrow_mut().extend(self.table.borrow_mut().advance());
    }

    fn close_lost_sockets(&self, thread: usize, group: u16) {
        if self.bug != Some(Bug::LostSocketsStayOpen) {
            self.groups.borrow_mut().close_lost_sockets((&self.id, thread), group);
        }
    }

    /// Reads the `slots` as MGET does: through the gate as a whole, and with no lock.
    pub fn read(self: &Rc<Self>, thread: usize, slots: Vec<u16>) {
        let proxy = self.clone();
        self.spawn(async move {
            let (wanted, mut place) = (Slots::Only(slots.clone()), None);
            let is_admitted = || {
                let mut locks = proxy.threads[thread].borrow_mut();
                let obstacle = locks.obstacle(&wanted, place);
                if !matches!(obstacle, Some(Obstacle::Lock(_))) {
                    place.take().into_iter().for_each(|place| locks.leave_place(place));
                } else if place.is_none() {
                    place = Some(locks.take_place(wanted.clone()));
                }
                obstacle.is_none()
            };
            until(is_admitted).await;
            let look =
                |&slot| proxy.groups.borrow_mut().send((&proxy.id, thread), group_of(slot), Operation::Look);
            let seen = join_all(Vec::from_iter(slots.iter().map(look))).await.into_iter().zip(slots);
            let lists =
                seen.map(|(group, slot)| Some((slot, group.ok()?.lists.remove(&slot).unwrap_or_default())));
            if let Some(lists) = lists.collect::<Option<BTreeMap<_, _>>>() {
                proxy.history.borrow_mut().read(&lists);
            }
        });
    }

    /// Waits for a lock, and notes it among the `held`. `None` if the proxy stops being the member that joined at `since`.
    async fn lock(&self, wanted: Wanted, since: Option<u64>, held: &RefCell<Vec<Ticket>>) -> Option<Ticket> {
        let (mut asked, is_over) = (None, || since.is_some() && self.table.borrow().member_since() != since);
        let mut is_granted = || {
            let mut table = self.table.borrow_mut();
            asked = asked.filter(|&ticket| table.has(ticket)).or_else(|| table.ask(wanted.clone()).ok());
            let is_new = |ticket: &Ticket| !held.borrow().contains(ticket);
            let new = asked.filter(is_new);
            held.borrow_mut().extend(new);
            asked.is_some_and(|ticket| self.granted.borrow().contains(&ticket))
        };
        until(|| is_over() || is_granted()).await;
        asked.filter(|_| !is_over())
    }

    /// Appends to the `slots`, the first `first_step` of them in one step and each of the others in one of its own. One that
    /// `grows` locks those others only when it comes to them, as a script does.
    pub fn transact(self: &Rc<Self>, thread: usize, slots: Vec<u16>, first_step: usize, grows: bool) {
        let (proxy, number) = (self.clone(), self.history.borrow().slots.len() as u32);
        self.history.borrow_mut().slots.push(slots.clone());
        self.spawn(async move {
            let (known, held) = (&slots[..if grows { first_step } else { slots.len() }], RefCell::default());
            let ticket = loop {
                let right = if grows {
                    proxy.lock(wanted(Kind::RightToGrow, &[], number), None, &held).await
                } else {
                    None
                };
                match proxy.lock(wanted(Kind::Slots, known, number), right.map(|it| it.member), &held).await {
                    Some(ticket) => break ticket,
                    None => held.take().into_iter().for_each(|it| proxy.table.borrow_mut().release(it)),
                }
            };
            let id = Id { proxy_id: proxy.id.clone(), since: ticket.member, time: ticket.time };
            let work = Work {
                proxy: proxy.clone(),
                thread,
                id,
                member_since: ticket.member,
                is_adopted: false,
                held,
            };
            let on = |group| (group, known.iter().copied().filter(|&slot| group_of(slot) == group).collect());
            let commit = Commit::new(0, known.iter().map(|&slot| on(group_of(slot))).collect());
            let calls = Vec::from_iter(slots.iter().map(|&slot| append(slot, number)));
            match work.run_steps(&commit, &calls, first_step).await {
                Ok(()) => drop(proxy.history.borrow_mut().acknowledged.insert(number)),
                Err(_) if commit.may_be_committed() => {}
                Err(_) => drop(proxy.history.borrow_mut().refused.insert(number)),
            }
            let narrow = || {
                commit
                    .unfinished_slots()
                    .filter(|_| !grows)
                    .map(|kept| proxy.table.borrow_mut().narrow(ticket, normalized(kept)))
            };
            narrow();
            while work.is_entitled() && work.finish(&commit).await.is_err() {
                narrow();
                pause().await;
            }
            work.release();
        });
    }

    /// Reads the records of a group that has to be checked.
    pub fn check(self: &Rc<Self>, choice: usize) {
        let checks = self.table.borrow().checks();
        if checks.is_empty() || self.is_checking.replace(true) {
            return;
        }
        let (proxy, check) = (self.clone(), checks[choice % checks.len()]);
        let look = self.groups.borrow_mut().send((&self.id, 0), check.group, Operation::Look);
        self.spawn(async move {
            let seen = look.await;
            proxy.is_checking.set(false);
            let (Ok(group), mut table) = (seen, proxy.table.borrow_mut()) else { return };
            let mut unfinished = Vec::new();
            for id in group.records.keys().filter(|id| !table.may_be_member(&id.proxy_id, id.since)) {
                let record = group.record(id).unwrap();
                if proxy.bug != Some(Bug::RecordsAreNotRead) {
                    unfinished.push(record.clone());
                }
                let adopted = proxy.adopted.borrow().get(id).cloned();
                match adopted {
                    Some(commit) => commit.note_found(check.group, &record),
                    None if table.is_oldest_member() => {
                        let commit = Rc::new(Commit::found(check.group, &record));
                        proxy.adopt(id.clone(), commit, table.member_since().unwrap());
                    }
                    None => {}
                }
            }
            table.checked(check, &unfinished);
        });
    }

    fn adopt(self: &Rc<Self>, id: Id, commit: Rc<Commit>, member_since: u64) {
        self.adopted.borrow_mut().insert(id.clone(), commit.clone());
        let work = Work {
            proxy: self.clone(),
            thread: 0,
            id,
            member_since,
            is_adopted: true,
            held: RefCell::default(),
        };
        self.history.borrow_mut().adopted += 1;
        self.spawn(async move {
            while work.is_entitled() && work.finish(&commit).await.is_err() {
                pause().await;
            }
            work.release();
            work.proxy.adopted.borrow_mut().remove(&work.id);
        });
    }
}

fn wanted(kind: Kind, slots: &[u16], number: u32) -> Wanted {
    let slots = Arc::new(normalized(Slots::Only(slots.to_vec())));
    Wanted { kind, slots, transaction: number.into(), ignores_doubt: false }
}

async fn pause() {
    let mut has_paused = false;
    until(|| std::mem::replace(&mut has_paused, true)).await;
}

impl Work {
    fn is_entitled(&self) -> bool {
        self.proxy.routes.borrow().member_since(&self.proxy.id) == Some(self.member_since)
    }

    fn release(&self) {
        self.held.take().into_iter().for_each(|ticket| self.proxy.table.borrow_mut().release(ticket));
    }

    async fn run_steps(&self, commit: &Commit, mut calls: &[Call], mut count: usize) -> Result<(), Failure> {
        while let Some((now, rest)) = calls.split_at_checked(count) {
            for (slot, number) in now.iter().map(parse) {
                let has_slot = || commit.has_slots(group_of(slot), &Slots::Only(vec![slot]));
                let more = wanted(Kind::MoreSlots, &[slot], number);
                let more = pin!(self.proxy.lock(more, Some(self.member_since), &self.held));
                if let Either::Right((granted, _)) = select(pin!(until(has_slot)), more).await {
                    granted.ok_or(Failure::NotRun)?;
                    commit.add_slots(group_of(slot), Slots::Only(vec![slot]));
                }
            }
            let mut parts: BTreeMap<u16, Vec<Call>> = BTreeMap::new();
            now.iter().for_each(|call| parts.entry(group_of(parse(call).0)).or_default().push(call.clone()));
            commit.step(self, parts, rest.to_vec()).await?.into_values().collect::<Result<(), _>>()?;
            (calls, count) = (rest, 1);
        }
        Ok(())
    }

    async fn finish(&self, commit: &Commit) -> Result<(), Failure> {
        if commit.is_unfinished() {
            self.run_steps(commit, &commit.recover(self).await?, 1).await?;
        }
        commit
            .groups_with_records()
            .into_iter()
            .for_each(|group| self.proxy.close_lost_sockets(self.thread, group));
        commit.remove_records(self).await
    }

    async fn send(&self, group: u16, operation: Operation) -> Result<crate::groups::Group, Failure> {
        let is_unfenced =
            self.proxy.routes.borrow().members.iter().any(|it| it.unfenced_groups.contains(&group));
        if !self.is_entitled() || (self.is_adopted && is_unfenced) {
            return Err(Failure::NotRun);
        }
        let answer = self.proxy.groups.borrow_mut().send((&self.proxy.id, self.thread), group, operation);
        answer.await
    }
}

impl Servers for Work {
    type Replies = ();
    type Error = Failure;

    async fn run(&self, group: u16, calls: &[Call], edit: Edit, _is_committed: bool) -> Result<(), Failure> {
        self.send(group, Operation::Run(self.id.clone(), calls.to_vec(), edit)).await.map(drop)
    }

    async fn read(&self, group: u16) -> Result<Option<Record>, Failure> {
        self.proxy.close_lost_sockets(self.thread, group);
        Ok(self.send(group, Operation::Look).await?.record(&self.id))
    }

    fn may_have_run(error: &Failure) -> bool {
        *error == Failure::Unknown
    }
}
