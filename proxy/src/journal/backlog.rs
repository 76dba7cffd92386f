//! One server's backlog: the keys that must be deleted there, or the flush that it is owed.
//!
//! | A key is | Its requests | It leaves when | And is then |
//! |---|---|---|---|
//! | Clean | Pass | A delete is not confirmed | Waiting |
//! | Waiting | Reads miss, and writes wait | The replay takes it, which it does only if the key isn't held | Replaying |
//! | | | The only delete that was journaled is confirmed late | Clean |
//! | Replaying | The same | The server confirms the delete, at the first try or a [later one](super::pacing) | Settling |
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
use super::state::{Cursor, Flush, Ledger, Pending, Signals, Stage, State};
use super::{Commit, Journal, StoredKey, StoredKeys};
use crate::sync::lock;

/// Past this many bytes, records don't wait for a stream's timer, which may be hours away.
const MAX_LAZY: usize = 1 << 20;

/// The most keys that are looked at under one lock.
const MAX_SEARCH: usize = 8192;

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
    /// Any of the server's values may be out of date.
    Quarantine,
    /// The server's copy is out of date.
    Pending,
    NeedsFlush,
}

/// What a request does with its keys' present values.
#[derive(Clone, Copy, PartialEq)]
pub enum Access {
    Uses,
    Discards,
}

/// A pending key whose delete is on its way.
pub struct Replaying {
    pub key: StoredKey,
    pub since: Instant,
    /// The record that the delete answers.
    sequence: u64,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Summary {
    pub pending: usize,
    pub held: usize,
    pub flush: Option<Flush>,
    /// The time that is left of it.
    pub quarantine: Option<Duration>,
    pub is_drained: bool,
}

impl Summary {
    pub(super) fn of(ledger: &Ledger) -> Summary {
        Summary {
            pending: ledger.pending.len(),
            held: ledger.holds.len(),
            flush: ledger.flush,
            quarantine: ledger.expiry.quarantine_left(),
            is_drained: ledger.signals.drain.is_on(),
        }
    }

    /// Whether the server may hold old values that no delete is recorded for.
    pub fn has_lost_deletes(&self) -> bool {
        self.flush.is_some() || self.quarantine.is_some()
    }

    pub fn is_empty(&self) -> bool {
        self.pending + self.held == 0 && !self.has_lost_deletes()
    }
}

impl Backlog {
    /// False on the healthy path, which then needs nothing else from here.
    #[inline]
    pub fn is_busy(&self) -> bool {
        self.signals.is_busy.load(Ordering::SeqCst)
    }

    pub fn obstacle(&self, keys: &StoredKeys, access: Access) -> Option<Obstacle> {
        self.read(|ledger| {
            if ledger.flush.is_some() {
                Some(Obstacle::NeedsFlush)
            } else if keys.iter().any(|key| ledger.pending.contains_key(key)) {
                Some(Obstacle::Pending)
            } else if access == Access::Uses && ledger.expiry.quarantine_until.is_some() {
                Some(Obstacle::Quarantine)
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
        let mut state = self.insert(keys);
        let on_disk = lock(&self.journal.progress).on_disk;
        // A journal that is closed shows no crash.
        let is_covered =
            !state.is_closing && state.ledger(&self.name).expiry.covers_a_crash(on_disk);
        Commit { is_needed: !is_covered, ..self.journal.commit(&mut state) }
    }

    /// Like [`Self::add`], but the keys may wait for the next commit or timer to reach the disk.
    pub fn add_lazily(&self, keys: &StoredKeys) {
        let mut state = self.insert(keys);
        if state.unwritten.len() >= MAX_LAZY {
            self.journal.wake_writer(&mut state);
        }
    }

    fn insert(&self, keys: &StoredKeys) -> MutexGuard<'_, State> {
        let mut state = self.journal.state();
        for key in keys.iter() {
            // No write reaches a server that awaits its flush, so the flush covers the key.
            match state.ledger(&self.name).flush {
                Some(Flush::Owed) => {}
                Some(Flush::Overflowed) => state.ledger(&self.name).loss.remember(key),
                None => state.owe_delete(&self.name, key),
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

    /// From when finding the server empty would let it do without the disk, or with a shorter quarantine.
    pub fn may_shorten_lifetime_from(&self) -> Option<Instant> {
        self.read(|ledger| ledger.expiry.may_shorten_from())
    }

    /// The next keys, up to `count`, that are wanted and whose delete may be sent now.
    pub(super) fn begin_replay(
        &self,
        cursor: &mut Cursor,
        count: usize,
        mut is_wanted: impl FnMut(&StoredKey, &Pending) -> bool,
    ) -> Vec<Replaying> {
        let mut state = self.journal.state();
        let ledger = state.ledger(&self.name);
        let mut batch = Vec::new();
        for _ in 0..MAX_SEARCH {
            let next = cursor.next(ledger).and_then(|index| ledger.pending.get_index_mut(index));
            let Some((key, pending)) = next else { break };
            if is_wanted(key, pending) && !ledger.holds.contains_key(key) {
                pending.stage = Stage::Replaying;
                let Pending { since, sequence, .. } = *pending;
                batch.push(Replaying { key: key.clone(), since, sequence });
            }
            if batch.len() == count {
                break;
            }
        }
        batch.reverse();
        batch
    }

    /// Clears keys whose delete a server has confirmed, unless they have become pending again.
    pub async fn finish_replay(&self, confirmed: &[Replaying]) {
        if confirmed.is_empty() {
            return;
        }
        self.for_current(confirmed, |state, key| {
            state.log(&self.name, Record::Done(key));
            state.ledger(&self.name).pending[key].stage = Stage::Settling;
        });
        // New writes wait for the disk, or a crash would have the next replay remove them. A disk
        // that fails is reported by the writer, and can then cost a miss but never an old value.
        let commit = self.journal.commit(&mut self.journal.state());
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

    pub(super) fn read<T>(&self, look: impl FnOnce(&Ledger) -> T) -> T {
        look(self.journal.state().ledger(&self.name))
    }

    pub(super) fn change(&self, change: impl FnOnce(&mut State, &str)) -> Commit {
        let mut state = self.journal.state();
        change(&mut state, &self.name);
        state.ledger(&self.name).publish();
        self.announce();
        self.journal.commit(&mut state)
    }
}
