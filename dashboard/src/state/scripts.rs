//! The Lua scripts that proxies have seen, kept so that every server can be given them.

use std::collections::HashMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use slotway_coordination::state::State;
use slotway_topology::api::{MAX_SCRIPT_BYTES, Script};
use tokio::sync::{Mutex, watch};

use super::cluster::Cluster;
use crate::error::ApiResult;
use crate::store::{Store, StoreResult, document};

const KEY_PREFIX: &str = "script-";
const MAX_SCRIPTS: usize = 4096;
const MAX_TOTAL_BYTES: usize = 32 * 1024 * 1024;

/// A script as it is stored, under its SHA-1.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub generation: u64,
    /// Higher for scripts that were reported later.
    pub serial: u64,
    #[serde(flatten)]
    pub script: Script,
}

/// The scripts of one generation, by SHA-1.
#[derive(Clone, Debug, Default)]
pub(crate) struct Library {
    pub generation: u64,
    pub last_serial: u64,
    pub entries: HashMap<String, Arc<Entry>>,
}

impl Library {
    fn insert(&mut self, script: Script) {
        let sha1 = sha1_smol::Sha1::from(&script.body).digest().to_string();
        let is_news = self.entries.get(&sha1).is_none_or(|known| script.pinned && !known.script.pinned);
        if is_news && script.body.0.len() <= MAX_SCRIPT_BYTES {
            self.last_serial += 1;
            let entry = Entry { generation: self.generation, serial: self.last_serial, script };
            self.entries.insert(sha1, Arc::new(entry));
        }
    }

    /// Forgets scripts until the limits hold: the oldest first, and pinned ones after all the others.
    fn evict(&mut self, max_scripts: usize, max_total_bytes: usize) {
        let mut ranked: Vec<_> = self.entries.drain().collect();
        ranked.sort_by_key(|(_, entry)| (entry.script.pinned, entry.serial));
        let mut total_bytes = 0;
        let kept = ranked.into_iter().rev().take(max_scripts).take_while(|(_, entry)| {
            total_bytes += entry.script.body.0.len();
            total_bytes <= max_total_bytes
        });
        self.entries.extend(kept);
    }
}

pub(crate) struct Scripts {
    store: Arc<dyn Store>,
    /// Held while the library changes.
    turn: Mutex<()>,
    published: watch::Sender<Arc<Library>>,
}

impl Scripts {
    /// Reads the scripts of `generation`, and deletes those that an interrupted flush left.
    pub(crate) async fn open(store: Arc<dyn Store>, generation: u64) -> StoreResult<Self> {
        let mut library = Library { generation, ..Library::default() };
        for (key, record) in store.read_all(KEY_PREFIX).await? {
            let entry: Entry = document::decode(&record.bytes, &store.place(&key))?;
            if entry.generation == generation {
                library.last_serial = library.last_serial.max(entry.serial);
                library.entries.insert(key[KEY_PREFIX.len()..].to_owned(), Arc::new(entry));
            } else {
                store.delete(&key).await?;
            }
        }
        Ok(Self { store, turn: Mutex::default(), published: watch::Sender::new(Arc::new(library)) })
    }

    pub(crate) fn library(&self) -> Arc<Library> {
        self.published.borrow().clone()
    }

    /// Stores the scripts if they are of the current generation, and returns the state that decided it.
    pub(crate) async fn remember(
        &self,
        cluster: &Cluster,
        generation: u64,
        scripts: Vec<Script>,
    ) -> StoreResult<Arc<State>> {
        let _turn = self.turn.lock().await;
        let state = cluster.state();
        self.follow_generation(state.topology.script_generation).await?;
        if generation == state.topology.script_generation {
            let mut library = Library::clone(&self.library());
            scripts.into_iter().for_each(|script| library.insert(script));
            library.evict(MAX_SCRIPTS, MAX_TOTAL_BYTES);
            self.replace(library).await?;
        }
        Ok(state)
    }

    /// Forgets every script, and returns the epoch. Storing the new generation is what decides it.
    pub(crate) async fn flush(&self, cluster: &Cluster) -> ApiResult<u64> {
        let _turn = self.turn.lock().await;
        let flushed = cluster.update(|state| state.topology.script_generation += 1);
        let topology = &flushed.await?.topology;
        self.follow_generation(topology.script_generation).await?;
        Ok(topology.epoch)
    }

    /// Stores what `after` adds, publishes it, and deletes what it drops.
    async fn replace(&self, after: Library) -> StoreResult<()> {
        let (before, after) = (self.library(), Arc::new(after));
        for (sha1, entry) in after.entries.iter().filter(|(_, entry)| entry.serial > before.last_serial) {
            document::overwrite(&*self.store, &format!("{KEY_PREFIX}{sha1}"), &**entry).await?;
        }
        self.published.send_replace(after.clone());
        for sha1 in before.entries.keys().filter(|sha1| !after.entries.contains_key(*sha1)) {
            self.store.delete(&format!("{KEY_PREFIX}{sha1}")).await?;
        }
        Ok(())
    }

    /// Empties the library if the stored generation has moved on.
    pub(crate) async fn follow_generation(&self, generation: u64) -> StoreResult<()> {
        let Library { generation: current, last_serial, .. } = *self.library();
        if current == generation {
            return Ok(());
        }
        self.replace(Library { generation, last_serial, entries: HashMap::new() }).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn survivors(max_scripts: usize, max_total_bytes: usize) -> String {
        let mut library = Library::default();
        for (body, pinned) in
            [("a", false), ("b", true), ("c", false), ("d", false), ("a", true), ("b", false)]
        {
            library.insert(Script { body: body.into(), pinned });
        }
        library.evict(max_scripts, max_total_bytes);
        let mut bodies: Vec<_> = library.entries.values().map(|entry| entry.script.body.0[0]).collect();
        bodies.sort();
        String::from_utf8(bodies).unwrap()
    }

    #[test]
    fn old_unpinned_scripts_go_first() {
        assert_eq!(survivors(4, 4), "abcd");
        assert_eq!(survivors(3, 4), "abd");
        assert_eq!(survivors(4, 2), "ab");
        assert_eq!(survivors(1, 4), "a");
    }
}
