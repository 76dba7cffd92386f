//! The backlogs of servers that the config no longer has.
//!
//! Each is kept, since its server may return with the old values.
//!
//! | When | A departed backlog |
//! |---|---|
//! | It is empty, and its server isn't drained | Is dropped at the next change of the config |
//! | The journal is over its limit | Overflows before any live one does |
//! | There are over [`MAX_DEPARTED`] | Is forgotten, if it is the one that left first |
//! | An operator says so | Is forgotten |

use std::sync::Arc;

use super::drains::note_name;
use super::format::Record;
use super::state::{Flush, Ledger, State};
use super::{Commit, Journal, Summary};

/// Each costs a few metrics, and a little time for every delete that is journaled.
pub const MAX_DEPARTED: usize = 1024;

#[derive(Debug, PartialEq)]
pub enum CannotForget {
    /// The config has the server.
    Live,
    /// Nothing is known of it.
    Unknown,
}

impl Journal {
    pub fn is_live(&self, name: &str) -> bool {
        self.state().live.contains(name)
    }

    /// Drops all that a departed server is owed, and its drain. Returns what that was.
    pub fn forget(self: &Arc<Self>, name: &str) -> Result<(Summary, Commit), CannotForget> {
        let mut state = self.state();
        if state.live.contains(name) {
            return Err(CannotForget::Live);
        }
        let ledger = state.ledgers.get(name).ok_or(CannotForget::Unknown)?;
        let summary = Summary::of(ledger);
        state.forget(name);
        Ok((summary, self.commit(&mut state)))
    }

    /// Forgets the empty backlogs that nothing uses, and the departed ones that are too many.
    pub fn forget_unused(&self) {
        let mut state = self.state();
        state.ledgers.retain(|_, ledger| ledger.is_worth_keeping() || ledger.is_in_use());
        state.limit_departed();
        self.wake_writer(&mut state);
    }
}

impl Ledger {
    fn is_worth_keeping(&self) -> bool {
        !self.is_empty() || self.signals.drain.is_on()
    }

    fn is_in_use(&self) -> bool {
        Arc::strong_count(&self.signals) > 1
    }
}

impl State {
    pub(super) fn limit_departed(&mut self) {
        // A former owner may be read from, and has a limit of the hand-off's.
        let is_departed = |(_, ledger): &(&String, &Ledger)| {
            ledger.last_config < self.configs && !ledger.is_in_use()
        };
        let mut departed: Vec<_> = self.ledgers.iter().filter(is_departed).collect();
        let excess = departed.len().saturating_sub(MAX_DEPARTED);
        departed.sort_by_key(|(_, ledger)| (ledger.is_worth_keeping(), ledger.last_config));
        let names: Vec<String> = departed[..excess].iter().map(|it| it.0.clone()).collect();
        for name in &names {
            if self.ledger(name).is_worth_keeping() {
                tracing::error!(
                    server = name,
                    "forgot the backlog of a departed server, since there are over {MAX_DEPARTED}; flush it before it returns"
                );
            }
            self.forget(name);
        }
    }

    /// It is recorded as an overflow and a flush, so a crash in between leaves the server out.
    fn forget(&mut self, name: &str) {
        if !self.ledger(name).is_empty() {
            self.log(name, Record::Overflowed);
            let dropped = self.ledger(name).require_flush(Flush::Overflowed);
            self.dropped_keys.push(dropped);
            for key in std::mem::take(&mut self.ledger(name).holds).keys() {
                self.log(name, Record::Released(key));
            }
            self.end_quarantine(name);
            self.log(name, Record::Flushed);
            self.ledger(name).flush = None;
            self.ledger(name).publish();
        }
        let note = note_name(name);
        if self.notes.shift_remove(&note).is_some() {
            self.log(&note, Record::Note(&[]));
            self.publish_drain(name);
        }
        if !self.ledger(name).is_in_use() {
            self.ledgers.shift_remove(name);
        }
    }
}
