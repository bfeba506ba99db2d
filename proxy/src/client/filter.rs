//! Lists, closes or unblocks clients of this proxy, on whichever thread they are.

use slotway_topology::api::{ClientFilter, ClientType};

use super::{Client, Clients, Unblock, describe};
use crate::process::Mailboxes;

pub fn matches(client: &Client, filter: &ClientFilter) -> bool {
    let profile = client.profile.borrow();
    let own_type = if profile.is_subscriber() { ClientType::Pubsub } else { ClientType::Normal };
    !client.is_closed()
        && filter.except != Some(client.id)
        && filter.ids.as_ref().is_none_or(|ids| ids.contains(&client.id))
        && filter.client_type.is_none_or(|wanted| wanted == own_type)
        && filter.address.as_ref().is_none_or(|address| client.peer.to_string() == *address)
        && filter.local_address.as_ref().is_none_or(|address| client.local.to_string() == *address)
        && filter.user.as_ref().is_none_or(|name| client.login.account().user.name == name.0)
        && filter.name.as_ref().is_none_or(|name| profile.name == *name)
        && client.thread.now_seconds() - client.created_at >= filter.min_age_seconds
}

/// Each one's id and its line in CLIENT LIST, in order of id.
pub async fn list_clients(threads: &Mailboxes<Clients>, filter: ClientFilter) -> Vec<(u64, String)> {
    let lines = threads.ask_all(move |clients| {
        let matching = clients.all().into_iter().filter(|client| matches(client, &filter));
        matching.map(|client| (client.id, describe(&client))).collect::<Vec<_>>()
    });
    let mut lines: Vec<_> = lines.await.into_iter().flatten().collect();
    lines.sort_unstable();
    lines
}

/// Returns how many were closed.
pub async fn kill_clients(threads: &Mailboxes<Clients>, filter: ClientFilter) -> usize {
    let killed = threads.ask_all(move |clients| {
        clients
            .all()
            .iter()
            .filter(|client| matches(client, &filter))
            .inspect(|client| client.close())
            .count()
    });
    killed.await.into_iter().sum()
}

/// Returns whether the client was blocked, if this proxy has it.
pub async fn unblock_client(threads: &Mailboxes<Clients>, id: u64, with_error: bool) -> Option<bool> {
    let how = if with_error { Unblock::Error } else { Unblock::Timeout };
    threads.ask_all(move |clients| Some(clients.get(id)?.unblock(how))).await.into_iter().flatten().next()
}
