//! The one list of what is wrong. `status`, `check`, events, metrics and the API all take it from here, so they
//! cannot disagree.

mod effects;
mod groups;
mod proxies;
mod servers;

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use slotway_coordination::kinds;
use slotway_coordination::state::State;
use slotway_topology::Group;
use slotway_topology::api::{JobState, Problem, Severity, Stops, Subject, WithProblems};
use tokio::sync::watch;

use crate::drivers::failover;
use crate::drivers::proxies::Proxies;
use crate::state::events;
use crate::util::{lock, now_unix_ms};

const REVIEW_INTERVAL: Duration = Duration::from_millis(500);
/// Every failover and every sync causes problems that pass by themselves. Those get an event only if they last.
const PASSING_AFTER_MS: u64 = 2000;
/// Proxies go on reporting failures for about this long after their cause has gone.
const REPORTS_LAG_MS: u64 = 3000;
const MAY_PASS: [Kind; 9] = [
    Kind::Coverage,
    Kind::Group,
    Kind::Writes,
    Kind::Server,
    Kind::Stamp,
    Kind::Proxy,
    Kind::NoProxy,
    Kind::Requests,
    Kind::Paused,
];

kinds! {
    Store = "store",
    Compaction = "compaction",
    Coverage = "coverage",
    Group = "group",
    Writes = "writes_refused",
    LessData = "less_data",
    Maintenance = "maintenance",
    SharedHost = "shared_host",
    SharedZone = "shared_zone",
    Server = "server",
    Quarantine = "quarantine",
    Fence = "fence",
    Stamp = "stamp",
    RoleChanged = "role_changed",
    Proxy = "proxy",
    ProxyVanished = "proxy_vanished",
    NoProxy = "no_proxy",
    Requests = "requests_failing",
    Paused = "paused",
    NotAtomic = "not_atomic",
    Transit = "transit",
    Job = "job",
    StrayKeys = "stray_keys",
    Release = "release",
}

impl Kind {
    /// A problem of this kind, of the whole cluster, that stops no request.
    pub(crate) fn problem(self, severity: Severity, cause: String, next_step: impl Into<String>) -> Problem {
        let (kind, next_step) = (self.name().to_owned(), next_step.into());
        let (effect, section) = effects::usual(self);
        Problem {
            kind,
            severity,
            group: None,
            address: None,
            stops: Stops::Nothing,
            effect: effect.into(),
            cause,
            next_step,
            runbook: format!("runbooks.md#{section}"),
            since_unix_ms: now_unix_ms(),
        }
    }

    pub(crate) fn is_of(self, problem: &Problem) -> bool {
        problem.kind == self.name()
    }
}

/// The problem as one of `group`, and of its server at `address` if that is given.
pub(crate) fn about(group: &Group, address: Option<&str>, problem: Problem) -> Problem {
    let problem = effects::within(group, problem);
    Problem { group: Some(group.name.clone()), address: address.map(str::to_owned), ..problem }
}

/// What makes a problem the same one as before, though its words may have changed.
type Identity = (String, Option<String>, Option<String>);

/// What a term remembers of its problems.
pub(crate) struct Problems {
    proxies: Arc<Proxies>,
    compaction_refusal: watch::Receiver<Option<String>>,
    memory: Mutex<Memory>,
}

#[derive(Default)]
struct Memory {
    since_unix_ms: HashMap<Identity, u64>,
    announced: HashMap<Identity, Problem>,
    /// What the latest `check` found by reading every key's name, and the last job's id at that time.
    strays: (Vec<Problem>, u64),
}

impl Problems {
    pub(crate) fn new(proxies: Arc<Proxies>, compaction_refusal: watch::Receiver<Option<String>>) -> Self {
        Self { proxies, compaction_refusal, memory: Mutex::default() }
    }

    /// They stay on the list until the next `check`, or the next job.
    pub(crate) fn remember_strays(&self, state: &State, strays: Vec<Problem>) {
        lock(&self.memory).strays = (strays, state.last_job_id);
    }

    /// Everything that is known to be wrong: what stops requests first, and then the most severe. It asks no server.
    pub(crate) fn list(&self) -> Vec<Problem> {
        let state = self.proxies.cluster.state();
        let mut problems = find(&self.proxies, &state);
        problems.extend(self.compaction_refusal.borrow().as_deref().map(compaction));
        let mut memory = lock(&self.memory);
        if memory.strays.1 == state.last_job_id {
            problems.extend(memory.strays.0.iter().cloned());
        }
        let earlier = std::mem::take(&mut memory.since_unix_ms);
        for problem in &mut problems {
            problem.since_unix_ms = earlier.get(&identity(problem)).copied().unwrap_or(problem.since_unix_ms);
            memory.since_unix_ms.insert(identity(problem), problem.since_unix_ms);
        }
        // An observer's report outlasts a primary's restart by a moment.
        let is_rumour =
            |it: &Problem| Kind::Group.is_of(it) && it.severity == Severity::Warning && is_young(it, 0);
        problems.retain(|problem| !is_rumour(problem));
        problems.sort_by_key(|problem| (problem.stops == Stops::Nothing, problem.severity));
        problems
    }

    /// `answer` with the `problems`, and with what they leave of the service.
    pub(crate) fn attach<T>(&self, answer: T, problems: Vec<Problem>) -> WithProblems<T> {
        let availability = effects::availability(&self.proxies.cluster.state().topology, &problems);
        WithProblems { answer, problems, availability: Some(availability) }
    }

    /// Records an event for each of `problems` that is new, and for each earlier one that is not among them.
    pub(crate) fn announce(&self, problems: &[Problem]) {
        let (state, mut memory) = (self.proxies.cluster.state(), lock(&self.memory));
        let record = |kind, problem: &Problem, text: String| {
            let group = problem.group.as_ref().and_then(|name| state.topology.group(name));
            let subject = match (group, problem.address.clone()) {
                (Some(group), Some(address)) => Subject::server(group, &address),
                (Some(group), None) => Subject::group(group),
                (None, Some(address)) => Subject::Proxy { address },
                (None, None) => Subject::Cluster,
            };
            self.proxies.events.record_own(kind, subject, text);
        };
        for (_, gone) in
            memory.announced.extract_if(|known, _| problems.iter().all(|it| identity(it) != *known))
        {
            record(events::Kind::ProblemGone, &gone, format!("no longer true: {}", gone.cause));
        }
        for problem in problems {
            let late_ms = if Kind::Requests.is_of(problem) { REPORTS_LAG_MS } else { 0 };
            if is_young(problem, late_ms) && MAY_PASS.iter().any(|kind| kind.is_of(problem)) {
                continue;
            }
            if memory.announced.insert(identity(problem), problem.clone()).is_none() {
                let text = format!("{} ({}): {}", problem.kind, problem.severity.name(), problem.message());
                record(events::Kind::ProblemFound, problem, text);
            }
        }
    }

    /// It never returns.
    pub(crate) async fn keep_announcing(&self) {
        loop {
            tokio::time::sleep(REVIEW_INTERVAL).await;
            self.announce(&self.list());
        }
    }
}

fn is_young(problem: &Problem, late_ms: u64) -> bool {
    now_unix_ms().saturating_sub(problem.since_unix_ms) < PASSING_AFTER_MS + late_ms
}

fn identity(problem: &Problem) -> Identity {
    (problem.kind.clone(), problem.group.clone(), problem.address.clone())
}

fn find(proxies: &Proxies, state: &State) -> Vec<Problem> {
    // Whatever else an old store would call wrong may well be right.
    if let Some(evidence) = proxies.cluster.freshness.evidence() {
        let cause = format!("the store is behind the cluster, so the dashboard changes nothing: {evidence}");
        return vec![proxies::old_store(proxies, cause)];
    }
    if let Some(lost) = proxies::lost_store(proxies, state) {
        return vec![lost];
    }
    let mut problems = Vec::from_iter(coverage(state));
    for group in &state.topology.groups {
        let health = failover::health(proxies, state, group);
        let found = groups::find(&proxies.servers, state, group, &health);
        problems.extend(found.into_iter().map(|it| about(group, None, it)));
        for address in group.servers() {
            let found = servers::find(&proxies.servers, state, (group, &health), address);
            problems.extend(found.into_iter().map(|it| about(group, Some(address), it)));
        }
    }
    problems.extend(proxies::find(proxies, state));
    problems.extend(pause(state));
    let failing = proxies::failing_requests(proxies, state, &problems);
    problems.extend(failing);
    for job in state.all_jobs().filter(|job| job.state == JobState::Stopped) {
        let (id, note) = (job.id, job.note.as_deref().unwrap_or_default());
        let next_step =
            format!("Remove the cause and run `slotway jobs resume {id}`, or `slotway jobs cancel {id}`");
        problems.push(Kind::Job.problem(Severity::Error, format!("job {id} has stopped: {note}"), next_step));
    }
    for departure in &state.departures {
        let cause =
            format!("{} left the cluster, and may still have Slotway's users", departure.servers.join(", "));
        let next_step = "Run `slotway fix` once they answer";
        problems.push(about(
            &departure.group,
            None,
            Kind::Release.problem(Severity::Warning, cause, next_step),
        ));
    }
    problems
}

fn pause(state: &State) -> Option<Problem> {
    let (what, stops) = match state.topology.pause?.writes_only {
        true => ("writes", Stops::Writes),
        false => ("reads and writes", Stops::ReadsAndWrites),
    };
    let cause = format!("a client has paused all {what} with CLIENT PAUSE");
    let next_step = "Wait for the pause to end, or send `CLIENT UNPAUSE` to a proxy";
    Some(Problem { stops, ..Kind::Paused.problem(Severity::Warning, cause, next_step) })
}

fn compaction(refusal: &str) -> Problem {
    let cause =
        format!("etcd does not let the dashboard compact its history, and so will fill its quota: {refusal}");
    let next_step = "Start etcd with --auto-compaction-retention 1h and set the dashboards' etcd_history to 0s, or give \
                     their etcd user the role root";
    Kind::Compaction.problem(Severity::Error, cause, next_step)
}

fn coverage(state: &State) -> Option<Problem> {
    let is_total = state.topology.groups.is_empty() || state.topology.require_full_coverage;
    let stops = if is_total { Stops::ReadsAndWrites } else { Stops::SomeRequests };
    let problem = |cause, next_step: &str| Problem {
        stops,
        ..Kind::Coverage.problem(Severity::Critical, cause, next_step)
    };
    if state.topology.groups.is_empty() {
        let next_step = "Run `slotway create` or, if the cluster's store was lost, `slotway recover`";
        return Some(problem("the cluster has no groups yet".into(), next_step));
    }
    let gaps: Vec<_> = state.topology.slot_table().unowned().iter().map(ToString::to_string).collect();
    let next_step = "Their group was released. Release the others too, or run `slotway recover --accept-data-loss` \
                     to start those slots empty";
    (!gaps.is_empty()).then(|| problem(format!("no group owns slots {}", gaps.join(", ")), next_step))
}
