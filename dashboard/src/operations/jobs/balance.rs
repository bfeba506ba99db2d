//! Planning a rebalance by load, and pinning slots.

use std::cmp::Reverse;

use futures_util::future::try_join_all;
use slotway_coordination::job::JobRecord;
use slotway_coordination::state::State;
use slotway_protocol::slot::SLOT_COUNT;
use slotway_topology::api::{GroupLoad, LoadPlan, LoadQuery, Pin, PinRequest};
use slotway_topology::plan::{self, Move, NoPlan};
use slotway_topology::{Group, Proxy, SlotSet};

use crate::drivers::proxies::Proxies;
use crate::error::{ApiError, ApiResult};
use crate::operations::admin::Admin;
use crate::operations::admin::lookup::in_the_way;

/// Load is sampled and comes in waves, so a smaller gain would be noise.
const DEFAULT_THRESHOLD_PERCENT: f64 = 10.0;
const LISTED_SLOTS: usize = 10;
const SLOTS_PER_BLOCK: usize = 64;
/// Far more than a proxy serves. It keeps sums of what proxies say from overflowing.
const MAX_RATE: u64 = 1 << 36;

/// As a fraction.
pub(super) fn threshold(percent: f64) -> ApiResult<f64> {
    let fraction = (0.0..=100.0).contains(&percent).then_some(percent / 100.0);
    fraction.ok_or_else(|| ApiError::Invalid("the threshold is a percentage from 0 to 100".into()))
}

pub(crate) async fn plan_by_load(proxies: &Proxies, query: LoadQuery) -> ApiResult<LoadPlan> {
    let threshold = threshold(query.threshold_percent.unwrap_or(DEFAULT_THRESHOLD_PERCENT))?;
    let rates = measure(proxies).await?;
    let state = proxies.cluster.state();
    if state.topology.groups.is_empty() {
        return Err(ApiError::no_cluster());
    }
    plan(&state.topology.groups, &rates, threshold, &state.pins)
        .map_err(|NoPlan(cause)| ApiError::Conflict(cause))
}

/// The requests a minute for each slot, from every live proxy.
async fn measure(proxies: &Proxies) -> ApiResult<Vec<u64>> {
    let ask =
        async |proxy: &Proxy| proxies.questions.ask_for_load(proxy).await.map(|answer| answer.slot_load);
    let (state, mut rates) = (proxies.cluster.state(), vec![0; SLOT_COUNT]);
    for (slot, rate) in
        try_join_all(Vec::from_iter(state.topology.proxies.iter().map(ask))).await?.into_iter().flatten()
    {
        rates.get_mut(usize::from(slot)).into_iter().for_each(|sum| *sum += rate.min(MAX_RATE));
    }
    Ok(rates)
}

fn plan(groups: &[Group], rates: &[u64], threshold: f64, pins: &SlotSet) -> Result<LoadPlan, NoPlan> {
    let rate_of = |slots: &SlotSet| slots.iter().map(|slot| rates[usize::from(slot)]).sum::<u64>();
    let loads = |moves: &[Move]| {
        Vec::from_iter(groups.iter().map(|group| {
            let moved = |end: fn(&Move) -> &str| -> u64 {
                moves.iter().filter(|it| end(it) == group.name).map(|it| rate_of(&it.slots)).sum()
            };
            let before = rate_of(&SlotSet::of(&group.slots));
            GroupLoad {
                group: group.name.clone(),
                before,
                after: before + moved(|it| &it.to) - moved(|it| &it.from),
            }
        }))
    };
    let mut busiest_slots = Vec::from_iter((0..).zip(rates.iter().copied()).filter(|(_, rate)| *rate > 0));
    busiest_slots.sort_by_key(|&(slot, rate)| (Reverse(rate), slot));
    busiest_slots.truncate(LISTED_SLOTS);
    let blocks = rates.chunks(SLOTS_PER_BLOCK).map(|block| block.iter().sum()).collect();
    let Some(&(slot, rate)) = busiest_slots.first() else {
        let note = Some("the proxies have sent no request with a key in the last half minute".into());
        return Ok(LoadPlan { groups: loads(&[]), busiest_slots, blocks, moves: Vec::new(), note });
    };

    // The load on the group that has most for its weight. One of weight 0 is to keep only its pinned slots.
    let peak = |load: fn(&GroupLoad) -> u64, moves: &[Move]| {
        let weighted = groups.iter().zip(loads(moves)).filter(|(group, _)| group.weight > 0.0);
        weighted.map(|(group, it)| load(&it) as f64 / group.weight).fold(0.0, f64::max)
    };
    let mut moves = plan::rebalance_around(groups, Some(rates), 0.0, pins)?;
    let empties = moves.iter().any(|one| groups.iter().any(|it| it.name == one.from && it.weight == 0.0));
    if !empties && peak(|it| it.after, &moves) >= peak(|it| it.before, &moves) * (1.0 - threshold) {
        moves.clear();
    }
    let (total, weights) = (rates.iter().sum::<u64>() as f64, groups.iter().map(|group| group.weight));
    let largest_share = weights.clone().fold(0.0, f64::max) / weights.sum::<f64>();
    let note = (rate as f64 > total * largest_share * (1.0 + threshold)).then(|| {
        format!(
            "slot {slot} gets {:.0}% of all requests, which is more than any group's share, and moving it cannot help. \
             `slotway hotkeys` shows its keys: cache them in the proxies, split them, or remove the rule that gathers them",
            rate as f64 / total * 100.0
        )
    });
    Ok(LoadPlan { groups: loads(&moves), busiest_slots, blocks, moves, note })
}

pub(crate) fn pins(state: &State) -> Vec<Pin> {
    let pin = |group: &Group| Pin {
        group: group.name.clone(),
        slots: SlotSet::of(&group.slots).within(&state.pins),
    };
    state.topology.groups.iter().map(pin).filter(|pin| !pin.slots.is_empty()).collect()
}

pub(crate) async fn pin(
    admin: &Admin,
    PinRequest { slots, pinned, dry_run }: PinRequest,
) -> ApiResult<Vec<Pin>> {
    let change = |state: &mut State| {
        let moves_them = |job: &&JobRecord| {
            job.work.iter().flat_map(|work| work.moves()).any(|one| !one.slots.within(&slots).is_empty())
        };
        if let Some(job) = state.unfinished_jobs().find(moves_them).filter(|_| pinned) {
            return Err(in_the_way(job, "it moves some of these slots"));
        }
        state.pins = if pinned { state.pins.with(&slots) } else { state.pins.without(&slots) };
        Ok(())
    };
    if dry_run {
        return Ok(pins(&admin.cluster.rehearse(change).await?));
    }
    Ok(pins(&*admin.cluster.commit(change).await?))
}
