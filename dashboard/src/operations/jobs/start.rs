//! Turning a request into a plan, and a plan into a stored job.

use std::collections::BTreeSet;

use slotway_coordination::consent::Consent;
use slotway_coordination::events::Kind;
use slotway_coordination::job::{ALL_GROUPS, Import, JobRecord, PartRecord, Work};
use slotway_coordination::presence::Need;
use slotway_coordination::state::State;
use slotway_link::origin;
use slotway_protocol::slot::SLOT_COUNT;
use slotway_topology::api::{
    Agreed, JobRequest, JobStart, Loss, Measure, Plan, Progress, StartQuery, Subject, Task, Transfer,
    WithLosses,
};
use slotway_topology::plan::{self, Move, NoPlan};
use slotway_topology::{Colocation, Group, Rule, Scope, SlotSet, Topology};

use super::balance::threshold;
use super::control;
use super::goal::{self, DRAIN_TITLE};
use crate::drivers::jobs::source::Source;
use crate::drivers::jobs::survey::{self, Survey};
use crate::drivers::jobs::{Jobs, import};
use crate::drivers::servers::Servers;
use crate::error::{ApiError, ApiResult};
use crate::operations::admin::Admin;
use crate::operations::admin::lookup::{find, in_the_way};

const MAX_UNFINISHED_JOBS: usize = 8;

/// A job before it is stored.
struct Draft {
    title: String,
    /// `None` if there is nothing to do.
    work: Option<Work>,
    rule: Option<Rule>,
    /// A complete survey of each group, by name, if planning took one.
    full_surveys: Vec<(String, Survey)>,
}

/// What a job would do.
#[derive(Default)]
struct Estimate {
    plan: Plan,
    losses: Vec<Loss>,
    /// The digests of the function libraries among the losses.
    libraries: BTreeSet<String>,
}

pub(crate) async fn start(
    admin: &Admin,
    jobs: &Jobs,
    query: StartQuery,
    body: Agreed<JobRequest>,
) -> ApiResult<WithLosses<JobStart>> {
    let Agreed { request, agreed_losses } = body;
    admin.cluster.freshness.require_current().await?;
    let state = admin.cluster.state();
    let topology = &state.topology;
    let Draft { title, work, rule, full_surveys } =
        draft(&admin.servers, &state, &request, query.slot).await?;
    let require_possible = |state: &State| {
        work.as_ref().map_or(Ok(()), |work| require_free(state, work))?;
        goal::require_reachable(state, &request.task, work.as_ref().map_or(&[], Work::moves))
    };
    require_possible(&state)?;
    let accepts_eviction = query.accept_eviction;
    if accepts_eviction && work.as_ref().is_some_and(|work| work.moves().is_empty()) {
        return Err(ApiError::Invalid("`accept_eviction` goes only with a move of slots".into()));
    }
    let Estimate { plan, losses, libraries } = match &work {
        Some(work) => {
            examine(&admin.servers, topology, work, full_surveys, request.dry_run, accepts_eviction).await?
        }
        None => Estimate::default(),
    };
    let plan = Plan { rule, ..plan };
    let consent = Consent::to(&losses, agreed_losses.as_deref())?;
    let answer = |plan, job| Ok(WithLosses { answer: JobStart { plan, job }, losses: Some(losses) });
    if request.dry_run {
        return answer(plan, None);
    }
    let _turn = admin.turn.lock().await;
    let mut id = None;
    let stored = admin.cluster.commit(|state| {
        require_possible(state)?;
        if let Task::Drain { group } = &request.task {
            state
                .topology
                .groups
                .iter_mut()
                .filter(|one| one.name == *group)
                .for_each(|one| one.weight = 0.0);
        }
        if state.topology.colocation != topology.colocation {
            return Err(ApiError::Conflict("the colocation rules have changed meanwhile: try again".into()));
        }
        match work.clone() {
            // Without groups there are no keys.
            Some(Work::Rules { rules, .. }) if state.topology.groups.is_empty() => {
                state.topology.colocation = rules
            }
            Some(work) => {
                let job = add_job(state, &title, work, &plan);
                (job.rate_limit, job.consent) = (request.rate_limit, Some(consent));
                (job.replaceable_libraries, job.accepts_eviction) = (libraries, accepts_eviction);
                id = Some(job.id);
            }
            None => {}
        }
        Ok(())
    });
    let state = stored.await?;
    let Some(id) = id else {
        admin.proxies.announce(Need::all_of(&state.topology)).await;
        return answer(plan, None);
    };
    admin.events.record(Kind::JobStarted, Subject::Job { id }, format!("job {id} ({title}) has started"));
    answer(plan, Some(control::describe(jobs, state.job(id)?)))
}

async fn draft(
    servers: &Servers,
    state: &State,
    request: &JobRequest,
    slot: Option<u16>,
) -> ApiResult<Draft> {
    if slot.is_some() && !matches!(request.task, Task::AddRule { .. }) {
        return Err(ApiError::Invalid("`slot` goes only with add_rule".into()));
    }
    let topology = &state.topology;
    let groups = &topology.groups;
    if groups.is_empty() && !matches!(request.task, Task::AddRule { .. } | Task::RemoveRule { .. }) {
        return Err(ApiError::no_cluster());
    }
    let mut full_surveys = Vec::new();
    let simple = |title, work| Ok(Draft { title, work: Some(work), rule: None, full_surveys: Vec::new() });
    let (title, moves) = match &request.task {
        Task::MoveSlots { slots, to } => {
            (format!("move {slots} to {}", find(topology, to)?.name), Ok(plan::move_slots(groups, slots, to)))
        }
        Task::MoveCount { count, from, to } => {
            from.iter().chain([to]).try_for_each(|name| find(topology, name).map(drop))?;
            let gives = |group: &&Group| group.name != *to && (from.is_empty() || from.contains(&group.name));
            let unpinned = |group: &Group| Group {
                slots: SlotSet::of(&group.slots).without(&state.pins).ranges(),
                ..group.clone()
            };
            let donors: Vec<_> = groups.iter().filter(gives).map(unpinned).collect();
            (format!("move {count} slots to {to}"), plan::move_count(&donors, *count, to))
        }
        Task::Drain { group } => {
            (format!("{DRAIN_TITLE}{}", find(topology, group)?.name), plan::drain(groups, group))
        }
        Task::Rebalance { by, threshold_percent } => {
            let threshold = threshold(threshold_percent.unwrap_or(plan::DEFAULT_THRESHOLD_PERCENT))?;
            require_no_job(state, "the groups' shares are changing")?;
            let by_memory = *by == Measure::Memory;
            if by_memory && request.agreed_moves.is_none() {
                full_surveys = survey_all(servers, topology).await?;
            }
            let bytes = by_memory.then(|| slot_bytes(&full_surveys));
            ("rebalance".to_owned(), plan::rebalance_around(groups, bytes.as_deref(), threshold, &state.pins))
        }
        Task::AddRule { scope } => return change_rules(topology, scope, true, slot),
        Task::RemoveRule { scope } => return change_rules(topology, scope, false, None),
        Task::Import { url, replace, once } => {
            let origin = origin::parse(url).map_err(ApiError::Invalid)?;
            return simple(
                format!("import {}", origin.address),
                Work::Import(Import { origin, replace: *replace, once: *once }),
            );
        }
        Task::Strays { discard } => {
            return simple("fix stray keys".into(), Work::Strays { discard: *discard });
        }
    };
    let moves =
        request.agreed_moves.clone().map_or(moves, Ok).map_err(|NoPlan(cause)| ApiError::Conflict(cause))?;
    Ok(Draft { title, work: (!moves.is_empty()).then_some(Work::Slots(moves)), rule: None, full_surveys })
}

/// Adding a rule that exists is no work, and no error.
fn change_rules(
    topology: &Topology,
    scope: &Scope,
    is_addition: bool,
    slot: Option<u16>,
) -> ApiResult<Draft> {
    let mut rules = topology.colocation.rules();
    let title = format!("colocate {} {scope}", if is_addition { "add" } else { "remove" });
    let rule = match (rules.iter().position(|rule| rule.scope == *scope), is_addition) {
        (Some(at), true) if slot.is_some_and(|slot| slot != rules[at].slot) => {
            let taken = rules[at].slot;
            return Err(ApiError::Conflict(format!(
                "another rule keeps {scope} in slot {taken}: remove it first"
            )));
        }
        (Some(at), true) => rules[at].clone(),
        (Some(at), false) => rules.remove(at),
        (None, true) => {
            rules.push_mut(Rule { slot: slot.unwrap_or(scope.default_slot()), scope: scope.clone() }).clone()
        }
        (None, false) => return Err(ApiError::NotFound(format!("there is no rule for {scope}"))),
    };
    let rules = Colocation::try_from(rules).map_err(ApiError::Invalid)?;
    let work = (rules != topology.colocation).then(|| Work::Rules { scope: scope.clone(), rules });
    Ok(Draft { title, work, rule: Some(rule), full_surveys: Vec::new() })
}

/// Measures every key, since a few large ones can outweigh all the others and a sample would miss them.
async fn survey_all(servers: &Servers, topology: &Topology) -> ApiResult<Vec<(String, Survey)>> {
    let sources: Vec<_> = topology.groups.iter().map(|group| Source::own_keys(topology, group)).collect();
    Ok(sources.iter().map(Source::name).zip(Survey::of_all(servers, &sources, true).await?).collect())
}

fn slot_bytes(full_surveys: &[(String, Survey)]) -> Vec<u64> {
    let mut bytes = vec![0; SLOT_COUNT];
    let tallies = full_surveys.iter().flat_map(|(_, survey)| &survey.slots);
    tallies.for_each(|(slot, tally)| bytes[usize::from(*slot)] = tally.1 as u64);
    bytes
}

/// Fails if the work is known to be impossible.
async fn examine(
    servers: &Servers,
    topology: &Topology,
    work: &Work,
    mut full_surveys: Vec<(String, Survey)>,
    is_dry_run: bool,
    accepts_eviction: bool,
) -> ApiResult<Estimate> {
    if let Work::Import(import) = work {
        import::require_rights(servers, topology, import).await?;
    }
    let sources = Source::all(servers, work, None, topology).await?;
    let (mut losses, libraries) = match work {
        Work::Import(import) => import::examine(servers, topology, import, &sources, is_dry_run).await?,
        _ => Default::default(),
    };
    full_surveys.retain(|(name, _)| sources.iter().any(|source| source.name() == *name));
    let surveys = match full_surveys.is_empty() {
        true => Survey::of_all(servers, &sources, matches!(work, Work::Strays { .. })).await?,
        false => full_surveys.into_iter().map(|(_, survey)| survey).collect(),
    };
    if *work != (Work::Strays { discard: true }) {
        survey::require_fit_targets(servers, topology, (&sources, &surveys), accepts_eviction).await?;
    }
    let mut transfers = Vec::new();
    for (source, survey) in sources.iter().zip(&surveys) {
        for mut transfer in topology.groups.iter().map(|group| survey.transfer(source, group)) {
            let same = work.moves().iter().filter(|one| one.from == transfer.from && one.to == transfer.to);
            transfer.slots = same.fold(SlotSet::default(), |all, one| all.with(&one.slots));
            transfers.extend((transfer.keys > 0 || !transfer.slots.is_empty()).then_some(transfer));
        }
    }
    for group in topology.groups.iter().filter(|_| *work == Work::Strays { discard: true }) {
        let keys = transfers.iter().filter(|one| one.from == group.name).map(|one| one.keys).sum();
        let whose = "data that belongs on other groups".into();
        losses.extend((keys > 0).then(|| Loss { server: group.primary.clone(), whose, keys }));
    }
    let plan = Plan { transfers, rule: None, estimated: surveys.iter().any(|survey| survey.is_estimate) };
    Ok(Estimate { plan, losses, libraries })
}

/// Fails unless the work is possible, and no unfinished job has any of its slots.
fn require_free(state: &State, work: &Work) -> ApiResult<()> {
    for group in state.topology.groups.iter().filter(|group| work.involves(None, &group.name)) {
        state.require_no_maintenance(group)?;
    }
    let Work::Slots(moves) = work else { return require_no_job(state, "this concerns every slot") };
    let mut slots = SlotSet::default();
    for Move { from, to, slots: moving } in moves {
        if from == to || moving.is_empty() || !moving.within(&slots).is_empty() {
            return Err(ApiError::Invalid(
                "each move takes slots of its own from one group to another".into(),
            ));
        }
        find(&state.topology, to)?;
        if !moving.without(&SlotSet::of(&find(&state.topology, from)?.slots)).is_empty() {
            return Err(ApiError::Conflict(format!(
                "{from} no longer owns all of the slots {moving}: plan again"
            )));
        }
        slots = slots.with(moving);
    }
    if let pinned = slots.within(&state.pins)
        && !pinned.is_empty()
    {
        return Err(ApiError::Conflict(format!(
            "the slots {pinned} are pinned: run `slotway pin remove --slots {pinned}` first"
        )));
    }
    match state.unfinished_jobs().find(|job| !job.reserved_slots().within(&slots).is_empty()) {
        Some(job) => {
            Err(in_the_way(job, &format!("it has the slots {}", job.reserved_slots().within(&slots))))
        }
        None if state.unfinished_jobs().count() >= MAX_UNFINISHED_JOBS => Err(ApiError::Conflict(format!(
            "{MAX_UNFINISHED_JOBS} jobs are unfinished, which is the most there can be"
        ))),
        None => Ok(()),
    }
}

fn require_no_job(state: &State, reason: &str) -> ApiResult<()> {
    state.unfinished_jobs().next().map_or(Ok(()), |job| Err(in_the_way(job, reason)))
}

fn add_job<'s>(state: &'s mut State, title: &str, work: Work, plan: &Plan) -> &'s mut JobRecord {
    let part = |source: &str, transfers: &[Transfer], slots| {
        let keys_total = transfers.iter().map(|transfer| transfer.keys).sum();
        let bytes_total = transfers.iter().map(|transfer| transfer.bytes).sum();
        PartRecord::new(source.to_owned(), slots, Progress { keys_total, bytes_total, ..Progress::default() })
    };
    let slots_of =
        |transfers: &[Transfer]| transfers.iter().fold(SlotSet::default(), |all, one| all.with(&one.slots));
    let parts = match &work {
        Work::Slots(_) => {
            let by_source = plan.transfers.chunk_by(|one, other| one.from == other.from);
            by_source.map(|transfers| part(&transfers[0].from, transfers, slots_of(transfers))).collect()
        }
        Work::Import(import) => {
            vec![part(&import.origin.address, &plan.transfers, SlotSet::all())]
        }
        Work::Rules { .. } | Work::Strays { .. } | Work::Export(_) => {
            vec![part(ALL_GROUPS, &plan.transfers, SlotSet::all())]
        }
    };
    state.topology.is_moving_keys = true;
    state.last_job_id += 1;
    let id = state.last_job_id;
    state.topology.counted_jobs.push(id);
    state.jobs.push_mut(JobRecord::new(id, title.to_owned(), work, parts, crate::util::now_unix_ms()))
}
