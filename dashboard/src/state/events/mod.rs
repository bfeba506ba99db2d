//! The event history: what happened to the cluster, for people, Sentinel clients and the webhook.

mod actor;
mod pages;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use slotway_topology::api::{Event, EventList, EventsQuery, MAX_EVENTS_WAIT_MS, Subject};
use tokio::sync::{Mutex, broadcast, watch};
use tokio::time::{sleep, timeout};

pub(crate) use actor::{Actor, explain, on_behalf, unrecorded};
pub(crate) use slotway_coordination::events::Kind;

use crate::store::{Store, StoreResult};
use crate::util::now_unix_ms;
use pages::Pages;

const MAX_EVENTS: usize = 2048;
const MAX_TEXT_BYTES: usize = 1024;
/// Events come in bursts, during which the store has more urgent things to write.
const SAVE_DELAY: Duration = Duration::from_millis(200);

/// Where events go as they happen. It outlives terms, so a listener need not know who leads.
pub(crate) type Live = broadcast::Sender<Arc<Event>>;

/// A listener that falls further behind than the history is long misses events.
pub(crate) fn live() -> Live {
    broadcast::Sender::new(MAX_EVENTS)
}

/// The history, as one term keeps it.
pub(crate) struct Events {
    recent: watch::Sender<VecDeque<Arc<Event>>>,
    pages: Mutex<Pages>,
    live: Live,
}

impl Events {
    pub(crate) async fn open(store: Arc<dyn Store>, live: Live) -> StoreResult<Self> {
        let (pages, stored) = Pages::open(store).await?;
        let recent = stored[stored.len().saturating_sub(MAX_EVENTS)..].iter().cloned().map(Arc::new);
        Ok(Self { recent: watch::Sender::new(recent.collect()), pages: Mutex::new(pages), live })
    }

    /// Logs an event, tells the listeners and has it stored shortly. It neither waits nor fails. Inside a
    /// request for a change, the event names the caller.
    pub(crate) fn record(&self, kind: Kind, subject: Subject, text: impl Into<String>) {
        self.record_for(actor::sign(), kind, subject, text.into());
    }

    /// [`Self::record`] for what the dashboard has noticed, whoever's request it was answering.
    pub(crate) fn record_own(&self, kind: Kind, subject: Subject, text: String) {
        self.record_for(None, kind, subject, text);
    }

    fn record_for(&self, actor: Option<Actor>, kind: Kind, subject: Subject, mut text: String) {
        text.truncate(text.floor_char_boundary(MAX_TEXT_BYTES));
        let (actor, actor_address) = actor.map(|actor| (actor.name, actor.address.to_string())).unzip();
        tracing::info!(?text, actor, actor_address, "{} {subject}", kind.name());
        self.recent.send_modify(|recent| {
            let time_unix_ms = now_unix_ms();
            // Following the clock keeps the next leader from reusing the ids of events that were announced
            // but not yet stored.
            let id = recent.back().map_or(0, |last| last.id + 1).max(time_unix_ms);
            let event = Arc::new(Event {
                id,
                time_unix_ms,
                name: kind.name().into(),
                subject,
                text,
                actor,
                actor_address,
            });
            if recent.len() == MAX_EVENTS {
                recent.pop_front();
            }
            recent.push_back(event.clone());
            let _ = self.live.send(event);
        });
    }

    /// Answers the API.
    pub(crate) async fn list(&self, EventsQuery { after, limit, wait_ms }: EventsQuery) -> EventList {
        let max_wait = Duration::from_millis(wait_ms.min(MAX_EVENTS_WAIT_MS));
        let _ = timeout(max_wait, self.wait_for_later_than(after.unwrap_or(0))).await;
        let mut events = self.later_than(after.unwrap_or(0));
        let limit = limit.unwrap_or(MAX_EVENTS);
        match after {
            Some(_) => events.truncate(limit),
            None => drop(events.drain(..events.len().saturating_sub(limit))),
        }
        EventList { events }
    }

    fn later_than(&self, id: u64) -> Vec<Event> {
        self.recent.borrow().iter().filter(|event| event.id > id).map(|event| Event::clone(event)).collect()
    }

    async fn wait_for_later_than(&self, id: u64) {
        let mut recent = self.recent.subscribe();
        let _ = recent.wait_for(|recent| recent.back().is_some_and(|last| last.id > id)).await;
    }

    /// Stores the events that are only in memory.
    pub(crate) async fn save(&self) -> StoreResult<()> {
        let mut pages = self.pages.lock().await;
        let unsaved = self.later_than(pages.last_id());
        pages.append(&unsaved).await
    }

    /// Stores events shortly after they are recorded. It never returns.
    pub(crate) async fn keep_saving(&self) {
        let mut failing = false;
        loop {
            let saved_id = self.pages.lock().await.last_id();
            self.wait_for_later_than(saved_id).await;
            sleep(SAVE_DELAY).await;
            let outcome = self.save().await;
            if let (Err(error), false) = (&outcome, failing) {
                tracing::warn!(%error, "cannot store events");
            }
            failing = outcome.is_err();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::FolderStore;

    async fn texts(events: &Events, after: Option<u64>, limit: Option<usize>) -> Vec<String> {
        let list = events.list(EventsQuery { after, limit, wait_ms: 0 }).await;
        list.events.into_iter().map(|event| event.text).collect()
    }

    #[tokio::test]
    async fn the_history_is_bounded_and_survives_a_restart() {
        let folder = tempfile::tempdir().unwrap();
        let store = Arc::new(FolderStore::open(folder.path()).unwrap());
        for run in 0..3 {
            let events = Events::open(store.clone(), live()).await.unwrap();
            for number in run * 1000..(run + 1) * 1000 {
                events.record(Kind::Reset, Subject::Cluster, number.to_string());
            }
            events.save().await.unwrap();
        }
        assert_eq!(store.keys("").await.unwrap().len(), pages::MAX_PAGES);
        let events = Events::open(store, live()).await.unwrap();
        let expected: Vec<_> = (3000 - MAX_EVENTS..3000).map(|number| number.to_string()).collect();
        assert_eq!(texts(&events, None, None).await, expected);
        assert_eq!(texts(&events, None, Some(2)).await, ["2998", "2999"]);
        assert_eq!(texts(&events, Some(0), Some(1)).await, expected[..1]);

        events.record(Kind::Reset, Subject::Cluster, "€".repeat(MAX_TEXT_BYTES));
        assert_eq!(texts(&events, None, Some(1)).await, ["€".repeat(MAX_TEXT_BYTES / 3)]);
    }
}
