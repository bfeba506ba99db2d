//! Tells a client that what it, or another client, has cached is stale.

use std::rc::Rc;

use slotway_protocol::{Protocol, encode};
use slotway_topology::Blob;

use super::{Client, Clients};
use crate::base::fault::build;
use crate::process::Mailboxes;

/// The keys of one invalidation, or `None` for everything.
pub type Stale = Option<Vec<Blob>>;

/// `is_redirected` says that another client did the caching.
pub fn invalidate(client: &Rc<Client>, keys: Option<&[impl AsRef<[u8]>]>, is_redirected: bool) {
    let (protocol, is_subscriber) = {
        let profile = client.profile.borrow();
        (profile.protocol, profile.is_subscriber())
    };
    let heading: &[&str] = match protocol {
        Protocol::Resp3 => &["invalidate"],
        Protocol::Resp2 if is_subscriber && is_redirected => &["message", "__redis__:invalidate"],
        Protocol::Resp2 => return,
    };
    client.push(&build(|out| {
        encode::push(out, protocol, heading.len() + 1);
        heading.iter().for_each(|word| encode::bulk(out, word));
        match keys {
            Some(keys) => encode::command(out, keys),
            None => encode::null(out, protocol),
        }
    }));
}

/// Gives redirected invalidations to a client of this proxy, and returns whether there is one with that id.
pub async fn invalidate_client(threads: &Mailboxes<Clients>, id: u64, stale: Vec<Stale>) -> bool {
    let found = threads.ask_all(move |clients| {
        let client = clients.get(id).filter(|client| !client.is_closed());
        client
            .map(|client| stale.iter().for_each(|keys| invalidate(&client, keys.as_deref(), true)))
            .is_some()
    });
    found.await.contains(&true)
}
