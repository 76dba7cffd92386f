//! Holds: the keys that a write which got no answer may yet change.
//!
//! | A key is | Its requests | It leaves when | And is then |
//! |---|---|---|---|
//! | Free | Pass | A write times out, loses its connection, or is in flight when a delete of its key is journaled | Held |
//! | Held | Reads pass, and writes and the replay wait | The write's connection answers | Free |
//! | | | The window has passed | Due |
//! | Due | The same | The write's connection answers, or the server does on a new one | Free |
//!
//! A key has one hold for each such write, and is free when all are over.

use std::time::{Duration, Instant};

use cacheway_protocol::{Key, Protocol};

use super::format::Record;
use super::state::{Hold, Pending, Stage, State, unix_millis};
use super::{Backlog, Commit, StoredKey, StoredKeys, key_of};
use crate::clock;

/// No request is in flight for this long.
const NEVER: Duration = Duration::from_secs(365 * 24 * 3600);

/// A write that may still land, for as long as its connection may answer.
pub struct LateWrite {
    backlog: Backlog,
    keys: StoredKeys,
    sequence: u64,
    /// If it is a delete that was journaled: its records.
    pub journaled: Option<Commit>,
}

/// Holds a write's keys for as long as that is in flight, which is until this is dropped.
pub struct WriteInFlight(Option<LateWrite>);

impl Drop for WriteInFlight {
    fn drop(&mut self) {
        if let Some(write) = self.0.take() {
            write.answered(false);
        }
    }
}

impl Backlog {
    pub fn hold_in_flight(&self, keys: StoredKeys) -> WriteInFlight {
        WriteInFlight(Some(self.hold(keys, clock::now() + NEVER, false)))
    }

    /// Keeps newer writes off `keys` until the write that may still land is known to have, or until
    /// `until` has passed and the server has been seen alive since.
    pub fn hold(&self, keys: StoredKeys, until: Instant, is_durable: bool) -> LateWrite {
        let mut sequence = 0;
        self.change(|state, name| {
            state.holds_made += 1;
            sequence = state.holds_made;
            for key in keys.iter() {
                if is_durable {
                    state.log(name, Record::Held(key, unix_millis(until)));
                }
                let holds = state.ledger(name).holds.entry(key.clone()).or_default();
                holds.push(Hold { sequence, until, is_durable });
            }
        });
        LateWrite { backlog: self.clone(), keys, sequence, journaled: None }
    }

    /// The keys that may yet appear on the server, though a flush or a listing finds none of them.
    pub fn held_keys(&self, protocol: Protocol) -> Vec<Key> {
        self.read(|ledger| ledger.holds.keys().map(|key| key_of(protocol, key)).collect())
    }

    /// The held keys with a hold that was due by `moment`, and when the next one after it is due.
    pub fn holds_due(&self, moment: Instant) -> (Vec<StoredKey>, Option<Instant>) {
        self.read(|ledger| {
            let is_due = |hold: &Hold| hold.until <= moment;
            let due = ledger.holds.iter().filter(|(_, holds)| holds.iter().any(is_due));
            let later = ledger.holds.values().flatten().filter(|hold| !is_due(hold));
            (due.map(|(key, _)| key.clone()).collect(), later.map(|hold| hold.until).min())
        })
    }

    /// Announces nothing, since the replay is its only caller.
    pub fn release_due(&self, keys: &[StoredKey], moment: Instant) {
        let mut state = self.journal.state();
        for key in keys {
            release(&mut state, &self.name, key, |hold| hold.until <= moment);
        }
        state.ledger(&self.name).publish();
        self.journal.wake_writer(&mut state);
    }
}

impl LateWrite {
    /// The server has answered, so the write can't land any later. If it was a delete and
    /// `is_confirmed`, it needs no replay, which would remove what the client wrote after it.
    pub fn answered(self, is_confirmed: bool) {
        let journaled_by = self.journaled.as_ref().map(|commit| commit.sequence);
        // Another delete may be owed for a write that lands after this one.
        let is_own = |pending: &Pending| {
            Some(pending.sequence) == journaled_by
                && pending.stage == Stage::Waiting
                && !pending.is_repeated
        };
        self.backlog.change(|state, name| {
            for key in self.keys.iter() {
                release(state, name, key, |hold| hold.sequence == self.sequence);
                if is_confirmed && state.ledger(name).pending.get(key).is_some_and(is_own) {
                    state.log(name, Record::Done(key));
                    state.ledger(name).remove(key);
                }
            }
        });
    }
}

fn release(state: &mut State, name: &str, key: &StoredKey, is_over: impl Fn(&Hold) -> bool) {
    let all_holds = &mut state.ledger(name).holds;
    let Some(holds) = all_holds.get_mut(key) else { return };
    let is_durable = |holds: &[Hold]| holds.iter().any(|hold| hold.is_durable);
    let was_durable = is_durable(holds);
    holds.retain(|hold| !is_over(hold));
    let needs_record = was_durable && !is_durable(holds);
    if holds.is_empty() {
        all_holds.swap_remove(key);
    }
    // The flush may be under way, and the write have landed just after it.
    if state.ledger(name).flush.is_some() {
        state.owe_delete(name, key);
    }
    if needs_record {
        state.log(name, Record::Released(key));
    }
}
