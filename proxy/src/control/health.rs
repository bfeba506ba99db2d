//! The proxy as an observer: it probes every primary, and tells the dashboard which ones it suspects.
//!
//! The same probes tell the threads which groups are silent, and feed each primary's [`WriteGuard`].

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::join_all;
use slotway_coordination::proxy::{ReplicaAnswer, WriteGuard};
use slotway_link::{CallError, Info, Prober};
use slotway_topology::Group;
use slotway_topology::api::{Observer, Report};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use super::follower::Follower;
use crate::dashboard::Dashboard;
use crate::process::Process;

const REVIEW_INTERVAL: Duration = Duration::from_millis(50);
const REPLICA_TIMEOUT: Duration = Duration::from_millis(400);

/// What is known of one primary.
#[derive(Default)]
struct Primary {
    guard: WriteGuard,
    /// The question to its replicas that is on its way, and when it was asked.
    asking: Option<(JoinHandle<Vec<ReplicaAnswer>>, Instant)>,
    /// Its latest answer to a probe, and the time since. That is counted in reviews rather than by the clock, so that
    /// a pause of the proxy is not held against it.
    answer: Option<Arc<Info>>,
    silence: Duration,
}

/// Runs until it is cancelled.
pub(super) async fn watch(process: &Arc<Process>, dashboard: &Dashboard, follower: &Follower) {
    follower.first_topology().await;
    let mut prober = Prober::new(process.tls.backend.clone(), Some(process.identity.probe_credentials()));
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
    let mut primaries = HashMap::<String, Primary>::new();
    loop {
        // Read before the topology: a dashboard that is heard again has by then had its say.
        let (has_dashboard, routes) = (dashboard.is_in_touch(), follower.routes());
        prober.watch_only(routes.topology.primaries());
        let (mut earlier, mut cut_off, mut silence) =
            (std::mem::take(&mut primaries), Vec::new(), HashMap::new());
        for (group, (address, down_after)) in routes.topology.groups.iter().zip(routes.topology.primaries()) {
            let mut primary = earlier.remove(address).unwrap_or_default();
            let had_lost_trust = primary.guard.has_lost_trust();
            primary.hear(prober.replication(address));
            let in_touch = primary.answer.as_ref().map(|info| info.replicas_in_touch());
            primary.guard.review(group, in_touch, has_dashboard, down_after, Instant::now());
            primary.consult_replicas(process, group);
            if primary.guard.has_lost_trust() && !had_lost_trust {
                tracing::warn!(
                    group = group.name,
                    "a replica may have taken over and no dashboard answers: holding writes"
                );
            }
            cut_off.extend(primary.guard.holds_writes().then_some(group.id));
            silence.insert(group.id, primary.silence);
            primaries.insert(address.clone(), primary);
        }
        process.health.silence.store(Arc::new(silence));
        follower.set_cut_off(&cut_off).await;
        process.metrics.cut_off_groups.set(cut_off.len() as i64);
        sleep(REVIEW_INTERVAL).await;
    }
}

impl Primary {
    fn hear(&mut self, answer: Option<Arc<Info>>) {
        let is_new =
            answer.as_ref().is_some_and(|new| self.answer.as_ref().is_none_or(|old| !Arc::ptr_eq(old, new)));
        self.silence = if is_new { Duration::ZERO } else { self.silence + REVIEW_INTERVAL };
        self.answer = answer;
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
        Ok::<_, CallError>(Info::new(
            connection.call(&["INFO", "replication"]).await?.as_bytes().unwrap_or_default(),
        ))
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
