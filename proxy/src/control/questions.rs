//! Answers the dashboard's questions about this proxy's clients, its load and its slow commands.

use std::collections::BTreeMap;

use slotway_topology::api::{
    ClientFilter, ClientsAnswer, ClientsQuestion, MAX_ANSWER_BYTES, MAX_CLIENT_FIELD_BYTES, SenderQuestion,
};

use crate::client::{Clients, kill_clients, list_clients};
use crate::metrics::slow_log::SlowEntry;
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

async fn answer(shared: Shared, question: ClientsQuestion) {
    let ClientsQuestion { id, filter, kill, limit, is_about_load, senders_of } = question;
    let answer = match senders_of {
        Some(questions) => slow_commands(&shared, questions).await,
        None if is_about_load => load(&shared).await,
        None => clients(&shared, filter, kill, limit).await,
    };
    let answer = ClientsAnswer { question: id, ..answer };
    shared.dashboard.answer_question(&shared.process.identity.id, &answer).await;
}

async fn slow_commands(shared: &Shared, questions: Vec<SenderQuestion>) -> ClientsAnswer {
    let (metrics, mut senders) = (&shared.process.metrics, Vec::new());
    for question in questions {
        senders.push(metrics.senders.answer(question));
        // This thread also acknowledges freezes.
        tokio::task::coop::consume_budget().await;
    }
    let slow_commands = metrics.slow_log.entries().into_iter().map(SlowEntry::into_command).collect();
    ClientsAnswer { senders, slow_commands, ..ClientsAnswer::default() }
}

async fn load(shared: &Shared) -> ClientsAnswer {
    let mut slot_load = BTreeMap::new();
    let threads = shared.clients.ask_all(|clients| clients.thread.slot_load.per_minute()).await;
    threads.into_iter().flatten().for_each(|(slot, rate)| *slot_load.entry(slot).or_default() += rate);
    ClientsAnswer { slot_load, usage: Clients::usage(&shared.clients).await, ..ClientsAnswer::default() }
}

async fn clients(shared: &Shared, filter: ClientFilter, kill: bool, limit: usize) -> ClientsAnswer {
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
    ClientsAnswer { matched, lines: fitting.collect(), ..ClientsAnswer::default() }
}
