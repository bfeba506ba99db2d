//! The last step of a part: each kind of work has its own spare copies to remove.

use futures_util::future::join_all;
use slotway_coordination::job::{Strays, Work};
use slotway_topology::Group;

use super::error::Outcome;
use super::examples::Examples;
use super::part::{Attempt, unless_primaries_change};
use super::selection::Databases;
use super::sweep::{forget_names, misplaced, purge, require_new_owners_intact};
use super::writer::Policy;
use super::{export, import, strays};

/// Cleans every group that takes part, and notes in the job what has had to stay.
pub(super) async fn run(attempt: &Attempt<'_>) -> Outcome<()> {
    let part = attempt.part;
    let cleaned = match part.work {
        Work::Strays { discard: false } => {
            let cleaning = async {
                let note = strays::remove_delivered(attempt).await?;
                forget_names(attempt).await.map(|()| note)
            };
            attempt.unless_primaries_change(cleaning).await
        }
        Work::Export(destination) => export::clean(attempt, destination).await,
        work if work.has_cut_over() && part.stored().1.strays == Strays::Unknown => Ok(None),
        _ => clean_groups(attempt).await,
    };
    let note = match cleaned {
        Ok(None) => return Ok(()),
        Ok(Some(note)) => note,
        Err(error) if part.jobs.cluster.state().job(part.job)?.is_forced_to_cancel() => {
            format!("keys may be left for `slotway fix`: {error}")
        }
        Err(error) => return Err(error),
    };
    let noted = part.jobs.cluster.commit(|state| {
        state.job_mut(part.job)?.note = Some(note);
        Ok(())
    });
    Ok(noted.await.map(drop)?)
}

/// A group that fails does not keep the others from being cleaned.
async fn clean_groups(attempt: &Attempt<'_>) -> Outcome<Option<String>> {
    let cleanings = attempt.groups.iter().map(|group| {
        unless_primaries_change(
            &attempt.part.jobs.cluster,
            std::slice::from_ref(group),
            clean_group(attempt, group),
        )
    });
    let mut outcomes = join_all(cleanings).await.into_iter();
    let kept = outcomes.try_fold(Examples::default(), |all, kept| kept.map(|kept| all.merge(kept)))?;
    Ok(kept
        .describe()
        .map(|keys| format!("it left {keys} in the cluster, since the source is not known to have the same")))
}

/// Returns the imported keys that a cancel has left.
async fn clean_group(attempt: &Attempt<'_>, group: &Group) -> Outcome<Examples> {
    let is_tracking = attempt.writer.policy == Policy::Track;
    if matches!(attempt.part.work, Work::Slots(_)) && !is_tracking && misplaced(attempt, group).is_empty() {
        return Ok(Examples::default());
    }
    require_new_owners_intact(attempt, group).await?;
    let mut target = attempt.target(group.id).await?;
    match attempt.part.work {
        Work::Import(_) => return import::clean(attempt, &mut target).await,
        Work::Strays { .. } => target.claim(Databases::ALL).await?,
        Work::Export(_) => unreachable!("it writes to no group"),
        Work::Slots(_) | Work::Rules { .. } => purge(attempt, group, &mut target, Databases::ALL).await?,
    }
    if is_tracking {
        target.forget_names().await?;
    }
    Ok(Examples::default())
}
