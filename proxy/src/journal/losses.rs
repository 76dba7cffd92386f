//! Deletes that a backlog has lost, and what makes up for them.
//!
//! | The server | Makes up for | Is still owed |
//! |---|---|---|
//! | Is flushed | An overflow, a quarantine, and a flush that was owed | Deletes of held keys, whose writes may land later |
//! | Was empty at some moment since the loss | An overflow, and a quarantine | Those, and the deletes since that moment |
//! | Has [outlived its values](super::expiry) | A quarantine | What has been recorded since |

use std::collections::{HashSet, VecDeque};
use std::time::Instant;

use super::backlog::Backlog;
use super::format::Record;
use super::keys::StoredKey;
use super::progress::Commit;
use super::state::{Cursor, Flush, KEY_OVERHEAD, State};
use crate::clock;

/// What an overflowed backlog keeps of its latest deletes.
const MAX_RECENT_BYTES: usize = 4 << 20;

/// How many keys are cleared under one lock, and with one sync.
const CLEARED_AT_ONCE: usize = 8192;

#[derive(Default)]
pub struct Loss {
    /// When the last delete that is lost was made, or later.
    last_at: Option<Instant>,
    /// Counts the times that keys were dropped.
    count: u64,
    /// The deletes since then, which only a server that restarts will need.
    recent: VecDeque<(Instant, StoredKey)>,
    recent_bytes: usize,
}

impl Loss {
    pub fn note(&mut self) {
        *self = Loss { last_at: Some(clock::now()), count: self.count + 1, ..Loss::default() };
    }

    /// Takes a delete that isn't recorded, because the server awaits a flush.
    pub fn remember(&mut self, key: &StoredKey) {
        self.recent.push_back((clock::now(), key.clone()));
        self.recent_bytes += key.len() + KEY_OVERHEAD;
        while self.recent_bytes > MAX_RECENT_BYTES
            && let Some((at, key)) = self.recent.pop_front()
        {
            self.recent_bytes -= key.len() + KEY_OVERHEAD;
            self.last_at = Some(at);
        }
    }

    fn take_recent(&mut self) -> VecDeque<(Instant, StoredKey)> {
        self.recent_bytes = 0;
        std::mem::take(&mut self.recent)
    }
}

/// A flush that is on its way.
pub struct Flushing {
    losses: u64,
}

/// What a server was owed just before it was asked whether it is empty.
pub struct Owed {
    sequence: u64,
    /// A late write may bring these back.
    held: HashSet<StoredKey>,
}

impl State {
    /// Drops a backlog's keys. Its server may then hold any old value.
    pub fn overflow(&mut self, name: &str) {
        self.require_flush(name, Flush::Overflowed);
        let ledger = self.ledger(name);
        if ledger.expiry.is_bounded() && ledger.flush == Some(Flush::Overflowed) {
            self.quarantine(name);
            self.end_flush(name);
        }
        let ledger = self.ledger(name);
        ledger.publish();
        ledger.signals.changed.notify_waiters();
    }

    fn require_flush(&mut self, name: &str, reason: Flush) {
        self.log(name, if reason == Flush::Owed { Record::FlushOwed } else { Record::Overflowed });
        let dropped = self.ledger(name).require_flush(reason);
        self.dropped_keys.push(dropped);
    }

    fn end_flush(&mut self, name: &str) {
        let ledger = self.ledger(name);
        if ledger.flush.take().is_some() {
            ledger.loss.take_recent();
            self.owe_held_keys(name);
            self.log(name, Record::Flushed);
        }
    }

    /// A late write can land after whatever has taken the place of its key's delete.
    pub fn owe_held_keys(&mut self, name: &str) {
        let held: Vec<_> = self.ledger(name).holds.keys().cloned().collect();
        for key in &held {
            self.owe_delete(name, key);
        }
    }
}

impl Backlog {
    pub fn owe_flush(&self) -> Commit {
        self.change(|state, name| state.require_flush(name, Flush::Owed))
    }

    /// How often it has dropped keys, for each of which the server loses all its values.
    pub fn losses(&self) -> u64 {
        self.read(|ledger| ledger.loss.count)
    }

    /// Call before a flush is sent.
    pub fn begin_flush(&self) -> Flushing {
        Flushing { losses: self.read(|ledger| ledger.loss.count) }
    }

    /// Call once the server has been emptied. The flush stays owed if keys were dropped for it after it
    /// was sent, since their late writes may have landed behind it.
    pub fn finish_flush(&self, flushing: Flushing) -> Commit {
        self.change(|state, name| {
            if state.ledger(name).loss.count == flushing.losses {
                state.end_flush(name);
                state.end_quarantine(name);
            }
        })
    }

    /// Call if the server had no values at `moment`. Announces nothing, since the replay is its only
    /// caller.
    pub fn was_empty_at(&self, moment: Instant) {
        let name = &*self.name;
        let mut state = self.journal.state();
        state.shorten_lifetime(name, moment);
        let ledger = state.ledger(name);
        if ledger.loss.last_at.is_some_and(|lost_at| lost_at < moment) {
            if ledger.flush == Some(Flush::Overflowed) {
                for (at, key) in ledger.loss.take_recent() {
                    if at >= moment {
                        state.owe_delete(name, &key);
                    }
                }
                state.end_flush(name);
                tracing::info!(server = name, "the server has been empty, and needs no flush");
            }
            state.end_quarantine(name);
        }
        state.ledger(name).publish();
        self.journal.wake_writer(&mut state);
    }

    pub fn owed(&self) -> Owed {
        let mut state = self.journal.state();
        Owed {
            sequence: state.sequence,
            held: state.ledger(&self.name).holds.keys().cloned().collect(),
        }
    }

    /// Clears keys without sending their deletes, since the server has been found empty.
    pub async fn clear(&self, owed: Owed) {
        let mut cursor = Cursor::START;
        while !cursor.is_at_end() {
            let batch = self.begin_replay(&mut cursor, CLEARED_AT_ONCE, |key, pending| {
                pending.sequence <= owed.sequence && !owed.held.contains(key)
            });
            self.finish_replay(&batch).await;
            tokio::task::yield_now().await;
        }
    }
}
