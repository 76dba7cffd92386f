//! The leases that this proxy's clients hold. A holder is known by its connection.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use cacheway_protocol::Key;
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// Past this many, the oldest are forgotten, and their holders' writes count as anybody's.
const MAX_LEASES: usize = 100_000;

/// A client, and the hash of a key.
type Holder = (u64, u64);

#[derive(Clone, Copy)]
pub(super) struct Grant {
    pub token: u64,
    pub at: Instant,
}

#[derive(Default)]
pub(super) struct Holders(Mutex<State>);

#[derive(Default)]
struct State {
    grants: BTreeMap<Holder, Grant>,
    oldest_first: VecDeque<(Holder, Instant)>,
}

fn holder(client: u64, key: &Key) -> Holder {
    (client, xxh3_64_with_seed(key.name(), key.database().into()))
}

impl Holders {
    pub fn add(&self, client: u64, key: &Key, grant: Grant, ttl: Duration) {
        let mut state = self.state(grant.at, ttl);
        state.grants.insert(holder(client, key), grant);
        state.oldest_first.push_back((holder(client, key), grant.at));
    }

    pub fn take(&self, client: u64, key: &Key, now: Instant, ttl: Duration) -> Option<Grant> {
        self.state(now, ttl).grants.remove(&holder(client, key))
    }

    /// Whether the client holds the lease of `key`, or was given any lease after `since`.
    pub fn is_refilling(
        &self,
        client: u64,
        key: &Key,
        since: Instant,
        now: Instant,
        ttl: Duration,
    ) -> bool {
        let state = self.state(now, ttl);
        let mut own = state.grants.range((client, 0)..=(client, u64::MAX)).take(64);
        state.grants.contains_key(&holder(client, key)) || own.any(|(_, grant)| grant.at >= since)
    }

    /// Without the leases that have run out.
    fn state(&self, now: Instant, ttl: Duration) -> MutexGuard<'_, State> {
        let mut state = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        while let Some(&(holder, at)) = state.oldest_first.front()
            && (at + ttl <= now || state.oldest_first.len() >= MAX_LEASES)
        {
            state.oldest_first.pop_front();
            if state.grants.get(&holder).is_some_and(|grant| grant.at == at) {
                state.grants.remove(&holder);
            }
        }
        state
    }
}
