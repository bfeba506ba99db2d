//! Questions to the proxies. Each goes out in the answers to a proxy's syncs until the proxy has posted its own answer,
//! so the dashboard need not be able to dial a proxy.

use std::collections::HashMap;
use std::time::Duration;

use slotway_topology::Proxy;
use slotway_topology::api::{ClientsAnswer, ClientsQuestion};
use tokio::sync::{oneshot, watch};
use tokio::time::timeout;

use crate::error::{ApiError, ApiResult};
use crate::util::random_id;

const LOAD_TIMEOUT: Duration = Duration::from_secs(5);

/// By the proxy's id.
#[derive(Default)]
pub(crate) struct Questions(watch::Sender<HashMap<String, Vec<Open>>>);

struct Open {
    question: ClientsQuestion,
    /// Dropped if the proxy turns out to answer no questions.
    answer: oneshot::Sender<ClientsAnswer>,
}

/// Withdraws a question when its asker gives up.
struct Asking<'a> {
    questions: &'a Questions,
    proxy_id: &'a str,
    id: String,
}

impl Drop for Asking<'_> {
    fn drop(&mut self) {
        self.questions.remove(self.proxy_id, |question| question.id == self.id);
    }
}

impl Questions {
    /// Waits for the answer. There is none from a proxy of a release that takes no questions.
    pub(crate) async fn ask(&self, proxy_id: &str, question: ClientsQuestion) -> Option<ClientsAnswer> {
        let _asking = Asking { questions: self, proxy_id, id: question.id.clone() };
        let (answer, answered) = oneshot::channel();
        self.0.send_modify(|all| all.entry(proxy_id.to_owned()).or_default().push(Open { question, answer }));
        answered.await.ok()
    }

    /// Asks for the proxy's load, by slot and by user.
    pub(crate) async fn ask_for_load(&self, proxy: &Proxy) -> ApiResult<ClientsAnswer> {
        let address = &proxy.address;
        let question = ClientsQuestion { id: random_id(), is_about_load: true, ..ClientsQuestion::default() };
        match timeout(LOAD_TIMEOUT, self.ask(&proxy.id, question)).await {
            Ok(Some(answer)) => Ok(answer),
            Ok(None) => {
                Err(ApiError::Conflict(format!("the proxy at {address} does not measure load: upgrade it")))
            }
            Err(_) => {
                Err(ApiError::Unavailable(format!("the proxy at {address} has not said what its load is")))
            }
        }
    }

    /// An answer that comes too late is dropped.
    pub(crate) fn receive(&self, proxy_id: &str, answer: ClientsAnswer) {
        if let Some(open) = self.remove(proxy_id, |question| question.id == answer.question).pop() {
            let _ = open.answer.send(answer);
        }
    }

    pub(super) fn open(&self, proxy_id: &str) -> Vec<ClientsQuestion> {
        self.0.borrow().get(proxy_id).into_iter().flatten().map(|open| open.question.clone()).collect()
    }

    /// Waits for a question to the proxy that is not among those `taken`. Without that list the proxy takes none, so
    /// this turns them down and never returns.
    pub(super) async fn next(&self, proxy_id: &str, taken: Option<&[String]>) {
        let is_new = |open: &Open| taken.is_none_or(|taken| !taken.contains(&open.question.id));
        let mut all = self.0.subscribe();
        loop {
            let _ = all.wait_for(|all| all.get(proxy_id).is_some_and(|own| own.iter().any(is_new))).await;
            if taken.is_some() {
                return;
            }
            self.remove(proxy_id, |_| true);
        }
    }

    fn remove(&self, proxy_id: &str, is_chosen: impl Fn(&ClientsQuestion) -> bool) -> Vec<Open> {
        let mut removed = Vec::new();
        // Nobody waits for a question to go.
        self.0.send_if_modified(|all| {
            let mut own = all.remove(proxy_id).unwrap_or_default();
            removed.extend(own.extract_if(.., |open| is_chosen(&open.question)));
            all.extend((!own.is_empty()).then(|| (proxy_id.to_owned(), own)));
            false
        });
        removed
    }
}
