//! Refusing moves that would end as done without having achieved what was asked.

use slotway_coordination::job::JobRecord;
use slotway_coordination::state::State;
use slotway_topology::SlotSet;
use slotway_topology::api::Task;
use slotway_topology::plan::Move;

use crate::error::{ApiError, ApiResult};
use crate::operations::admin::lookup::in_the_way;

/// Starts the title of a drain, which the group's name ends.
pub(super) const DRAIN_TITLE: &str = "drain ";

/// Fails unless `moves` achieve `task` whatever the unfinished jobs do, and spoil no drain among those.
pub(super) fn require_reachable(state: &State, task: &Task, moves: &[Move]) -> ApiResult<()> {
    for job in state.unfinished_jobs() {
        if let Some(one) = moves.iter().find(|one| job.title.strip_prefix(DRAIN_TITLE) == Some(&one.to)) {
            return Err(in_the_way(job, &format!("{} must end up without slots", one.to)));
        }
    }
    let owned = |name| state.topology.group(name).map(|group| SlotSet::of(&group.slots)).unwrap_or_default();
    let slots_after = |name| {
        owned(name).without(&slots(moves, |one| one.from == name)).with(&slots(moves, |one| one.to == name))
    };
    let is_kept = match task {
        Task::Drain { group } => {
            if let Some(job) =
                state.unfinished_jobs().find(|job| !pending(job, |one| one.to == *group).is_empty())
            {
                return Err(in_the_way(job, &format!("it brings slots to {group}")));
            }
            slots_after(group.as_str()).is_empty()
        }
        Task::MoveSlots { slots, to } => {
            for job in state.unfinished_jobs() {
                let leaving = pending(job, |one| one.from == *to).within(slots);
                if !leaving.is_empty() {
                    return Err(in_the_way(job, &format!("it takes the slots {leaving} from {to}")));
                }
            }
            slots.without(&slots_after(to.as_str())).is_empty()
        }
        Task::MoveCount { count, to, .. } => slots(moves, |one| one.to == *to).len() == *count,
        _ => true,
    };
    if is_kept {
        return Ok(());
    }
    Err(ApiError::Conflict("the moves of that plan no longer achieve what was asked: plan again".into()))
}

fn slots(moves: &[Move], is_wanted: impl Fn(&Move) -> bool) -> SlotSet {
    moves.iter().filter(|one| is_wanted(one)).fold(SlotSet::default(), |all, one| all.with(&one.slots))
}

/// The slots that the job has yet to cut over, in those of its moves that are wanted.
fn pending(job: &JobRecord, is_wanted: impl Fn(&Move) -> bool) -> SlotSet {
    let planned = job.work.as_ref().map(|work| slots(work.moves(), is_wanted)).unwrap_or_default();
    job.parts.iter().fold(planned, |left, part| left.without(&part.moved))
}
