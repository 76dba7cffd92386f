//! Walking over a backend's keys, at a limited rate and in bounded memory.
//!
//! A walk meets every key that the backend has from its start to its end, or else fails. It may meet a
//! key twice, and keys that come or go meanwhile at most by chance.
//!
//! | Keys | Are listed with |
//! |---|---|
//! | Of a Redis, or of each master of a Cluster | `SCAN`, in each database that is in use |
//! | Of a memcached | [Its crawler](crawl) |
//! | Of a memory pool | `SCAN`, or for Memcached the store's own cursor |
//! | That are held, and whose writes may land after the listing | The journal |

mod crawl;
mod pace;
mod scan;

use std::collections::HashSet;

use cacheway_protocol::{Failure, Protocol};

pub use self::pace::Pace;
use crate::backend::shared::{Backend, Node, Topology, ask_on_new_connection};
use crate::journal::{StoredKey, stored_key};

/// How many keys a server is asked for at a time.
const PAGE: usize = 1000;

pub struct Walk<'a> {
    pub backend: &'a Backend,
    /// `None` for every database.
    pub database: Option<u16>,
    /// Other keys are passed over.
    pub prefix: &'a [u8],
    pub pace: &'a Pace,
}

/// Takes a batch of keys, and returns for how many of them it sent a request. An error ends the walk
/// over that server.
pub trait Visit: AsyncFnMut(Vec<StoredKey>) -> Result<usize, String> {}

impl<T: AsyncFnMut(Vec<StoredKey>) -> Result<usize, String>> Visit for T {}

impl Walk<'_> {
    /// Does what it can, and then fails if any key may have been left out.
    pub async fn run(&self, mut visit: impl Visit) -> Result<(), String> {
        let backend = self.backend;
        let mut trouble = Vec::new();
        trouble.extend(backend.confirm_masters(ask_on_new_connection).await.err().map(text_of));
        let topology = backend.topology();
        if !topology.is_complete() {
            trouble.push(format!("{} is not fully discovered", backend.location()));
        }
        let held = self.held_keys();
        trouble.extend(self.hand_on(held.iter().cloned(), &mut visit).await.err());
        for node in topology.masters() {
            trouble.extend(self.list(&node, &mut visit).await.err());
        }
        let held = HashSet::<_>::from_iter(held);
        let newly_held = self.held_keys().into_iter().filter(|key| !held.contains(key));
        trouble.extend(self.hand_on(newly_held, &mut visit).await.err());
        if trouble.is_empty() {
            trouble.extend(self.check_slots(&topology).await.err());
        }
        trouble.dedup();
        if trouble.is_empty() { Ok(()) } else { Err(trouble.join("; ")) }
    }

    async fn list(&self, node: &Node, visit: &mut impl Visit) -> Result<(), String> {
        match (node.pool().protocol(), &node.context.memory) {
            (Protocol::Redis, _) => self.scan(node, visit).await,
            (Protocol::Memcached, None) => self.crawl(node, visit).await,
            (Protocol::Memcached, Some(memory)) => {
                let mut cursor = 0;
                loop {
                    let (next, names) = memory.page_of_keys(cursor, PAGE, self.prefix);
                    self.hand_on(names.iter().map(|name| stored_key(0, name)), visit).await?;
                    if next == 0 {
                        return Ok(());
                    }
                    cursor = next;
                    tokio::task::yield_now().await;
                }
            }
        }
    }

    fn held_keys(&self) -> Vec<StoredKey> {
        let mut held = self.backend.backlog.held_keys(self.backend.pool().protocol());
        held.retain(|key| {
            self.database.is_none_or(|database| database == key.database())
                && key.name().starts_with(self.prefix)
        });
        held.iter().map(|key| stored_key(key.database(), key.name())).collect()
    }

    /// A slot that has moved may have gone from a master that wasn't yet listed to one that was.
    async fn check_slots(&self, before: &Topology) -> Result<(), String> {
        self.backend.confirm_masters(ask_on_new_connection).await.map_err(text_of)?;
        match before {
            Topology::Cluster(before) if !before.has_same_masters(&self.backend.slot_map()) => {
                Err(format!("{} moved slots while its keys were listed", self.backend.location()))
            }
            _ => Ok(()),
        }
    }

    async fn hand_on(
        &self,
        mut keys: impl Iterator<Item = StoredKey>,
        visit: &mut impl Visit,
    ) -> Result<(), String> {
        loop {
            let batch: Vec<_> = keys.by_ref().take(self.pace.batch_size()).collect();
            if batch.is_empty() {
                return Ok(());
            }
            self.pace.run(batch.len(), visit(batch)).await?;
        }
    }
}

/// Fails unless every master takes requests.
pub fn check_serving(backend: &Backend) -> Result<(), String> {
    match backend.all_masters().map_err(text_of)?.iter().find(|node| !node.is_up()) {
        Some(node) => Err(node.not_up().text()),
        None => Ok(()),
    }
}

fn text_of(failure: Failure) -> String {
    failure.text()
}
