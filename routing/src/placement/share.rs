//! A key's fixed position between 0 and 1, for routes that act on a share of the keys.

use cacheway_protocol::Protocol;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::KeyRule;

/// Positions are part of key placement: they must never change between releases.
pub(crate) struct Positions {
    rule: KeyRule,
    seed: u64,
}

impl Positions {
    /// Each `purpose` has its own positions, unrelated to those of any pool. Redis keys with the
    /// same hash tag share a position, so that they stay together.
    pub fn new(purpose: &str, protocol: Option<Protocol>) -> Positions {
        let tag = (protocol == Some(Protocol::Redis)).then_some(*b"{}");
        Positions { rule: KeyRule { tag, ..KeyRule::default() }, seed: xxh3_64(purpose.as_bytes()) }
    }

    /// At least 0, and less than 1.
    pub fn of(&self, key: &[u8]) -> f64 {
        let hash = self.rule.with_hashed_bytes(key, |hashed| xxh3_64_with_seed(hashed, self.seed));
        (hash >> 11) as f64 / (1u64 << 53) as f64
    }
}
