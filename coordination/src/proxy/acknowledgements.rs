//! Joins the progress of a proxy's threads into what the dashboard is told.

use slotway_topology::api::ProxyProgress;

/// A proxy has acknowledged what each of its threads has.
pub struct Acknowledgements {
    threads: Vec<ProxyProgress>,
    joined: ProxyProgress,
}

impl Acknowledgements {
    pub fn new(threads: usize) -> Self {
        Self { threads: vec![ProxyProgress::default(); threads], joined: ProxyProgress::default() }
    }

    pub fn progress(&self) -> &ProxyProgress {
        &self.joined
    }

    /// Takes one thread's latest [`super::Gate::progress`]. Returns whether the proxy's has changed.
    pub fn update(&mut self, thread: usize, progress: ProxyProgress) -> bool {
        self.threads[thread] = progress;
        let epoch = self.threads.iter().map(|it| it.epoch).min().unwrap_or(0);
        let mut joined = ProxyProgress { serial: self.joined.serial, epoch, ..ProxyProgress::default() };
        for thread in &self.threads {
            joined.draining.extend(thread.draining.iter().filter(|&&freeze| freeze <= epoch));
            for (&group, &followed) in thread.behind.iter().filter(|&(_, &followed)| followed < epoch) {
                joined.behind.entry(group).and_modify(|it| *it = followed.min(*it)).or_insert(followed);
            }
        }
        joined.draining.sort_unstable();
        joined.draining.dedup();
        let has_changed = joined != self.joined;
        self.joined = ProxyProgress { serial: joined.serial + u64::from(has_changed), ..joined };
        has_changed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_slowest_thread_decides_about_each_freeze_and_each_group() {
        let at = |epoch, draining: &[u64], behind: &[(u16, u64)]| ProxyProgress {
            serial: 0,
            epoch,
            draining: draining.into(),
            behind: behind.iter().copied().collect(),
        };
        let mut all = Acknowledgements::new(2);
        assert!(!all.update(0, at(9, &[7, 9], &[(1, 5), (2, 8)])));
        assert!(all.update(1, at(8, &[6, 7], &[(1, 3)])));
        assert_eq!(*all.progress(), ProxyProgress { serial: 1, ..at(8, &[6, 7], &[(1, 3)]) });
        assert!(all.progress().has_drained(8) && !all.progress().has_drained(9));
    }
}
