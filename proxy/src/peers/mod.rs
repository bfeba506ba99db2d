//! What proxies ask each other. The messages go through the data servers, which every proxy can already reach.
//!
//! Any thread may ask, through [`Peers`]. The first worker thread does the sending and the answering.

mod answers;
mod exchange;
mod extra_subscribers;
mod post;
mod question;
mod upkeep;

use std::rc::Rc;
use std::sync::{Arc, Mutex};

use serde::de::DeserializeOwned;
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::task::spawn_local;

use self::exchange::Exchange;
pub use self::extra_subscribers::{ExtraSubscribers, NameKind};
pub use self::post::{Letter, Post, channel};
pub use self::question::Question;
use crate::base::fault::Fault;
use crate::client::Clients;
use crate::routing::Gate;

/// So many calls may be on their way. Further ones wait for their turn.
const MAX_CALLS: usize = 1024;

struct Call {
    question: Question,
    /// Whether an answer makes the others unnecessary.
    is_enough: fn(&[u8]) -> bool,
    /// Each is JSON.
    answers: oneshot::Sender<Vec<Result<Vec<u8>, Fault>>>,
}

pub struct Peers {
    pub extra_subscribers: ExtraSubscribers,
    calls: mpsc::Sender<Call>,
    inbox: Mutex<Option<mpsc::Receiver<Call>>>,
}

impl Default for Peers {
    fn default() -> Self {
        let (calls, inbox) = mpsc::channel(MAX_CALLS);
        Self { extra_subscribers: ExtraSubscribers::default(), calls, inbox: Mutex::new(Some(inbox)) }
    }
}

impl Peers {
    /// The answer of each other proxy, or why it gave none. A released one, which cannot be asked, is left out.
    pub async fn ask<A: DeserializeOwned>(&self, question: Question) -> Vec<Result<A, Fault>> {
        self.call(question, |_| false).await.into_iter().map(|answer| question::decode(&answer?)).collect()
    }

    /// For a question to which all proxies but one answer `None`. It is an error only if that one may be silent.
    pub async fn find<A: DeserializeOwned>(&self, question: Question) -> Result<Option<A>, Fault> {
        let answers =
            self.call(question, |answer| matches!(question::decode::<Option<A>>(answer), Ok(Some(_)))).await;
        let answers =
            answers.into_iter().filter_map(|answer| answer.and_then(|it| question::decode(&it)).transpose());
        answers.min_by_key(Result::is_err).transpose()
    }

    async fn call(&self, question: Question, is_enough: fn(&[u8]) -> bool) -> Vec<Result<Vec<u8>, Fault>> {
        // By then it is also known which proxies there are.
        self.extra_subscribers.until_current().await;
        let (sender, answers) = oneshot::channel();
        let _ = self.calls.send(Call { question, is_enough, answers: sender }).await;
        answers.await.unwrap_or_default()
    }

    /// Passes messages on until the process ends. One thread must call it, once.
    pub async fn run(
        self: Arc<Self>,
        clients: Rc<Clients>,
        gate: Rc<Gate>,
        post: Rc<Post>,
        letters: mpsc::Receiver<Letter>,
    ) {
        let mut inbox = self.inbox.lock().ok().and_then(|mut it| it.take()).expect("it runs once");
        let exchange = Rc::new(Exchange::new(self, clients, gate, post));
        spawn_local(answer_questions(exchange.clone(), letters));
        spawn_local(upkeep::watch_proxies(exchange.clone()));
        spawn_local(upkeep::share_counts(exchange.clone()));
        let turns = Arc::new(Semaphore::new(MAX_CALLS));
        while let (Ok(turn), Some(call)) = (turns.clone().acquire_owned().await, inbox.recv().await) {
            let exchange = exchange.clone();
            spawn_local(async move {
                let _ = call.answers.send(exchange.ask_all(&call.question, call.is_enough).await);
                drop(turn);
            });
        }
    }
}

async fn answer_questions(exchange: Rc<Exchange>, mut letters: mpsc::Receiver<Letter>) {
    while let Some(letter) = letters.recv().await {
        let (Some(question), exchange) = (exchange.receive(letter), exchange.clone()) else { continue };
        spawn_local(async move {
            exchange.send_answer(
                &question,
                answers::answer(&exchange, &question.heading.from, &question.body).await,
            );
        });
    }
}
