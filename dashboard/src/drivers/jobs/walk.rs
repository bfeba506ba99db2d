//! Going through a target's databases while clients may flush and swap them.

use super::error::Outcome;
use super::selection::Databases;
use super::target::Target;
use super::wire::{Page, Scan};

/// Claims databases and scans each. It ends only when all of them have kept their tokens since they were
/// scanned, so nothing that is swapped in half way is passed over. A name may come more than once.
pub(super) struct Walk {
    databases: Databases,
    start: Scan,
    scan: Scan,
    /// What is left of this round, or `None` before the first.
    left: Option<Databases>,
}

impl Walk {
    pub(super) fn new(databases: Databases, scan: Scan) -> Self {
        Self { databases, start: scan.clone(), scan, left: None }
    }

    /// The next page, with its database.
    pub(super) async fn next(&mut self, target: &mut Target<'_>) -> Outcome<Option<(u8, Page)>> {
        loop {
            if let Some(left) = &mut self.left
                && let Some(database) = left.iter().next()
            {
                if let Some(page) = target.page(database, &mut self.scan).await? {
                    return Ok(Some((database, page)));
                }
                (*left, self.scan) = (left.without(Databases::only(database)), self.start.clone());
                continue;
            }
            match self.left {
                None => target.lost = self.databases,
                // All of them, since one that was finished may have changed places with one that was not.
                Some(_) => target.secure(self.databases).await?,
            }
            if target.lost.is_empty() {
                return Ok(None);
            }
            let lost = std::mem::take(&mut target.lost);
            target.claim(lost).await?;
            self.left = Some(lost);
        }
    }
}
