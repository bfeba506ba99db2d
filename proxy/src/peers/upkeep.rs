//! Keeps track of which other proxies there are, and keeps their counts of subscribers in step with this one's.

use std::rc::Rc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use slotway_coordination::proxy::Routes;
use tokio::task::{spawn_local, yield_now};
use tokio::time::timeout;

use super::exchange::{Exchange, PAGE_BYTES};
use super::extra_subscribers::VALIDITY;
use super::question::{Question, decode, encode};

/// A proxy that dies is counted for about this long.
const REVIEW_INTERVAL: Duration = Duration::from_millis(200);
const RETRY_INTERVAL: Duration = Duration::from_millis(10);

/// A proxy is there for as long as it listens. Its subscriptions end with its connections in the same way, so no
/// dashboard is needed to correct the counts.
pub async fn watch_proxies(exchange: Rc<Exchange>) {
    let extra = &exchange.peers.extra_subscribers;
    exchange.gate.routes_until(|routes| routes.topology.epoch > 0).await;
    let mut heard_at = Instant::now();
    loop {
        let (mut as_of, routes) = (Instant::now(), exchange.gate.snapshot());
        let has_heard = review(&exchange, &routes).await;
        // The letters that have just arrived are dealt with first.
        yield_now().await;
        // Changes are not sent to a proxy that has stood still, so it asks for everything.
        let has_lapsed = !extra.are_current();
        if has_heard {
            let wanted =
                exchange.others_where(|id, other| !other.is_silent && (has_lapsed || !extra.knows(id)));
            join_all(wanted.iter().map(|proxy| exchange.fetch_counts(proxy, VALIDITY))).await;
            heard_at = Instant::now();
            as_of = if has_lapsed { heard_at } else { as_of };
        }
        // While the first groups are all down, the last known counts are better than no PUBLISH.
        if has_heard || !has_lapsed || heard_at.elapsed() > VALIDITY {
            extra.mark_current(as_of);
        }
        exchange.forget_old_calls();
        let pause = if extra.are_current() { REVIEW_INTERVAL } else { RETRY_INTERVAL };
        let _ = timeout(pause, exchange.gate.routes_changed(&routes)).await;
    }
}

/// Returns whether any group has said who listens.
async fn review(exchange: &Exchange, routes: &Routes) -> bool {
    let before = exchange.others.borrow().clone();
    let listed = routes.topology.proxies.iter().map(|proxy| &proxy.id);
    let listed = listed.filter(|&id| id != exchange.own_id() && !before.contains_key(id));
    let candidates = Vec::from_iter(listed.chain(before.keys()).cloned());
    let Some(listening) = exchange.post.listeners(&candidates).await else { return false };
    let mut others = exchange.others.borrow_mut();
    // One that has written meanwhile may have begun to listen after the question.
    others.retain(|id, other| {
        listening.contains(id) || before.get(id).is_none_or(|was| was.letters != other.letters)
    });
    listening.into_iter().for_each(|id| _ = others.entry(id).or_default());
    exchange.peers.extra_subscribers.keep_only(|id| others.contains_key(id));
    true
}

/// Sends one batch of changes at a time, so the slower the others are, the larger the batches.
pub async fn share_counts(exchange: Rc<Exchange>) {
    let extra = &exchange.peers.extra_subscribers;
    loop {
        // Without changes the version alone is sent, to those that have yet to confirm it.
        let is_due = timeout(VALIDITY, extra.has_changed.notified()).await.is_err();
        extra.until_current().await;
        let (mut counts, changes) = extra.take_changes();
        let (version, mut question) = (counts.version, encode(&Question::CountsChanged(counts.clone())));
        if question.len() > PAGE_BYTES {
            counts.names = None;
            question = encode(&Question::CountsChanged(counts));
        }
        let behind = |is_silent| {
            exchange.others_where(|_, it| it.confirmed_version < version && it.is_silent == is_silent)
        };
        let tell = |proxy| tell(exchange.clone(), proxy, version, question.clone());
        behind(true).into_iter().filter(|_| is_due).for_each(|proxy| drop(spawn_local(tell(proxy))));
        join_all(behind(false).into_iter().map(tell)).await;
        extra.shared_changes.send_replace(changes);
    }
}

async fn tell(exchange: Rc<Exchange>, proxy: String, version: u64, question: Vec<u8>) {
    let answer = exchange.ask(&proxy, &question, VALIDITY).await.ok().flatten();
    if answer.is_some_and(|answer| decode(&answer).unwrap_or(false))
        && let Some(other) = exchange.others.borrow_mut().get_mut(&proxy)
    {
        other.confirmed_version = other.confirmed_version.max(version);
    }
}
