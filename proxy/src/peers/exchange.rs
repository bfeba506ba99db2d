//! Calls between proxies, made of letters that may be lost or repeated.
//!
//! A long answer is fetched page by page, since a server disconnects a subscriber for which too much waits.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use hashbrown::HashMap;
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout};

use super::Peers;
use super::post::{Heading, Letter, Post};
use super::question::{Question, decode, encode};
use crate::base::fault::Fault;
use crate::client::Clients;
use crate::routing::Gate;

/// The most that one letter carries, of a question or of an answer.
pub const PAGE_BYTES: usize = 512 * 1024;
/// Each further attempt waits this much longer.
const RESEND_AFTER: Duration = Duration::from_millis(100);
/// How long a proxy is given for each page.
const ANSWER_WAIT: Duration = Duration::from_secs(2);
/// How long an answer is kept after it was last asked for, so that a repeated question is not carried out twice.
const ANSWER_KEPT: Duration = Duration::from_secs(3);

/// Another proxy that listens.
#[derive(Clone, Copy, Default)]
pub struct Other {
    /// Whether it has let a call time out, and has sent nothing since.
    pub is_silent: bool,
    /// The version of this proxy's counts that it has confirmed.
    pub confirmed_version: u64,
    /// How many letters it has sent.
    pub letters: u64,
}

/// An answer, or `None` while it is being worked out, and when it was last asked for.
type KeptAnswer = (Option<Vec<u8>>, Instant);

pub struct Exchange {
    pub peers: Arc<Peers>,
    pub clients: Rc<Clients>,
    pub gate: Rc<Gate>,
    pub post: Rc<Post>,
    /// By id.
    pub others: RefCell<HashMap<String, Other>>,
    last_call: Cell<u64>,
    /// Who waits for a page, by call and offset.
    waiting: RefCell<HashMap<(u64, usize), oneshot::Sender<Letter>>>,
    /// By asker and call.
    answers: RefCell<HashMap<(String, u64), KeptAnswer>>,
}

impl Exchange {
    pub fn new(peers: Arc<Peers>, clients: Rc<Clients>, gate: Rc<Gate>, post: Rc<Post>) -> Self {
        let (others, last_call, waiting, answers) = Default::default();
        Self { peers, clients, gate, post, others, last_call, waiting, answers }
    }

    pub fn own_id(&self) -> &str {
        &self.clients.thread.process.identity.id
    }

    /// The ids of the other proxies for which `holds` is true.
    pub fn others_where(&self, holds: impl Fn(&str, &Other) -> bool) -> Vec<String> {
        self.others.borrow().iter().filter(|(id, other)| holds(id, other)).map(|(id, _)| id.clone()).collect()
    }

    pub async fn ask_all(
        &self,
        question: &Question,
        is_enough: fn(&[u8]) -> bool,
    ) -> Vec<Result<Vec<u8>, Fault>> {
        let (question, others, mut answers) = (encode(question), self.others_where(|_, _| true), Vec::new());
        let mut asked =
            FuturesUnordered::from_iter(others.iter().map(|proxy| self.ask(proxy, &question, ANSWER_WAIT)));
        while !answers.last().is_some_and(|last: &Result<Vec<u8>, _>| last.as_deref().is_ok_and(is_enough))
            && let Some(answer) = asked.next().await
        {
            answers.extend(answer.transpose());
        }
        answers
    }

    /// Gives `None` if the proxy is gone.
    pub async fn ask(
        &self,
        proxy: &str,
        question: &[u8],
        patience: Duration,
    ) -> Result<Option<Vec<u8>>, Fault> {
        if question.len() > PAGE_BYTES {
            return Err(Fault::new(format!(
                "ERR a question to other proxies is limited to {PAGE_BYTES} bytes"
            )));
        }
        self.last_call.update(|call| call + 1);
        let mut heading =
            Heading { from: self.own_id().into(), call: self.last_call.get(), offset: 0, answer_bytes: None };
        let mut answer = Vec::new();
        loop {
            let page = timeout(patience, self.fetch(proxy, &heading, question)).await;
            let Some(page) = page.map_err(|_| self.give_up(proxy))? else { return Ok(None) };
            answer.extend(page.body);
            heading.offset = answer.len();
            if page.heading.answer_bytes <= Some(answer.len()) {
                return Ok(Some(answer));
            }
        }
    }

    async fn fetch(&self, proxy: &str, heading: &Heading, question: &[u8]) -> Option<Letter> {
        let ((sender, mut page), mut attempt) = (oneshot::channel(), 0);
        self.waiting.borrow_mut().insert((heading.call, heading.offset), sender);
        while self.others.borrow().contains_key(proxy) {
            if let Some(&group) = self.post.usable_groups().iter().cycle().nth(attempt) {
                self.post.send(group, proxy, heading, question);
            }
            attempt += 1;
            if let Ok(page) = timeout(RESEND_AFTER * attempt as u32, &mut page).await {
                return page.ok();
            }
        }
        None
    }

    fn give_up(&self, proxy: &str) -> Fault {
        self.others.borrow_mut().get_mut(proxy).into_iter().for_each(|other| other.is_silent = true);
        let routes = self.gate.routes();
        let name = routes.topology.proxies.iter().find(|it| it.id == proxy).map_or(proxy, |it| &it.address);
        Fault::new(format!("ERR the proxy {name} did not answer. `slotway clients` shows those that do"))
    }

    /// Gives the letter back if it is a new question, for [`Self::send_answer`].
    pub fn receive(&self, letter: Letter) -> Option<Letter> {
        let Heading { from, call, offset, answer_bytes } = &letter.heading;
        let mut others = self.others.borrow_mut();
        let other = others.entry_ref(from).or_default();
        (other.is_silent, other.letters) = (false, other.letters + 1);
        drop(others);
        if answer_bytes.is_some() {
            let waiting = self.waiting.borrow_mut().remove(&(*call, *offset));
            let _ = waiting?.send(letter);
            return None;
        }
        let key = (from.clone(), *call);
        if *offset > 0 || self.answers.borrow().contains_key(&key) {
            self.send_page(&letter);
            return None;
        }
        self.answers.borrow_mut().insert(key, (None, Instant::now()));
        Some(letter)
    }

    pub fn send_answer(&self, question: &Letter, answer: Vec<u8>) {
        let key = (question.heading.from.clone(), question.heading.call);
        self.answers.borrow_mut().insert(key, (Some(answer), Instant::now()));
        self.send_page(question);
    }

    fn send_page(&self, question: &Letter) {
        let Heading { ref from, call, offset, .. } = question.heading;
        if let Some((Some(answer), asked_at)) = self.answers.borrow_mut().get_mut(&(from.clone(), call))
            && let Some(rest) = answer.get(offset..)
        {
            *asked_at = Instant::now();
            let heading =
                Heading { from: self.own_id().into(), call, offset, answer_bytes: Some(answer.len()) };
            self.post.send(question.group, from, &heading, &rest[..rest.len().min(PAGE_BYTES)]);
        }
    }

    pub fn forget_old_calls(&self) {
        self.waiting.borrow_mut().retain(|_, waiting| !waiting.is_closed());
        self.answers.borrow_mut().retain(|_, (_, asked_at)| asked_at.elapsed() < ANSWER_KEPT);
    }

    /// Asks a proxy for all its counts, and returns whether they came.
    pub async fn fetch_counts(&self, proxy: &str, patience: Duration) -> bool {
        let answer = self.ask(proxy, &encode(&Question::AllCounts), patience).await;
        let counts = answer.ok().flatten().and_then(|answer| decode(&answer).ok());
        counts.map(|counts| self.peers.extra_subscribers.replace(proxy, counts)).is_some()
    }
}
