//! Noticing that a source is no longer the server whose keys were imported.
//!
//! An import makes the cluster hold what the source holds. If the source has restarted empty or from an old
//! file, or another Redis has its address, that would destroy the last copies.

use std::collections::BTreeSet;

use slotway_topology::api::Loss;

use crate::drivers::jobs::error::{JobError, Outcome};
use crate::drivers::jobs::pass::Pass;
use crate::drivers::jobs::selection::Databases;
use crate::drivers::jobs::wire::Scan;

/// Fails, stating what is at stake, unless the sources are those that the import has been copying. They are
/// asked on the connections that keys are then read from.
pub(super) async fn require_known_sources(pass: &mut Pass<'_>) -> Outcome<()> {
    let part = pass.attempt.part;
    let mut run_ids = BTreeSet::new();
    for mirror in &mut pass.mirrors {
        let info = mirror.source.wire.info("server").await?;
        run_ids.insert(info.field("run_id").unwrap_or_default().to_owned());
    }
    let known = &pass.attempt.state.job(part.job)?.source_run_ids;
    let at_stake =
        if known.is_empty() || run_ids.is_subset(known) { Vec::new() } else { at_stake(pass).await? };
    let stored = part.jobs.cluster.commit(|state| {
        let job = state.job_mut(part.job)?;
        match at_stake.is_empty() {
            true => (job.source_run_ids, job.doubted_run_ids) = (run_ids, None),
            false => job.doubted_run_ids = Some(run_ids),
        }
        Ok(())
    });
    stored.await?;
    if at_stake.is_empty() {
        return Ok(());
    }
    Err(JobError::Stop(format!(
        "{} has restarted or is another server, so the cluster may hold the last copies. If the import \
         goes on, {}. Resuming agrees to that, and cancelling keeps every key that differs from the source's",
        part.source,
        at_stake.join("; ")
    )))
}

/// What each group with imported keys would lose.
async fn at_stake(pass: &mut Pass<'_>) -> Outcome<Vec<String>> {
    let mut losses = Vec::new();
    for group in &pass.attempt.groups {
        let mut target = pass.attempt.target(group.id).await?;
        let (mut imported, mut present) = (0, 0);
        for database in Databases::ALL.iter() {
            let mut scan = Scan::of_set(&pass.attempt.writer.names_key);
            while let Some(page) = scan.next(target.reader(database).await?).await? {
                imported += page.strings().count();
                for mirror in &mut pass.mirrors {
                    for names in mirror.selection.by_group(database, page.strings()).into_values() {
                        mirror.source.wire.select(database).await?;
                        present += mirror.source.exist(&names).await?.into_iter().filter(|it| *it).count();
                    }
                }
            }
        }
        let (server, keys) = (group.primary.clone(), imported.saturating_sub(present) as u64);
        if imported > 0 {
            let loss = Loss { server, whose: "imported data".into(), keys };
            losses.push(match keys {
                0 => format!("{} has {present} overwritten", loss.server),
                _ => format!("{loss} and has {present} overwritten"),
            });
        }
    }
    Ok(losses)
}
