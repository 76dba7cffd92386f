//! What the journal says now: the sum of its records, and what is kept only in memory.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use indexmap::{IndexMap, IndexSet};
use tokio::sync::Notify;

use super::StoredKey;
use super::drains::Drain;
use super::expiry::Expiry;
use super::format::{self, Record};
use super::losses::Loss;
use crate::clock::{self, unix_time};

/// What a pending key is taken to cost besides its own bytes.
pub const KEY_OVERHEAD: usize = 100;

/// A clock that was set back must not hold a key for ever.
const MAX_LOADED_HOLD: Duration = Duration::from_secs(3600);

/// Records pile up this far only behind a disk that hangs.
pub const MAX_UNWRITTEN: usize = 64 << 20;

#[derive(Default)]
pub struct State {
    pub ledgers: IndexMap<String, Ledger>,
    pub notes: IndexMap<String, Arc<[u8]>>,
    /// Records that the writer hasn't taken yet.
    pub unwritten: Vec<u8>,
    /// Whether some were dropped, so that only a snapshot can bring the file up to date.
    pub has_gap: bool,
    /// Counts records, and so tells a key's latest one from its earlier ones.
    pub sequence: u64,
    /// The last of them that the writer has been asked for.
    pub committed: u64,
    pub holds_made: u64,
    pub max_bytes: usize,
    /// The backlogs that the config's routes lead to.
    pub live: IndexSet<String>,
    pub drained_by_config: IndexSet<String>,
    /// Counts the configs since the start.
    pub configs: u64,
    pub is_closing: bool,
    /// Whether the file had lost records when it was loaded.
    pub was_damaged: bool,
    /// The writer frees these, since that takes too long for a worker.
    pub dropped_keys: Vec<IndexMap<StoredKey, Pending>>,
}

/// One server's part of the state.
#[derive(Default)]
pub struct Ledger {
    pub signals: Arc<Signals>,
    pub pending: IndexMap<StoredKey, Pending>,
    pub bytes: usize,
    pub holds: IndexMap<StoredKey, Vec<Hold>>,
    pub flush: Option<Flush>,
    pub loss: Loss,
    pub expiry: Expiry,
    /// The last of the [`State::configs`] that had a use for it.
    pub last_config: u64,
}

/// What can be read and waited for without the lock.
#[derive(Default)]
pub struct Signals {
    /// Whether the ledger has anything in it.
    pub is_busy: AtomicBool,
    pub changed: Notify,
    /// Pools that log in differently can share a server, and must not replay it at once.
    pub replay_turn: tokio::sync::Mutex<()>,
    pub drain: Arc<Drain>,
}

#[derive(Clone, Copy)]
pub struct Pending {
    pub sequence: u64,
    /// When it first became pending, or was loaded.
    pub since: Instant,
    pub stage: Stage,
    /// Whether it stands for earlier deletes too.
    pub is_repeated: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Stage {
    Waiting,
    /// Its delete has been sent, so nothing else may clear it.
    Replaying,
    /// Its `Done` record is on its way to the disk.
    Settling,
}

pub struct Hold {
    pub sequence: u64,
    pub until: Instant,
    pub is_durable: bool,
}

/// Why a server must be flushed before it serves again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Flush {
    Overflowed,
    /// A client asked for it, so no further permission is needed.
    Owed,
}

/// A place in a walk over a ledger's pending keys, which may change between its steps.
///
/// It goes from the last to the first. A removal moves only the last key, to an earlier place, so the
/// walk meets every key that stays pending throughout.
#[derive(Clone, Copy)]
pub struct Cursor(usize);

impl Cursor {
    pub const START: Cursor = Cursor(usize::MAX);

    pub fn next(&mut self, ledger: &Ledger) -> Option<usize> {
        self.0 = self.0.min(ledger.pending.len());
        self.0 = self.0.checked_sub(1)?;
        Some(self.0)
    }

    pub fn is_at_end(self) -> bool {
        self.0 == 0
    }
}

impl Ledger {
    pub fn insert(&mut self, key: &[u8], sequence: u64) {
        let waiting = self.pending.get(key).filter(|pending| pending.stage == Stage::Waiting);
        let since = waiting.map_or_else(clock::now, |pending| pending.since);
        let is_repeated = self.pending.contains_key(key);
        let pending = Pending { sequence, since, stage: Stage::Waiting, is_repeated };
        if self.pending.insert(key.into(), pending).is_none() {
            self.bytes += key.len() + KEY_OVERHEAD;
        }
    }

    pub fn remove(&mut self, key: &[u8]) {
        if self.pending.swap_remove(key).is_some() {
            self.bytes -= key.len() + KEY_OVERHEAD;
        }
    }

    /// A flush makes every pending delete needless. Returns them.
    pub fn require_flush(&mut self, reason: Flush) -> IndexMap<StoredKey, Pending> {
        if !self.pending.is_empty() || reason == Flush::Overflowed {
            self.loss.note();
        }
        self.bytes = 0;
        self.flush = self.flush.max(Some(reason));
        std::mem::take(&mut self.pending)
    }

    pub fn is_empty(&self) -> bool {
        self.pending.is_empty()
            && self.holds.is_empty()
            && self.flush.is_none()
            && self.expiry.quarantine_until.is_none()
    }

    /// Must follow every change, before the lock is let go.
    pub fn publish(&mut self) {
        self.signals.is_busy.store(!self.is_empty(), Ordering::SeqCst);
        if self.pending.len() <= self.pending.capacity() / 8 {
            self.pending.shrink_to_fit();
        }
        if self.holds.is_empty() {
            self.holds.shrink_to_fit();
        }
    }
}

impl State {
    pub fn ledger(&mut self, name: &str) -> &mut Ledger {
        let index = self
            .ledgers
            .get_index_of(name)
            .unwrap_or_else(|| self.ledgers.insert_full(name.to_owned(), Ledger::default()).0);
        &mut self.ledgers[index]
    }

    pub fn has_no_work(&self) -> bool {
        self.unwritten.is_empty() && !self.is_closing
    }

    /// Queues a record for the disk, and returns its sequence number.
    pub fn log(&mut self, name: &str, record: Record) -> u64 {
        if self.unwritten.len() >= MAX_UNWRITTEN {
            self.unwritten = Vec::new();
            self.has_gap = true;
        }
        format::append(&mut self.unwritten, name, record);
        self.sequence += 1;
        self.sequence
    }

    pub fn owe_delete(&mut self, name: &str, key: &[u8]) {
        let sequence = self.log(name, Record::Pending(key));
        self.ledger(name).insert(key, sequence);
    }

    pub fn bytes(&self) -> usize {
        self.ledgers.values().map(|ledger| ledger.bytes).sum()
    }

    /// No less than the size of a snapshot, unless very long keys are held.
    pub fn file_size_bound(&self) -> usize {
        let of_ledger = |(name, ledger): (&String, &Ledger)| {
            ledger.bytes
                + 3 * (name.len() + 32)
                + ledger.pending.len() * name.len()
                + ledger.holds.len() * (name.len() + 300)
        };
        let notes = self.notes.iter().map(|(name, note)| name.len() + note.len() + 32);
        self.ledgers.iter().map(of_ledger).chain(notes).sum()
    }

    /// Brings the state within its limit, at the cost of departed backlogs, and then of the largest.
    pub fn enforce_limit(&mut self) {
        while self.bytes() > self.max_bytes {
            // A quarantine keeps the held keys, so dropping those again would gain nothing.
            let droppable = self.ledgers.iter().filter(|(_, ledger)| {
                let kept = if ledger.expiry.is_bounded() { ledger.holds.len() } else { 0 };
                ledger.pending.len() > kept
            });
            let largest =
                droppable.max_by_key(|(name, ledger)| (!self.live.contains(*name), ledger.bytes));
            let Some(name) = largest.map(|(name, _)| name.clone()) else { return };
            if !self.live.contains(&name) {
                tracing::warn!(
                    server = name,
                    "a departed server's backlog has made room within journal.max_size; the server needs a flush if it returns"
                );
            } else if self.ledger(&name).expiry.is_bounded() {
                tracing::warn!(
                    server = name,
                    "the backlog outgrew journal.max_size; the server is in quarantine until its values have expired"
                );
            } else {
                tracing::error!(
                    server = name,
                    "the backlog outgrew journal.max_size; the server stays out until it is flushed"
                );
            }
            self.overflow(&name);
        }
    }

    /// Takes in a record that was read from the file.
    pub fn restore(&mut self, name: &str, record: Record) {
        let ledger = match record {
            Record::Note([]) => return drop(self.notes.shift_remove(name)),
            Record::Note(content) => return drop(self.notes.insert(name.into(), content.into())),
            _ => self.ledger(name),
        };
        match record {
            Record::Pending(key) => ledger.insert(key, 0),
            Record::Done(key) => ledger.remove(key),
            Record::Held(key, until) => {
                let left = Duration::from_millis(until).saturating_sub(unix_time());
                let until = clock::now() + left.min(MAX_LOADED_HOLD);
                let hold = Hold { sequence: 0, until, is_durable: true };
                ledger.holds.entry(key.into()).or_default().push(hold);
            }
            Record::Released(key) => drop(ledger.holds.swap_remove(key)),
            Record::Overflowed => drop(ledger.require_flush(Flush::Overflowed)),
            Record::FlushOwed => drop(ledger.require_flush(Flush::Owed)),
            Record::Flushed => ledger.flush = None,
            Record::Lifetime(time) => ledger.expiry.restore_lifetime(time),
            Record::Quarantine(time) => {
                ledger.expiry.restore_quarantine(time);
                ledger.loss.note();
            }
            Record::Closed | Record::Note(_) => {}
        }
        ledger.publish();
    }
}

pub fn unix_millis(moment: Instant) -> u64 {
    (unix_time() + moment.saturating_duration_since(clock::now())).as_millis() as u64
}
