//! The stored jobs.

use slotway_topology::Group;

use super::State;
use crate::Refusal;
use crate::job::{JobNote, JobRecord};

impl State {
    /// Keeps the jobs that have cut slots over to `group` from deleting what may now be the last copies.
    pub fn note_loss(&mut self, group: &str) {
        for JobRecord { work, parts, .. } in &mut self.jobs {
            let Some(work) = work else { continue };
            for part in parts.iter_mut().filter(|part| work.has_handed(part, group)) {
                part.lost_by = Some(group.to_owned());
            }
        }
    }

    pub fn job(&self, id: u64) -> Result<&JobRecord, Refusal> {
        self.all_jobs().find(|job| job.id == id).ok_or_else(|| no_job(id))
    }

    pub fn job_mut(&mut self, id: u64) -> Result<&mut JobRecord, Refusal> {
        self.jobs.iter_mut().chain(&mut self.export).find(|job| job.id == id).ok_or_else(|| no_job(id))
    }

    /// With the export, and those that are over.
    pub fn all_jobs(&self) -> impl Iterator<Item = &JobRecord> {
        self.jobs.iter().chain(&self.export)
    }

    /// Those that may still change keys of the cluster.
    pub fn unfinished_jobs(&self) -> impl Iterator<Item = &JobRecord> {
        self.jobs.iter().filter(|job| !job.state.is_over())
    }

    /// The unfinished jobs that may read from or write to `group`.
    pub fn job_notes(&self, group: &Group) -> Vec<JobNote> {
        self.unfinished_jobs().filter(|job| job.involves(&group.name)).map(JobNote::of).collect()
    }
}

fn no_job(id: u64) -> Refusal {
    Refusal::NotFound(format!("there is no job {id}: see `slotway jobs`"))
}
