//! The proxy as an observer: it watches every primary, and tells the dashboard which ones it suspects.
//!
//! A primary is probed when its [`ProbeSchedule`] says so. The same probes tell the threads which groups are silent,
//! and feed each primary's [`WriteGuard`].

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::join_all;
use slotway_coordination::proxy::{
    Evidence, LeaderView, ProbeSchedule, REVIEW_INTERVAL, ReplicaAnswer, Routes, Traffic, WriteGuard,
};
use slotway_link::{Info, Pace, Prober};
use slotway_topology::Group;
use slotway_topology::api::{Observer, Report};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use super::follower::Follower;
use crate::dashboard::Dashboard;
use crate::process::Process;

const REPLICA_TIMEOUT: Duration = Duration::from_millis(400);

/// What is known of one primary.
struct Primary {
    guard: WriteGuard,
    /// The question to its replicas that is on its way, and when it was asked.
    asking: Option<(JoinHandle<Vec<ReplicaAnswer>>, Instant)>,
    schedule: ProbeSchedule,
    /// Its answer to the latest finished probe, and how many replicas that shows to be in touch.
    answer: Option<(Arc<Info>, usize)>,
    /// For how long it has owed an answer, if it does. That is counted in reviews rather than by the clock, so that a
    /// pause of the proxy is not held against it.
    silence: Option<Duration>,
}

/// Runs until it is cancelled.
pub(super) async fn watch(process: &Arc<Process>, dashboard: &Dashboard, follower: &Follower) {
    follower.first_topology().await;
    let credentials = Some(process.identity.probe_credentials());
    let mut prober = Prober::new(process.tls.backend.clone(), credentials).with_pace(Pace::OnRequest);
    let reporting = Prober::keep_reporting(prober.suspects(), |suspects| async move {
        process.metrics.suspected_primaries.set(suspects.len() as i64);
        dashboard.report(&Report { observer: Observer::Proxy(process.identity.id.clone()), suspects }).await
    });
    tokio::join!(reporting, keep_reviewing(process, dashboard, follower, &mut prober));
}

async fn keep_reviewing(
    process: &Arc<Process>,
    dashboard: &Dashboard,
    follower: &Follower,
    prober: &mut Prober,
) {
    // In the order of the routes' groups.
    let (mut primaries, mut routes) = (Vec::new(), Arc::new(Routes::default()));
    loop {
        // Read before the topology: a dashboard that is heard again has by then had its say.
        let (has_dashboard, doubted) = (dashboard.is_in_touch(), dashboard.doubted_groups());
        let before = std::mem::replace(&mut routes, follower.routes());
        let (topology, threads, now) = (&routes.topology, process.health.answers.load_full(), Instant::now());
        if !Arc::ptr_eq(&before, &routes) {
            prober.watch_only(topology.primaries());
            let mut earlier: HashMap<_, _> =
                before.topology.primaries().map(|it| it.0).zip(primaries).collect();
            let keep = |(address, _)| earlier.remove(address).unwrap_or_else(|| Primary::new(now));
            primaries = topology.primaries().map(keep).collect();
        }
        let (mut cut_off, mut silence) = (Vec::new(), HashMap::new());
        let groups = topology.groups.iter().zip(topology.primaries());
        for ((group, (address, down_after)), primary) in groups.zip(&mut primaries) {
            primary.hear(prober.replication(address));
            primary.guard_writes(process, group, has_dashboard, down_after, now);
            let evidence = Evidence {
                down_after,
                proxies: topology.proxies.len(),
                traffic: threads.iter().fold(Traffic::default(), |all, thread| thread.add_to(all, group.id)),
                leader: match doubted.as_ref().filter(|_| has_dashboard) {
                    Some(doubted) if doubted.contains(&group.id) => LeaderView::Doubted,
                    Some(_) => LeaderView::Answers,
                    None => LeaderView::Unknown,
                },
                guard_needs_probes: primary.guard.needs_close_watch(group, has_dashboard),
            };
            if let Some(owed_for) = primary.silence {
                silence.insert(group.id, owed_for);
            } else if let Some(silent_since) = primary.schedule.next_probe(&evidence, now) {
                prober.probe_now(address, silent_since);
                primary.silence = Some(Duration::ZERO);
            }
            cut_off.extend(primary.guard.holds_writes().then_some(group.id));
        }
        if silence != **process.health.silence.load() {
            process.health.silence.store(Arc::new(silence));
        }
        follower.set_cut_off(&cut_off).await;
        process.metrics.cut_off_groups.set(cut_off.len() as i64);
        sleep(REVIEW_INTERVAL).await;
    }
}

impl Primary {
    fn new(now: Instant) -> Self {
        let (guard, asking, answer, silence) = Default::default();
        Self { guard, asking, schedule: ProbeSchedule::new(now), answer, silence }
    }

    /// The prober keeps asking by itself while there is no `answer`.
    fn hear(&mut self, answer: Option<Arc<Info>>) {
        match answer {
            None => {
                self.answer = None;
                *self.silence.get_or_insert_default() += REVIEW_INTERVAL;
            }
            Some(info) if self.answer.as_ref().is_some_and(|(known, _)| Arc::ptr_eq(known, &info)) => {
                self.silence = self.silence.map(|silence| silence + REVIEW_INTERVAL);
            }
            Some(info) => {
                let in_touch = info.replicas_in_touch();
                (self.answer, self.silence) = (Some((info, in_touch)), None);
            }
        }
    }

    fn guard_writes(
        &mut self,
        process: &Arc<Process>,
        group: &Group,
        has_dashboard: bool,
        down_after: Duration,
        now: Instant,
    ) {
        let (had_lost_trust, in_touch) = (self.guard.has_lost_trust(), self.answer.as_ref().map(|it| it.1));
        self.guard.review(group, in_touch, has_dashboard, down_after, now);
        self.consult_replicas(process, group);
        if self.guard.has_lost_trust() && !had_lost_trust {
            tracing::warn!(
                group = group.name,
                "a replica may have taken over and no dashboard answers: holding writes"
            );
        }
    }

    fn consult_replicas(&mut self, process: &Arc<Process>, group: &Group) {
        if let Some((task, asked_at)) = self.asking.take_if(|(task, _)| task.is_finished())
            && let Some(Ok(answers)) = task.now_or_never()
        {
            self.guard.answered(&answers, asked_at);
        }
        if self.guard.wants_answers() && self.asking.is_none() {
            let (process, group, asked_at) = (process.clone(), group.clone(), Instant::now());
            let asking = async move {
                join_all(group.replicas.iter().map(|it| ask_role(&process, it, &group.primary))).await
            };
            self.asking = Some((tokio::spawn(asking), asked_at));
        }
    }
}

async fn ask_role(process: &Process, replica: &str, primary: &str) -> ReplicaAnswer {
    let (Ok(address), credentials) = (replica.parse(), process.identity.probe_credentials()) else {
        return ReplicaAnswer::Silent;
    };
    let ask = async {
        let mut connection =
            process.tls.backend.connect(&address, Some(&credentials), REPLICA_TIMEOUT).await?;
        Info::fetch_replication(&mut connection).await
    };
    match timeout(REPLICA_TIMEOUT, ask).await {
        Ok(Ok(info)) if info.followed_primary().is_some_and(|it| it.to_string() == primary) => {
            ReplicaAnswer::Follows
        }
        Ok(Ok(_)) => ReplicaAnswer::TakingOver,
        Ok(Err(error)) if error.is_refused() || error.has_code("WRONGPASS") => ReplicaAnswer::Absent,
        Ok(Err(_)) | Err(_) => ReplicaAnswer::Silent,
    }
}
