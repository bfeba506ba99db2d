//! Making the targets hold what a source holds, and keeping them so.
//!
//! State is copied and commands are never replayed. A key can be copied any number of times, and the last
//! copy that began after its last change is right.

mod expiries;
mod large;
mod list;
mod names;
mod pieces;
mod reader;
mod recopied_streams;
mod stream;
mod stride;
mod strings;

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use slotway_coordination::migration::Costs;
use slotway_topology::{Blob, SlotSet};
use tokio::time::Instant;

pub(crate) use names::CopiedNames;
pub(crate) use pieces::Pieces;
pub(crate) use reader::{KeyReader, LARGE_KEY_BYTES, PROBE_KEY, STEP_BYTES, STEP_KEYS, by_size};

use super::error::Outcome;
use super::feed::{Backlog, Feed, Key, SharedBacklog};
use super::part::Attempt;
use super::selection::{Databases, Placement, Selection};
use super::target::{Batch, Target};
use super::wire::{Endpoint, Scan};
use super::writer::{self, Policy};
use expiries::Expiries;
use recopied_streams::RecopiedStreams;

/// What the names of changed keys may take in memory, shared among a part's sources.
const BACKLOG_BYTES: usize = 32 << 20;
const MIN_BACKLOG_BYTES: usize = 4 << 20;
/// The pause between rounds of following, in which changes to the same key add up to one.
pub(super) const FOLLOW_INTERVAL: Duration = Duration::from_millis(20);
pub(super) const FOLLOWING: Mode = Mode::CatchUp { is_narrowest: true };

/// Why keys are being copied.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    /// For the first time.
    Scan,
    /// They have changed. Unless their slots are the narrowest batch that can be cut over, a large
    /// key is not copied twice: its slot is reported as diverging.
    CatchUp { is_narrowest: bool },
    /// For the last time, while clients wait. Unless the slots are the narrowest batch, no large key is copied.
    Frozen { is_narrowest: bool },
}

/// What a round of catching up has found.
#[derive(Default)]
pub(crate) struct Round {
    pub costs: Costs,
    /// The slots that are not caught up, because of a large key.
    pub diverging: SlotSet,
}

/// The targets that a mirror has had keys for.
pub(crate) struct Targets<'a> {
    attempt: &'a Attempt<'a>,
    tag: String,
    pub connected: BTreeMap<u16, Target<'a>>,
}

impl<'a> Targets<'a> {
    pub(crate) async fn get(&mut self, group: u16) -> Outcome<&mut Target<'a>> {
        Ok(match self.connected.entry(group) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                let target = entry.insert(self.attempt.target(group).await?);
                target.tag.clone_from(&self.tag);
                target
            }
        })
    }
}

/// One source, and the copies of its selected keys.
pub(crate) struct Mirror<'a> {
    attempt: &'a Attempt<'a>,
    pub source: KeyReader,
    pub targets: Targets<'a>,
    pub selection: Selection,
    pub backlog: SharedBacklog,
    pub copied: CopiedNames,
    /// The databases of which the targets may have copies.
    pub used_databases: Databases,
    /// `None` if the keys are copied only once.
    feed: Option<Feed>,
    /// `None` if the copies are visible, and so expire like any key.
    expiries: Option<Expiries>,
    recopied: RecopiedStreams,
    walks: HashMap<Key, large::Walk>,
    /// How many keys of the latest step were short strings, and how many it had.
    short_strings: (usize, usize),
    /// The source's clock, as it read at some instant.
    clock: (u64, Instant),
    round: Round,
    has_cut_over: bool,
}

impl<'a> Mirror<'a> {
    /// `sources` is the number of mirrors that the attempt has.
    pub(crate) async fn open(
        attempt: &'a Attempt<'a>,
        endpoint: Endpoint<'_>,
        selection: Selection,
        sources: usize,
    ) -> Outcome<Self> {
        let mut source = KeyReader::connect(endpoint).await?;
        let is_export = attempt.writer.policy == Policy::Export;
        let mut backlog = Backlog::new(selection.clone(), (BACKLOG_BYTES / sources).max(MIN_BACKLOG_BYTES));
        backlog.invalidate(Databases::ALL);
        backlog.skips_unseen = is_export;
        let backlog = SharedBacklog::new(backlog);
        let work = attempt.part.work;
        let feed = match work.follows_changes() {
            true => Some(Feed::open(endpoint, &mut source.wire, backlog.clone()).await?),
            false => None,
        };
        let tag = match endpoint {
            Endpoint::Primary(_, group) if !is_export => writer::tag(group),
            _ => String::new(),
        };
        Ok(Self {
            targets: Targets { attempt, tag, connected: BTreeMap::new() },
            expiries: work.has_cut_over().then(Expiries::default),
            clock: (source.wire.unix_ms().await?, Instant::now()),
            recopied: RecopiedStreams::default(),
            walks: HashMap::new(),
            short_strings: (0, 0),
            round: Round::default(),
            copied: CopiedNames::new(0),
            used_databases: Databases::default(),
            has_cut_over: false,
            attempt,
            source,
            selection,
            backlog,
            feed,
        })
    }

    /// The databases whose copies cannot be trusted, because either side was flushed.
    pub(crate) fn invalid(&self) -> Databases {
        let targets = self.targets.connected.values();
        targets.fold(self.backlog.lock().invalid(), |all, target| all.with(target.lost))
    }

    /// Forgets everything about databases that are about to be copied afresh.
    pub(crate) fn forget(&mut self, databases: Databases) {
        self.targets.connected.values_mut().for_each(|target| target.lost = target.lost.without(databases));
        self.backlog.lock().forget(databases);
        // A swap may have taken keys that are no longer selected to another database.
        if self.has_cut_over {
            self.copied.give_up();
        }
    }

    /// Stops caring about slots that have been cut over.
    pub(crate) fn exclude(&mut self, slots: &SlotSet) {
        self.has_cut_over = true;
        self.selection.exclude(slots);
        self.backlog.lock().exclude(slots);
    }

    /// Copies every selected key of `databases`. One that turns invalid meanwhile is left unfinished.
    pub(crate) async fn scan(&mut self, databases: Databases) -> Outcome<()> {
        for database in self.look_at_databases().await?.within(databases).iter() {
            let mut scan = Scan::of_keys(self.selection.pattern());
            self.source.wire.select(database).await?;
            while let Some(page) = scan.next(&mut self.source.wire).await? {
                self.attempt.part.throttle.proceed().await;
                self.copy(database, &page.strings().collect::<Vec<_>>(), Mode::Scan).await?;
                self.feed.as_ref().map_or(Ok(()), Feed::check)?;
                if self.invalid().contains(database) {
                    break;
                }
                self.copy_urgent().await?;
                self.source.wire.select(database).await?;
            }
        }
        self.settle().await
    }

    /// Returns those that have keys.
    async fn look_at_databases(&mut self) -> Outcome<Databases> {
        let in_use = self.source.wire.databases_in_use().await?;
        self.used_databases = self.used_databases.with(in_use);
        Ok(in_use)
    }

    /// Does the catching up that cannot wait for the end of a scan.
    async fn copy_urgent(&mut self) -> Outcome<()> {
        let mode = Mode::CatchUp { is_narrowest: false };
        if self.backlog.lock().is_filling_up() {
            return self.catch_up(&SlotSet::all(), mode).await.map(drop);
        }
        let due = self.take_due(&SlotSet::all(), false);
        self.copy_keys(due, mode).await
    }

    /// Waits until the backlog has every change made so far.
    pub(crate) async fn sync(&mut self) -> Outcome<()> {
        match &mut self.feed {
            Some(feed) => feed.sync(&mut self.source.wire).await,
            None => Ok(()),
        }
    }

    /// Some key that has been written since the last round. Keys go on expiring after their writers have stopped, so
    /// only one that is still there counts.
    pub(crate) async fn written_key(&mut self) -> Outcome<Option<Blob>> {
        self.sync().await?;
        let changed = self.backlog.lock().pending();
        for Key { database, name } in changed {
            self.source.wire.select(database).await?;
            if self.source.exist(&[&name]).await?[0] {
                return Ok(Some(Blob(name)));
            }
        }
        Ok(None)
    }

    /// Closes the feed, and returns whether the list of copied names still has every selected key of the source.
    pub(crate) async fn close(&mut self) -> Outcome<bool> {
        self.sync().await?;
        self.feed = None;
        Ok(self.copied.is_complete() && self.backlog.lock().invalid().is_empty())
    }

    /// Copies what has changed in `slots`, as far as the backlog knows.
    pub(crate) async fn catch_up(&mut self, slots: &SlotSet, mode: Mode) -> Outcome<Round> {
        self.round = Round::default();
        let is_final = matches!(mode, Mode::Frozen { .. });
        let mut keys = self.backlog.lock().take(slots);
        if !keys.is_empty() && self.feed.as_ref().is_some_and(Feed::guesses_databases) {
            self.look_at_databases().await?;
            keys.retain(|key| self.used_databases.contains(key.database));
        }
        keys.extend(self.take_due(slots, is_final));
        if is_final {
            // One that has grown large since is followed in another way.
            let backlog = self.backlog.lock();
            keys.extend(self.recopied.within(slots).filter(|key| !backlog.is_large(key.database, &key.name)));
        }
        self.copy_keys(keys, mode).await?;
        self.patch_large_keys(slots, mode).await?;
        if is_final {
            self.finish_large_keys(slots, mode).await?;
        }
        self.settle().await?;
        self.backlog.lock().settle();
        Ok(std::mem::take(&mut self.round))
    }

    pub(crate) async fn settle(&mut self) -> Outcome<()> {
        for target in self.targets.connected.values_mut() {
            target.settle().await?;
        }
        Ok(())
    }

    fn now_ms(&self) -> u64 {
        self.clock.0 + self.clock.1.elapsed().as_millis() as u64
    }

    fn take_due(&mut self, slots: &SlotSet, is_final: bool) -> Vec<Key> {
        let now_ms = self.now_ms();
        let is_wanted = |key: &Key| {
            self.selection.place(key.database, &key.name).is_none_or(|at| slots.contains(at.slot))
        };
        self.expiries
            .as_mut()
            .map_or_else(Vec::new, |expiries| expiries.take_due(now_ms, is_final, is_wanted))
    }

    async fn copy_keys(&mut self, mut keys: Vec<Key>, mode: Mode) -> Outcome<()> {
        keys.sort_unstable();
        keys.dedup();
        for keys in keys.chunk_by(|one, other| one.database == other.database) {
            let names: Vec<_> = keys.iter().map(|key| key.name.as_slice()).collect();
            self.copy(keys[0].database, &names, mode).await?;
        }
        Ok(())
    }

    /// Copies those of `names` that are selected, and deletes the copies of those that are gone.
    pub(crate) async fn copy(&mut self, database: u8, names: &[&[u8]], mode: Mode) -> Outcome<()> {
        let placed = names.iter().filter_map(|&name| Some((name, self.selection.place(database, name)?)));
        let placed: Vec<_> = placed.collect();
        placed.iter().for_each(|(name, _)| self.copied.add(database, name));
        let mut rest = placed.as_slice();
        while !rest.is_empty() {
            let (step_keys, step_bytes) = self.step(mode);
            let step = rest.split_off(..step_keys.min(rest.len())).unwrap_or_default();
            self.source.wire.select(database).await?;
            let step = self.copy_short_strings(database, step, step_bytes, mode).await?;
            let sizes = self.source.sizes(&step.iter().map(|(name, _)| *name).collect::<Vec<_>>()).await?;
            let sized = step.iter().zip(sizes).map(|(&(name, placement), size)| Measured {
                name,
                placement,
                bytes: size.unwrap_or(0),
            });
            let (large, small): (Vec<_>, Vec<_>) = sized.partition(|key| key.bytes > LARGE_KEY_BYTES);
            for keys in by_size(&small, step_bytes, |key| key.bytes) {
                self.copy_whole(database, keys, mode).await?;
            }
            for key in large {
                self.copy_large(database, key, mode).await?;
            }
        }
        Ok(())
    }

    /// Copies keys with DUMP and RESTORE. Their payloads pass through as they are, if their target can read them.
    async fn copy_whole(&mut self, database: u8, keys: &[Measured<'_>], mode: Mode) -> Outcome<()> {
        let dumps = self.source.dump(&keys.iter().map(|key| key.name).collect::<Vec<_>>()).await?;
        let now_ms = self.now_ms();
        let mut expiries = self.expiries.as_mut().filter(|_| !matches!(mode, Mode::Frozen { .. }));
        let mut batches = BTreeMap::<u16, Batch>::new();
        for (key, dumped) in keys.iter().zip(dumps) {
            let batch = batches.entry(key.placement.group).or_default();
            let dumped = dumped.filter(|dumped| match (&mut expiries, dumped.deadline_unix_ms) {
                (Some(expiries), deadline @ 1..) => expiries.admit(database, key.name, deadline, now_ms),
                _ => true,
            });
            // RESTORE would free a large copy on the spot, and UNLINK does so in the background.
            if self.backlog.lock().forget_large(database, key.name) || dumped.is_none() {
                batch.delete(key.name);
            }
            if let Some(dumped) = dumped {
                let payload =
                    self.targets.get(key.placement.group).await?.readable(key.name, &dumped.payload)?;
                batch.restore(key.name, dumped.deadline_unix_ms, &payload);
                batch.added_bytes += key.bytes;
                self.short_strings.0 += usize::from(strings::is_short(key.bytes, &dumped.payload));
                self.recopied.note(database, key.name, key.placement.slot, &dumped.payload);
            }
            if mode != Mode::Scan {
                self.round.costs.add_copied(key.placement.slot, key.bytes);
            }
        }
        for (group, batch) in batches {
            self.targets.get(group).await?.send(database, batch).await?;
        }
        self.account(keys.len(), keys.iter().map(|key| key.bytes).sum(), mode).await;
        Ok(())
    }

    fn step(&self, mode: Mode) -> (usize, u64) {
        match mode {
            Mode::Frozen { .. } => (STEP_KEYS, STEP_BYTES),
            _ => self.attempt.part.throttle.step(STEP_KEYS, STEP_BYTES),
        }
    }

    /// Shows work as progress and, unless clients are waiting, pays for it.
    async fn account(&self, keys: usize, bytes: u64, mode: Mode) {
        let part = self.attempt.part;
        part.jobs.totals.add_copied(keys as u64, bytes);
        if mode == Mode::Scan {
            part.meter.add_copied(keys as u64, bytes);
        }
        if !matches!(mode, Mode::Frozen { .. }) {
            part.throttle.pay(keys, bytes).await;
        }
    }
}

/// A selected key, and the memory that it takes on the source.
#[derive(Clone, Copy)]
struct Measured<'a> {
    name: &'a [u8],
    placement: Placement,
    bytes: u64,
}
