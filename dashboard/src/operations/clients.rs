//! Listing and closing the clients of all proxies.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use slotway_coordination::events::Kind;
use slotway_topology::Proxy;
use slotway_topology::api::{
    ClientFilter, ClientList, ClientsAnswer, ClientsQuestion, ClientsRequest, DEFAULT_LISTED_CLIENTS,
    KillClientsRequest, ListedClient, MAX_LISTED_CLIENTS, Subject, UnansweredProxy,
};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use crate::drivers::proxies::Proxies;
use crate::error::{ApiError, ApiResult};
use crate::util::{count, random_id};

const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);
/// Each has every proxy look at all its clients. Further requests wait their turn.
const MAX_LISTS_AT_ONCE: usize = 2;
/// Kills have turns of their own, so that those who may only read cannot delay one.
const MAX_KILLS_AT_ONCE: usize = 2;
/// The filter goes to every proxy, with each answer to a sync.
const MAX_FILTER_BYTES: usize = 64 * 1024;

pub(crate) struct Clients {
    proxies: Arc<Proxies>,
    lists: Semaphore,
    kills: Semaphore,
}

impl Clients {
    pub(crate) fn new(proxies: Arc<Proxies>) -> Self {
        Self { proxies, lists: Semaphore::new(MAX_LISTS_AT_ONCE), kills: Semaphore::new(MAX_KILLS_AT_ONCE) }
    }

    pub(crate) async fn list(&self, request: ClientsRequest) -> ApiResult<ClientList> {
        let limit = request.limit.unwrap_or(DEFAULT_LISTED_CLIENTS);
        if limit > MAX_LISTED_CLIENTS {
            let message =
                format!("at most {MAX_LISTED_CLIENTS} clients are listed at a time: narrow the filter");
            return Err(ApiError::Invalid(message));
        }
        let _turn = self.lists.acquire().await;
        self.ask(request.proxy.as_deref(), request.filter, false, limit).await
    }

    pub(crate) async fn kill(&self, request: KillClientsRequest) -> ApiResult<ClientList> {
        let KillClientsRequest { filter, proxy, all, dry_run, .. } = request;
        if filter == ClientFilter::default() && proxy.is_none() && !all {
            return Err(ApiError::Invalid("say which clients to close, or that all are meant".into()));
        }
        let _turn = self.kills.acquire().await;
        if dry_run {
            return self.ask(proxy.as_deref(), filter, false, DEFAULT_LISTED_CLIENTS).await;
        }
        let conditions = describe(&filter, proxy.as_deref());
        let killed = self.ask(proxy.as_deref(), filter, true, 0).await?;
        let mut text = format!("closed {}", count(killed.matched as u64, "client"));
        if !killed.unanswered.is_empty() {
            let addresses = Vec::from_iter(killed.unanswered.iter().map(|proxy| proxy.address.as_str()));
            text += &format!(", with no answer from {}", addresses.join(", "));
        }
        self.proxies.events.record(Kind::ClientsKilled, Subject::Cluster, format!("{text}; {conditions}"));
        Ok(killed)
    }

    async fn ask(
        &self,
        only: Option<&str>,
        filter: ClientFilter,
        kill: bool,
        limit: usize,
    ) -> ApiResult<ClientList> {
        if serde_json::to_vec(&filter).is_ok_and(|json| json.len() > MAX_FILTER_BYTES) {
            return Err(ApiError::Invalid(format!("a filter has at most {MAX_FILTER_BYTES} bytes of JSON")));
        }
        let state = self.proxies.cluster.state();
        // One that is silent may be serving clients while it is cut off from the dashboard.
        let running = state.registrations.values().map(|it| &it.proxy).filter(|proxy| {
            only.is_none_or(|only| proxy.id == only || proxy.address == only)
                && !self.proxies.presence().has_vanished(&proxy.id)
        });
        let mut answers = FuturesUnordered::new();
        for proxy in running {
            let question = ClientsQuestion {
                id: random_id(),
                filter: filter.clone(),
                kill,
                limit,
                ..ClientsQuestion::default()
            };
            let is_live = state.is_live(&proxy.id);
            answers.push(async move { (proxy, self.answer_of(proxy, is_live, question).await) });
        }
        if let (Some(only), true) = (only, answers.is_empty()) {
            return Err(ApiError::NotFound(format!("no running proxy has the id or address {only:?}")));
        }
        let mut list = ClientList::default();
        while let Some((proxy, answer)) = answers.next().await {
            match answer {
                Ok(ClientsAnswer { matched, lines, .. }) => {
                    list.matched = list.matched.saturating_add(matched);
                    list.clients.extend(lines.iter().take(limit).map(|(id, line)| listed(proxy, *id, line)));
                    list.clients.sort_by_key(|client| client.id);
                    list.clients.truncate(limit);
                }
                Err(cause) => {
                    let (id, address) = (proxy.id.clone(), proxy.address.clone());
                    list.unanswered.push(UnansweredProxy { id, address, cause });
                }
            }
        }
        list.unanswered.sort_by(|one, other| one.address.cmp(&other.address));
        Ok(list)
    }

    async fn answer_of(
        &self,
        proxy: &Proxy,
        is_live: bool,
        question: ClientsQuestion,
    ) -> Result<ClientsAnswer, String> {
        if !is_live {
            return Err("is out of touch with the dashboard, and was not asked".into());
        }
        let doubt = if question.kill { ", and may yet close its clients" } else { "" };
        match timeout(ANSWER_TIMEOUT, self.proxies.questions.ask(&proxy.id, question)).await {
            Ok(Some(answer)) => Ok(answer),
            Ok(None) => {
                Err("runs a release that cannot be asked: use CLIENT LIST or CLIENT KILL on its port".into())
            }
            Err(_) => Err(format!("has not answered within {} s{doubt}", ANSWER_TIMEOUT.as_secs())),
        }
    }
}

fn listed(proxy: &Proxy, id: u64, line: &str) -> ListedClient {
    let fields = line.trim_end_matches('\n').split(' ').filter_map(|field| field.split_once('='));
    let fields = fields.map(|(name, value)| (name.to_owned(), value.to_owned())).collect();
    ListedClient { id, proxy: proxy.address.clone(), fields }
}

/// The conditions that were given, for the event.
fn describe(filter: &ClientFilter, proxy: Option<&str>) -> String {
    let (given, unset) = (serde_json::json!(filter), serde_json::json!(ClientFilter::default()));
    let fields = given.as_object().into_iter().flatten().filter(|(name, value)| unset[name] != **value);
    let mut conditions = Vec::from_iter(fields.map(|(name, value)| format!("{name} {value}")));
    conditions.extend(proxy.map(|proxy| format!("proxy {proxy:?}")));
    if conditions.is_empty() {
        "all were chosen".into()
    } else {
        format!("chosen by {}", conditions.join(", "))
    }
}
