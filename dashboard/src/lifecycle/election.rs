//! Taking turns at the lead with other dashboards, through etcd.

use std::convert::Infallible;
use std::future::pending;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use slotway_link::http::{self, Client};
use slotway_link::{Address, DialError, Pace, Prober, dial};
use slotway_topology::Topology;
use slotway_topology::api::{Changed, EPOCH_ROUTE, Member, TOPOLOGY_ROUTE};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use super::leadership::{RunningTerm, STOP_TIMEOUT};
use crate::drivers::failover;
use crate::error::Error;
use crate::state::term::{Deadline, Term};
use crate::store::etcd;
use crate::store::etcd::seat::{self, HeldSeat, Seat, Seated};
use crate::store::{EtcdStore, Gateway, StoreError, StoreResult};
use crate::wiring::{Instance, Remote, Role};

const RENEWALS_PER_LEASE: u32 = 10;
/// How often the queue is read, and the leader looked at.
const WATCH_INTERVAL: Duration = Duration::from_millis(100);
const LEADER_TIMEOUT: Duration = Duration::from_secs(1);
const REJOIN_DELAY: Duration = Duration::from_millis(250);

pub(crate) struct Candidate {
    instance: Arc<Instance>,
    etcd: Gateway,
    lease: Duration,
    /// The latest seat, which may have been lost since.
    seat: Option<Seat>,
}

impl Candidate {
    pub(crate) fn new(instance: Arc<Instance>, etcd: &Gateway) -> Self {
        let lease = instance.config.leader_lease.0;
        Self { instance, etcd: etcd.with_max_wait(lease), lease, seat: None }
    }

    /// Follows and leads by turns. It returns only for a fault that waiting cannot mend.
    pub(crate) async fn run(&mut self) -> Error {
        let mut last_cause = None;
        loop {
            let Err(error) = self.take_part().await;
            match error {
                Error::Store(StoreError::Refused { .. }) if self.seat.is_none() => return error,
                Error::Store(StoreError::Newer { .. } | StoreError::Damaged { .. }) => return error,
                _ => {}
            }
            let cause = error.to_string();
            let previous = self.instance.role.send_replace(Role::Waiting(cause.clone()));
            if !matches!(previous, Role::Waiting(_)) || last_cause.as_ref() != Some(&cause) {
                tracing::warn!(
                    cause,
                    was_leading = matches!(previous, Role::Leading(_)),
                    "out of the election"
                );
            }
            drop(previous);
            last_cause = Some(cause);
            sleep(REJOIN_DELAY).await;
        }
    }

    /// Lets the next in line lead at once. Call it after [`Self::run`] has ended or been cancelled.
    pub(crate) async fn leave(self) {
        if let Some(seat) = &self.seat {
            let _ = timeout(STOP_TIMEOUT, seat.evict(&self.etcd)).await;
        }
    }

    /// Holds one seat for as long as it can.
    async fn take_part(&mut self) -> Result<Infallible, Error> {
        self.evict_former_self().await?;
        let asked = Instant::now();
        let held = HeldSeat::join(&self.etcd, Some(&self.instance.member), self.lease).await?;
        self.seat = Some(held.seat.clone());
        let deadline = Deadline::new(asked + self.lease);
        let first = watch::Sender::new(None);
        // In this order, so that a dashboard that was frozen steps down before it does anything else.
        tokio::select! {
            biased;
            () = deadline.passed() => Err(StoreError::Deposed.into()),
            error = self.keep_renewing(&held, &deadline) => Err(error.into()),
            error = self.watch_queue(&held.seat, &first) => Err(error.into()),
            error = self.act(&held.seat, &deadline, first.subscribe()) => Err(error),
        }
    }

    /// A seat with this dashboard's address is taken for its own from before a restart, but only at the start:
    /// two dashboards that were given one address by mistake must not evict each other for ever.
    async fn evict_former_self(&self) -> StoreResult<()> {
        if let Some(seat) = &self.seat {
            return seat.evict(&self.etcd).await;
        }
        for Seated { seat, member } in seat::queue(&self.etcd).await? {
            if member.is_some_and(|member| member.address == self.instance.member.address) {
                seat.evict(&self.etcd).await?;
            }
        }
        Ok(())
    }

    async fn keep_renewing(&self, held: &HeldSeat, deadline: &Deadline) -> StoreError {
        loop {
            sleep(self.lease / RENEWALS_PER_LEASE).await;
            let asked = Instant::now();
            match held.renew(&self.etcd).await {
                Ok(true) => deadline.move_to(asked + self.lease),
                Ok(false) => return StoreError::Deposed,
                Err(error) => return error,
            }
        }
    }

    /// Publishes who is first, and the list of dashboards.
    async fn watch_queue(&self, own: &Seat, first: &watch::Sender<Option<Seated>>) -> StoreError {
        loop {
            let queue = match seat::queue(&self.etcd).await {
                Ok(queue) if queue.iter().any(|seated| seated.seat == *own) => queue,
                Ok(_) => return StoreError::Deposed,
                Err(error) => return error,
            };
            self.instance
                .members
                .send_replace(queue.iter().filter_map(|seated| seated.member.clone()).collect());
            if first.borrow().as_ref().is_none_or(|known| known.seat != queue[0].seat) {
                first.send_replace(queue.into_iter().next());
            }
            sleep(WATCH_INTERVAL).await;
        }
    }

    /// Follows each of those ahead in the queue, and then leads.
    async fn act(
        &self,
        own: &Seat,
        deadline: &Deadline,
        mut first: watch::Receiver<Option<Seated>>,
    ) -> Error {
        loop {
            let leader = first.borrow_and_update().clone();
            let waiting = |cause: &str| drop(self.instance.role.send_replace(Role::Waiting(cause.into())));
            waiting("the lead is changing hands");
            let following = async {
                match &leader {
                    Some(Seated { seat, .. }) if seat == own => return self.lead(own, deadline).await,
                    Some(Seated { seat, member: Some(member) }) => self.follow(seat, member).await,
                    Some(Seated { member: None, .. }) => waiting("a copy into the store is in progress"),
                    None => {}
                }
                pending().await
            };
            tokio::select! {
                error = following => return error,
                _ = first.changed() => {}
            }
        }
    }

    async fn lead(&self, own: &Seat, deadline: &Deadline) -> Error {
        let store = Arc::new(EtcdStore::new(self.etcd.sibling(), Some(own.clone())));
        let term = Term::seated(self.etcd.with_max_wait(self.lease), own.clone(), deadline.clone());
        let _running = match RunningTerm::begin(self.instance.clone(), store, term).await {
            Ok(running) => running,
            Err(error) => return error,
        };
        let kept = self.instance.config.etcd_history.0;
        if !kept.is_zero() {
            etcd::compact(&self.etcd.sibling(), kept, &self.instance.compaction_refusal).await;
        }
        pending().await
    }

    async fn follow(&self, seat: &Seat, leader: &Member) {
        let address = match leader.address.parse::<Address>() {
            Ok(address) if leader.address != self.instance.member.address => address,
            _ => {
                return tracing::warn!(
                    leader.address,
                    "the leader has no address of its own: check `advertise`"
                );
            }
        };
        tracing::info!(leader = %address, "following");
        self.instance.leaders_seen.fetch_add(1, Ordering::Relaxed);
        let remote = Arc::new(Remote::new(address.clone(), &self.instance.tls));
        self.instance.role.send_replace(Role::Following(remote.clone()));
        let (topology, client) = (watch::Sender::default(), self.own_client(&remote));
        let member = &self.instance.member;
        let prober = Prober::new(self.instance.tls.backend.clone(), self.instance.config.credentials())
            .with_pace(Pace::Steady);
        let observing = failover::observe(prober, &member.address, &client, topology.subscribe());
        let store = EtcdStore::new(self.etcd.sibling(), None);
        let copying = self.instance.authenticator.keep_copying(&store);
        tokio::join!(self.watch_leader(seat, &remote, &topology), observing, copying);
    }

    /// For this dashboard's own calls. What it passes on for others must not carry its token.
    fn own_client(&self, remote: &Remote) -> Client {
        remote.client.sibling(LEADER_TIMEOUT).with_token(Some(self.instance.authenticator.own_token.clone()))
    }

    /// A leader that has answered and now refuses connections is dead, and its lease need not be waited out.
    /// One that never answered may only be out of this dashboard's reach.
    async fn watch_leader(&self, seat: &Seat, remote: &Remote, topology: &watch::Sender<Arc<Topology>>) {
        let (client, mut has_answered) = (self.own_client(remote), false);
        let is_refused =
            async || matches!(dial(&remote.address, LEADER_TIMEOUT).await, Err(DialError::Refused));
        loop {
            let known_epoch = topology.borrow().epoch;
            let answer = other_topology(&client, known_epoch).await;
            remote.answers.store(answer.is_ok(), Ordering::Relaxed);
            if let Ok(latest) = answer {
                has_answered = true;
                if let Some(latest) = latest {
                    topology.send_replace(Arc::new(latest));
                }
            } else if has_answered && is_refused().await {
                tracing::info!(leader = %remote.address, "the leader is dead");
                has_answered = seat.evict(&self.etcd).await.is_err();
            }
            sleep(WATCH_INTERVAL).await;
        }
    }
}

/// The leader's topology, unless it has the known epoch.
async fn other_topology(leader: &Client, known_epoch: u64) -> Result<Option<Topology>, http::Error> {
    match leader.get::<Changed>(EPOCH_ROUTE).await {
        Ok(Changed { epoch }) if epoch == known_epoch => return Ok(None),
        // A released leader lacks the route.
        Ok(_) | Err(http::Error::Api { .. }) => {}
        Err(error) => return Err(error),
    }
    Ok(Some(leader.get::<Topology>(TOPOLOGY_ROUTE).await?).filter(|it| it.epoch != known_epoch))
}
