//! One server's backlog: the keys that must be deleted there, or the flush that it is owed.
//!
//! | A key is | Its requests | It leaves when | And is then |
//! |---|---|---|---|
//! | Clean | Pass | A delete is not confirmed | Waiting |
//! | Waiting | Reads miss, and writes wait | The replay takes it, which it does only if the key isn't held | Replaying |
//! | | | The only delete that was journaled is confirmed late | Clean |
//! | Replaying | The same | The server confirms the delete | Settling |
//! | Settling | The same | Its `Done` record is on disk | Clean |
//!
//! A new delete makes the key Waiting from any state, with a new sequence number, so that the answer
//! to an earlier replay doesn't clear it. While a flush is owed, no request passes, and the flush
//! takes the place of every delete but those of held keys.

use std::sync::atomic::Ordering;
use std::sync::{Arc, MutexGuard};
use std::time::{Duration, Instant};

use tokio::sync::futures::Notified;

use super::format::Record;
use super::state::{Flush, Ledger, Signals, Stage, State};
use super::{Commit, Journal, StoredKey, StoredKeys};

/// Past this many bytes, records don't wait for a stream's timer, which may be hours away.
const MAX_LAZY: usize = 1 << 20;

#[derive(Clone)]
pub struct Backlog {
    pub(super) journal: Arc<Journal>,
    pub(super) name: Arc<str>,
    pub(super) signals: Arc<Signals>,
}

/// What stands in a request's way. Later variants outrank earlier ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Obstacle {
    /// An earlier write may still land, so a newer one must wait.
    Held,
    /// The server's copy is out of date.
    Pending,
    NeedsFlush,
}

/// A pending key whose delete is on its way.
pub struct Replaying {
    pub key: StoredKey,
    pub since: Instant,
    /// The record that the delete answers.
    sequence: u64,
}

/// A flush that is on its way.
pub struct Flushing {
    discards: u64,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Summary {
    pub pending: usize,
    pub held: usize,
    pub flush: Option<Flush>,
}

impl Summary {
    pub(super) fn of(ledger: &Ledger) -> Summary {
        Summary { pending: ledger.pending.len(), held: ledger.holds.len(), flush: ledger.flush }
    }
}

impl Backlog {
    /// False on the healthy path, which then needs nothing else from here.
    #[inline]
    pub fn is_busy(&self) -> bool {
        self.signals.is_busy.load(Ordering::SeqCst)
    }

    pub fn obstacle(&self, keys: &StoredKeys) -> Option<Obstacle> {
        self.read(|ledger| {
            if ledger.flush.is_some() {
                Some(Obstacle::NeedsFlush)
            } else if keys.iter().any(|key| ledger.pending.contains_key(key)) {
                Some(Obstacle::Pending)
            } else {
                keys.iter().any(|key| ledger.holds.contains_key(key)).then_some(Obstacle::Held)
            }
        })
    }

    pub fn summary(&self) -> Summary {
        self.read(Summary::of)
    }

    /// Completes when there may be something new to do.
    pub fn changed(&self) -> Notified<'_> {
        self.signals.changed.notified()
    }

    pub fn announce(&self) {
        self.signals.changed.notify_waiters();
    }

    pub async fn replay_turn(&self) -> impl Drop + use<'_> {
        self.signals.replay_turn.lock().await
    }

    /// Makes `keys` pending at once. Nobody may be told so until the commit is on disk.
    pub fn add(&self, keys: &StoredKeys) -> Commit {
        self.journal.commit(&self.insert(keys))
    }

    /// Like [`Self::add`], but the keys may wait for the next commit or timer to reach the disk.
    pub fn add_lazily(&self, keys: &StoredKeys) {
        let state = self.insert(keys);
        if state.unwritten.len() >= MAX_LAZY {
            self.journal.commit(&state);
        }
    }

    fn insert(&self, keys: &StoredKeys) -> MutexGuard<'_, State> {
        let mut state = self.journal.state();
        // No write reaches a server that awaits its flush, so the flush covers these keys.
        if state.ledger(&self.name).flush.is_none() {
            for key in keys.iter() {
                state.owe_delete(&self.name, key);
            }
        }
        state.ledger(&self.name).publish();
        state.enforce_limit();
        self.announce();
        state
    }

    /// How long the oldest key has been pending. This looks at every key.
    pub fn oldest(&self) -> Option<Duration> {
        self.read(|ledger| ledger.pending.values().map(|pending| pending.since).min())
            .map(|since| crate::clock::now() - since)
    }

    pub fn pending_keys(&self) -> Vec<StoredKey> {
        self.read(|ledger| ledger.pending.keys().cloned().collect())
    }

    /// Of `keys`, those whose delete may be sent now.
    pub fn begin_replay(&self, keys: &[StoredKey]) -> Vec<Replaying> {
        let mut state = self.journal.state();
        let Ledger { pending, holds, .. } = state.ledger(&self.name);
        let begin = |key: &StoredKey| {
            let pending = pending.get_mut(key)?;
            pending.stage = Stage::Replaying;
            Some(Replaying { key: key.clone(), since: pending.since, sequence: pending.sequence })
        };
        keys.iter().filter(|key| !holds.contains_key(*key)).filter_map(begin).collect()
    }

    /// Clears keys whose delete a server has confirmed, unless they have become pending again.
    pub async fn finish_replay(&self, confirmed: &[Replaying]) {
        self.for_current(confirmed, |state, key| {
            state.log(&self.name, Record::Done(key));
            state.ledger(&self.name).pending[key].stage = Stage::Settling;
        });
        // New writes wait for the disk, or a crash would have the next replay remove them. A disk
        // that fails is reported by the writer, and can then cost a miss but never an old value.
        let commit = self.journal.commit(&self.journal.state());
        let _ = commit.on_disk().await;
        self.for_current(confirmed, |state, key| state.ledger(&self.name).remove(key));
    }

    /// Like [`Self::finish_replay`], for a stream, whose deletes may well be sent twice.
    pub fn forget(&self, delivered: &[Replaying]) {
        self.for_current(delivered, |state, key| {
            state.log(&self.name, Record::Done(key));
            state.ledger(&self.name).remove(key);
        });
    }

    fn for_current(&self, entries: &[Replaying], change: impl Fn(&mut State, &StoredKey)) {
        let state = &mut *self.journal.state();
        for Replaying { key, sequence, .. } in entries {
            let pending = state.ledger(&self.name).pending.get(key);
            if pending.is_some_and(|pending| pending.sequence == *sequence) {
                change(state, key);
            }
        }
        state.ledger(&self.name).publish();
    }

    pub fn owe_flush(&self) -> Commit {
        self.change(|state, name| {
            state.log(name, Record::FlushOwed);
            state.ledger(name).require_flush(Flush::Owed);
        })
    }

    /// Call before a flush is sent.
    pub fn begin_flush(&self) -> Flushing {
        Flushing { discards: self.read(|ledger| ledger.discards) }
    }

    /// Call once the server has been emptied. The flush stays owed if keys were dropped for it after it
    /// was sent, since their late writes may have landed behind it.
    pub fn finish_flush(&self, flushing: Flushing) -> Commit {
        self.change(|state, name| {
            let ledger = state.ledger(name);
            if ledger.discards == flushing.discards && ledger.flush.take().is_some() {
                // A late write can land after the flush, which has taken the place of its key's delete.
                let held: Vec<_> = state.ledger(name).holds.keys().cloned().collect();
                for key in &held {
                    state.owe_delete(name, key);
                }
                state.log(name, Record::Flushed);
            }
        })
    }

    pub(super) fn read<T>(&self, look: impl FnOnce(&Ledger) -> T) -> T {
        look(self.journal.state().ledger(&self.name))
    }

    pub(super) fn change(&self, change: impl FnOnce(&mut State, &str)) -> Commit {
        let mut state = self.journal.state();
        change(&mut state, &self.name);
        state.ledger(&self.name).publish();
        self.announce();
        self.journal.commit(&state)
    }
}
