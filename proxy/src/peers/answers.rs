//! What this proxy answers to each [`Question`].

use std::sync::atomic::Ordering;

use serde::Serialize;
use slotway_script::parse_digest;
use slotway_topology::Blob;

use super::exchange::Exchange;
use super::extra_subscribers::VALIDITY;
use super::question::{Question, encode};
use crate::client::{invalidate_client, kill_clients, list_clients, unblock_client};

fn success(answer: impl Serialize) -> Vec<u8> {
    encode(&Ok::<_, ()>(answer))
}

pub async fn answer(exchange: &Exchange, asker: &str, question: &[u8]) -> Vec<u8> {
    let (extra, threads) = (&exchange.peers.extra_subscribers, &exchange.clients.mailboxes);
    let process = &exchange.clients.thread.process;
    match serde_json::from_slice(question) {
        Ok(Question::CountsChanged(changes)) => {
            success(extra.apply_changes(asker, changes) || exchange.fetch_counts(asker, VALIDITY).await)
        }
        Ok(Question::AllCounts) => success(extra.own()),
        Ok(Question::ListClients(filter)) => success(list_clients(threads, filter).await),
        Ok(Question::KillClients(filter)) => success(kill_clients(threads, filter).await),
        Ok(Question::Unblock { client, with_error }) => {
            success(unblock_client(threads, client, with_error).await)
        }
        Ok(Question::Invalidate { client, stale }) => {
            success(invalidate_client(threads, client, stale).await.then_some(true))
        }
        Ok(Question::FindScript { sha1 }) => {
            let script = parse_digest(sha1.as_bytes()).and_then(|digest| process.scripts.get(&digest));
            success(script.map(|script| Blob(script.source.to_vec())))
        }
        Ok(Question::KillScript { is_function }) => success(process.script_runners.kill(is_function)),
        Ok(Question::FunctionsChanged) => {
            success(process.scripts.functions_version.fetch_add(1, Ordering::Relaxed))
        }
        Ok(Question::ReadSlowLog) => success(process.metrics.slow_log.entries()),
        Ok(Question::ResetSlowLog) => {
            process.metrics.slow_log.reset();
            success(())
        }
        Err(error) => encode(&Err::<(), _>(format!("its release does not know the question ({error})"))),
    }
}
