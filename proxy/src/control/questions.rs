//! Answers the dashboard's questions about this proxy's clients and its load.

use std::collections::BTreeMap;

use slotway_topology::api::{ClientsAnswer, ClientsQuestion, MAX_ANSWER_BYTES, MAX_CLIENT_FIELD_BYTES};

use crate::client::{Clients, kill_clients, list_clients};
use crate::worker::Shared;

/// Begins on each of the `open` questions that is not among those `taken`. The dashboard repeats a question until it has
/// the answer, and a kill must run only once.
pub(super) fn take(shared: &Shared, open: Vec<ClientsQuestion>, taken: &mut Vec<String>) {
    let earlier = std::mem::replace(taken, open.iter().map(|question| question.id.clone()).collect());
    for question in open.into_iter().filter(|question| !earlier.contains(&question.id)) {
        // Apart from the sync, so that no acknowledgement waits for a long list.
        tokio::spawn(answer(shared.clone(), question));
    }
}

async fn answer(shared: Shared, ClientsQuestion { id, filter, kill, limit, is_about_load }: ClientsQuestion) {
    if is_about_load {
        let mut slot_load = BTreeMap::new();
        let threads = shared.clients.ask_all(|clients| clients.thread.slot_load.per_minute()).await;
        threads.into_iter().flatten().for_each(|(slot, rate)| *slot_load.entry(slot).or_default() += rate);
        let usage = Clients::usage(&shared.clients).await;
        let answer = ClientsAnswer { question: id, slot_load, usage, ..ClientsAnswer::default() };
        return shared.dashboard.answer_question(&shared.process.identity.id, &answer).await;
    }
    let (matched, mut lines) = if kill {
        (kill_clients(&shared.clients, filter).await, Vec::new())
    } else {
        let lines = list_clients(&shared.clients, filter).await;
        (lines.len(), lines)
    };
    lines.truncate(limit);
    let mut bytes = 0;
    let fitting = lines.into_iter().map_while(|(id, line)| {
        let fields = line.split(' ').map(|field| &field[..field.floor_char_boundary(MAX_CLIENT_FIELD_BYTES)]);
        let line = Vec::from_iter(fields).join(" ");
        bytes += line.len();
        (bytes <= MAX_ANSWER_BYTES).then_some((id, line))
    });
    let answer =
        ClientsAnswer { question: id, matched, lines: fitting.collect(), ..ClientsAnswer::default() };
    shared.dashboard.answer_question(&shared.process.identity.id, &answer).await;
}
