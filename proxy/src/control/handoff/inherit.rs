//! Passing what servers are owed on to their keys' next owners.

use std::sync::Arc;

use cacheway_routing::handoff::History;
use indexmap::IndexMap;

use crate::journal::{Journal, key_of};

/// The records are on disk with whatever is committed next.
pub async fn pass_backlogs_on(history: &History, journal: &Arc<Journal>) {
    for heirs in history.heirs() {
        for batch in journal.backlog(heirs.server()).pending_keys() {
            let mut inherited = IndexMap::<_, Vec<_>>::new();
            for (server, key) in
                batch.iter().flat_map(|key| heirs.of(&key_of(heirs.protocol(), key)))
            {
                inherited.entry(server).or_default().push(key);
            }
            for (server, keys) in inherited {
                journal.backlog(server).add(&keys.into_iter().collect());
            }
            tokio::task::yield_now().await;
        }
    }
}
