//! How events are stored: in numbered pages, of which only the last is ever rewritten.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use slotway_topology::api::Event;

use super::MAX_EVENTS;
use crate::store::{Store, StoreError, StoreResult, document};

const KEY_PREFIX: &str = "events-";
const EVENTS_PER_PAGE: usize = 32;
/// One more than the history fills, since the last page may be nearly empty.
pub(super) const MAX_PAGES: usize = MAX_EVENTS / EVENTS_PER_PAGE + 1;

pub(super) struct Pages {
    store: Arc<dyn Store>,
    /// The pages in the store, in order.
    numbers: VecDeque<u64>,
    last_page: Vec<Event>,
    last_id: u64,
}

impl Pages {
    /// Reads every page. A damaged one is passed over: the cluster matters more than its history.
    pub(super) async fn open(store: Arc<dyn Store>) -> StoreResult<(Self, Vec<Event>)> {
        let records = store.read_all(KEY_PREFIX).await?.into_iter();
        let pages: BTreeMap<u64, _> = records
            .filter_map(|(key, record)| Some((key[KEY_PREFIX.len()..].parse().ok()?, record.bytes)))
            .collect();
        let (mut events, mut last_page) = (Vec::new(), Vec::new());
        for (&number, bytes) in &pages {
            last_page = match document::decode::<Vec<Event>>(bytes, &store.place(&key(number))) {
                Err(StoreError::Damaged { place, cause }) => {
                    tracing::warn!(place, cause, "passing over damaged events");
                    Vec::new()
                }
                page => page?,
            };
            events.extend_from_slice(&last_page);
        }
        let last_id = events.last().map_or(0, |event| event.id);
        Ok((Self { store, numbers: pages.into_keys().collect(), last_page, last_id }, events))
    }

    /// The id of the latest stored event, or 0.
    pub(super) fn last_id(&self) -> u64 {
        self.last_id
    }

    /// After a failure or a cancellation, appending what follows [`Self::last_id`] stores each event once.
    pub(super) async fn append(&mut self, mut events: &[Event]) -> StoreResult<()> {
        while !events.is_empty() {
            if self.numbers.is_empty() || self.last_page.len() >= EVENTS_PER_PAGE {
                self.numbers.push_back(self.numbers.back().map_or(1, |last| last + 1));
                self.last_page.clear();
            }
            let (fitting, rest) = events.split_at(events.len().min(EVENTS_PER_PAGE - self.last_page.len()));
            let page = [&self.last_page, fitting].concat();
            let number = *self.numbers.back().expect("there is a page");
            document::overwrite(&*self.store, &key(number), &page).await?;
            (self.last_id, self.last_page, events) = (page[page.len() - 1].id, page, rest);
            while self.numbers.len() > MAX_PAGES {
                self.store.delete(&key(self.numbers[0])).await?;
                self.numbers.pop_front();
            }
        }
        Ok(())
    }
}

fn key(number: u64) -> String {
    format!("{KEY_PREFIX}{number}")
}
