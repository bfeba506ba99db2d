//! One group of an export: its mirror, the slots that are read from it, and its scans.

use slotway_topology::{Colocation, Group, SlotSet};

use crate::drivers::jobs::copy::{Mirror, Mode};
use crate::drivers::jobs::error::Outcome;
use crate::drivers::jobs::feed::Key;
use crate::drivers::jobs::part::Attempt;
use crate::drivers::jobs::selection::{Databases, Selection};
use crate::drivers::jobs::wire::{Endpoint, Scan};

/// Stands for the target where a group's id is wanted.
pub(super) const TARGET: u16 = 0;

pub(super) struct Followed<'a> {
    /// It copies the keys of the slots that are owned. Its backlog has the changes to all slots.
    pub mirror: Mirror<'a>,
    rules: &'a Colocation,
    owned: SlotSet,
    others: SlotSet,
    /// What is left of the scan that is under way, and where it stands in the first of its databases.
    current: (Extent, Scan),
    /// What the scan after that is for.
    next: Extent,
}

/// The keys of some slots in some databases.
#[derive(Default)]
struct Extent {
    slots: SlotSet,
    databases: Databases,
}

impl<'a> Followed<'a> {
    pub(super) async fn open(attempt: &'a Attempt<'a>, group: &Group) -> Outcome<Self> {
        let (rules, endpoint) =
            (&attempt.state.topology.colocation, Endpoint::Primary(attempt.part.servers, group));
        let mirror =
            Mirror::open(attempt, endpoint, Selection::new(rules, |_| Some(TARGET)), attempt.groups.len())
                .await?;
        let ((owned, others, next), current) = (Default::default(), (Extent::default(), Scan::of_keys(None)));
        let mut followed = Self { mirror, rules, owned, others, current, next };
        followed.own(SlotSet::of(&group.slots), true);
        Ok(followed)
    }

    pub(super) fn is_scanning(&self) -> bool {
        !self.current.0.databases.is_empty() || !self.next.databases.is_empty()
    }

    /// Has the slots that are new scanned, or all of them if it `doubts` its copies.
    pub(super) fn own(&mut self, slots: SlotSet, doubts: bool) {
        self.scan_later(&if doubts { slots.clone() } else { slots.without(&self.owned) }, Databases::ALL);
        self.mirror.selection = Selection::new(self.rules, |slot| slots.contains(slot).then_some(TARGET));
        (self.others, self.owned) = (SlotSet::all().without(&slots), slots);
    }

    pub(super) fn begin_afresh(&mut self, databases: Databases) {
        self.mirror.forget(databases);
        self.current.0.databases = self.current.0.databases.without(databases);
        self.current.1 = Scan::of_keys(None);
        self.scan_later(&self.owned.clone(), databases);
    }

    fn scan_later(&mut self, slots: &SlotSet, databases: Databases) {
        if !slots.is_empty() {
            self.next =
                Extent { slots: self.next.slots.with(slots), databases: self.next.databases.with(databases) };
        }
    }

    /// The changed keys of slots that this group does not own.
    pub(super) fn give_up_others_keys(&self) -> Vec<Key> {
        self.mirror.backlog.lock().give_up(&self.others)
    }

    /// All that it sends has arrived when it returns, so the next owner of a key writes after it. It returns whether a
    /// large key was left behind.
    pub(super) async fn round(&mut self, mode: Mode, is_any_scanning: bool) -> Outcome<bool> {
        if !is_any_scanning {
            return Ok(!self.mirror.catch_up(&self.owned, mode).await?.diverging.is_empty());
        }
        if self.is_scanning() {
            self.scan_page().await?;
        }
        // A round lasts as long as its slowest group's, so a large key that keeps changing waits for the scans.
        if !self.is_scanning() || self.mirror.backlog.lock().is_filling_up() {
            self.mirror.catch_up(&self.owned, Mode::CatchUp { is_narrowest: false }).await?;
        }
        self.mirror.settle().await.map(|()| false)
    }

    async fn scan_page(&mut self) -> Outcome<()> {
        let ((extent, scan), wire) = (&mut self.current, &mut self.mirror.source.wire);
        if extent.databases.is_empty() {
            *extent = std::mem::take(&mut self.next);
            extent.databases = extent.databases.within(wire.databases_in_use().await?);
        }
        let Some(database) = extent.databases.iter().next() else { return Ok(()) };
        wire.select(database).await?;
        if let Some(page) = scan.next(wire).await? {
            let names = page.strings().filter(|name| extent.slots.contains(self.rules.slot(database, name)));
            self.mirror.copy(database, &Vec::from_iter(names), Mode::Scan).await?;
        }
        if scan.is_finished() {
            (extent.databases, *scan) =
                (extent.databases.without(Databases::only(database)), Scan::of_keys(None));
        }
        Ok(())
    }
}
