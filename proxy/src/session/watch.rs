//! WATCH, which lives on a backend connection and so needs one to itself on each group that has a watched key.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::future::join_all;
use slotway_coordination::proxy::{Routes, Slots};
use slotway_protocol::{Protocol, Request, encode, reply};

use super::groups::Groups;
use super::part::Part;
use crate::backend::{Borrowed, Mode, Purpose, Spec};
use crate::base::effect::Effect;
use crate::base::fault::{EXEC, Fault, MULTI, Outcome, build, checked, request};

pub struct Watch {
    /// The first watched key and its slot. Unless `cross_slot` is atomic, all the transaction's keys must share that.
    pub anchor: (Vec<u8>, u16),
    /// What the connections were dialled with.
    pub spec: Spec,
    is_tracking: bool,
    /// Those of the first WATCH.
    routes: Arc<Routes>,
    watchers: BTreeMap<u16, Watcher>,
    /// Whether a WATCH has failed, so that some key may be unwatched.
    has_gap: bool,
}

/// The keys that one group watches.
struct Watcher {
    slots: Vec<u16>,
    connection: Borrowed,
    /// The connection's losses before the first WATCH was sent.
    losses: u64,
    /// Whether the socket is known to watch nothing, so that another client may have it.
    clean: bool,
}

impl Watch {
    /// Watches nothing yet.
    pub fn new(groups: &Groups, anchor: (Vec<u8>, u16), is_tracking: bool) -> Box<Self> {
        let (routes, watchers) = (groups.gate.snapshot(), BTreeMap::new());
        Box::new(Self { anchor, spec: groups.spec, is_tracking, routes, watchers, has_gap: false })
    }

    /// Sends each group its keys of a WATCH.
    pub async fn add(&mut self, groups: &Groups, request: Request<'_>) -> Result<(), Fault> {
        self.try_to_add(groups, request).await.inspect_err(|_| self.has_gap = true)
    }

    async fn try_to_add(&mut self, groups: &Groups, request: Request<'_>) -> Result<(), Fault> {
        let (database, keys, mut borrowed) = (groups.spec.database, request.args().skip(1), BTreeMap::new());
        let slots = |routes: &Routes| keys.clone().map(|key| routes.slot(database, key)).collect::<Slots>();
        // Connections are borrowed outside the gate, so that no freeze waits for the pool.
        let (pass, shares) = loop {
            let pass = groups.enter(Effect::Read, slots).await?;
            let mut shares: BTreeMap<u16, Vec<&[u8]>> = BTreeMap::new();
            for key in keys.clone() {
                shares.entry(pass.owner_of(key)?).or_insert_with(|| vec![b"WATCH"]).push(key);
            }
            let lacks = |group: &&u16| !self.watchers.contains_key(*group) && !borrowed.contains_key(*group);
            let lacking = Vec::from_iter(shares.keys().filter(lacks).copied());
            if lacking.is_empty() {
                break (pass, shares);
            }
            drop(pass);
            for group in lacking {
                borrowed.insert(group, groups.backends.borrow(self.spec, group, Purpose::Watch).await?);
            }
        };
        pass.in_one_step();
        let mut calls = Vec::new();
        for (&group, words) in &shares {
            let watcher = self.watchers.entry(group).or_insert_with(|| {
                let connection = borrowed.remove(&group).expect("it was lacking");
                Watcher { slots: Vec::new(), losses: connection.losses(), connection, clean: false }
            });
            // If the earlier keys are no longer watched there is nothing to add to, since EXEC will report a conflict.
            let is_due = watcher.slots.is_empty() || watcher.is_intact();
            watcher.slots.extend(words[1..].iter().map(|key| pass.routes.slot(database, key)));
            watcher.slots.sort_unstable();
            watcher.slots.dedup();
            let watch = build(|out| encode::command(out, words));
            let [there, back] = [database, self.spec.database].map(|it| request!("SELECT", it.to_string()));
            let pieces: &[&[u8]] =
                if database == self.spec.database { &[&watch] } else { &[&there, &watch, &back] };
            let call =
                || (group, watcher.connection.call_several(pieces, pieces.len() as u32 - 1, Effect::Read));
            calls.extend(is_due.then(call));
        }
        for (group, call) in calls {
            let connection = &self.watchers[&group].connection;
            // The socket may be in another database by now. EXEC will find it gone.
            call.await.and_then(checked).inspect_err(|_| connection.abort())?;
            connection.mode.set(Mode::Pinned);
        }
        Ok(())
    }

    pub fn slots(&self) -> impl Iterator<Item = u16> {
        self.watchers.values().flat_map(|watcher| watcher.slots.iter().copied())
    }

    /// The group that has all the keys, if one has.
    pub fn only_group(&self) -> Option<u16> {
        self.watchers.keys().next().copied().filter(|_| self.watchers.len() == 1)
    }

    /// Whether the servers that own the keys now have been watching them all along.
    pub fn still_guards(&self, routes: &Routes) -> bool {
        let guards = |(&group, watcher): (&u16, &Watcher)| {
            watcher.is_intact() && watcher.slots.iter().all(|&slot| routes.owner(slot) == Ok(group))
        };
        !self.has_gap
            && routes.topology.colocation == self.routes.topology.colocation
            && self.watchers.iter().all(guards)
    }

    /// Whether the client's commands can run on the connections.
    pub fn suits(&self, protocol: Protocol, is_tracking: bool) -> bool {
        (self.spec.protocol, self.is_tracking) == (protocol, is_tracking)
    }

    /// Runs a transaction on the [only group](Self::only_group). It must follow [`Self::still_guards`] with no await between.
    pub async fn exec(mut self: Box<Self>, groups: &Groups, part: &Part) -> Outcome {
        let (_, mut watcher) = self.watchers.pop_first().expect("there is one group");
        let outcome = groups.call_on(&watcher.connection, &part.bytes, part.skipped, part.effect).await;
        watcher.clean = outcome.is_ok();
        outcome
    }

    /// Whether no watched key has changed. It must follow [`Self::still_guards`] with no await between.
    pub async fn holds(mut self: Box<Self>) -> bool {
        let ask = |watcher: &Watcher| watcher.connection.call_several(&[MULTI, EXEC], 1, Effect::Read);
        let answers = join_all(self.watchers.values().map(ask)).await;
        let mut holds = true;
        for (watcher, answer) in self.watchers.values_mut().zip(answers) {
            let answer = answer.and_then(checked);
            watcher.clean = answer.is_ok();
            holds &= answer.is_ok_and(|reply| !reply::is_null(&reply));
        }
        holds
    }

    pub async fn release(mut self: Box<Self>) {
        let release = async |watcher: &mut Watcher| {
            let reply = watcher.connection.call(&request!("UNWATCH"), Effect::Read).await;
            watcher.clean = reply.and_then(checked).is_ok();
        };
        join_all(self.watchers.values_mut().filter(|watcher| watcher.is_intact()).map(release)).await;
    }
}

impl Watcher {
    fn is_intact(&self) -> bool {
        self.connection.losses() == self.losses && self.connection.is_open()
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        if !self.clean {
            self.connection.abort();
        }
    }
}
