//! What a hand-off asks of a backlog.

use std::time::Instant;

use super::state::Cursor;
use super::{Backlog, Commit, StoredKey};

/// How many keys are listed under one lock.
const LISTED_AT_ONCE: usize = 4096;

impl Backlog {
    /// Every key that stays pending throughout, a batch at a time.
    pub fn pending_keys(&self) -> impl Iterator<Item = Vec<StoredKey>> {
        let mut cursor = Cursor::START;
        std::iter::from_fn(move || {
            let batch: Vec<_> = self.read(|ledger| {
                let next = || Some(ledger.pending.get_index(cursor.next(ledger)?)?.0.clone());
                std::iter::from_fn(next).take(LISTED_AT_ONCE).collect()
            });
            (!batch.is_empty()).then_some(batch)
        })
    }

    /// Says that the server is owed deletes of keys that can't be named, as after an overflow.
    pub fn lose_track(&self) -> Commit {
        self.change(|state, name| state.overflow(name))
    }

    /// The server has no value from before this, if its values are known to expire.
    pub fn oldest_value(&self) -> Option<Instant> {
        self.read(|ledger| ledger.expiry.oldest_value())
    }
}
