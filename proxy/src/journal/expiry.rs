//! Servers whose values all expire soon, such as a gutter's spare.
//!
//! Not reading such a server for its values' lifetime does all that the deletes which it has missed
//! would. So nobody waits for those to reach the disk, and losing them needs no flush.
//!
//! | The server is | Its requests | It leaves when | And is then |
//! |---|---|---|---|
//! | Trusted | As its backlog allows | The proxy has crashed, or the backlog overflows | In quarantine |
//! | In quarantine | Reads miss; whole-value writes and the proxy's deletes pass | The lifetime has passed, or the server is flushed or found empty | Trusted |

use std::time::{Duration, Instant};

use super::format::Record;
use super::state::State;
use crate::clock;

/// A lifetime beyond this counts as none, since a quarantine would be too long to wait out.
const MAX_LIFETIME: Duration = Duration::from_secs(3600);

/// memcached counts in whole seconds.
const MARGIN: Duration = Duration::from_secs(2);

/// Requests may go on under an earlier config's routes for this long.
const CONFIG_OVERLAP: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Expiry {
    /// The longest that any config has allowed since the server was last found empty.
    lifetime: Option<Duration>,
    /// The record that says so.
    sequence: u64,
    /// What the config allows, if that is less, and from when nothing longer is being written.
    shorter: Option<(Duration, Instant)>,
    pub quarantine_until: Option<Instant>,
}

impl Expiry {
    pub fn is_bounded(&self) -> bool {
        self.lifetime.is_some_and(|lifetime| lifetime <= MAX_LIFETIME)
    }

    /// Whether a process that follows a crash would put the server in quarantine.
    pub fn covers_a_crash(&self, on_disk: u64) -> bool {
        self.is_bounded() && self.sequence <= on_disk
    }

    /// From when finding the server empty would shorten its lifetime.
    pub fn may_shorten_from(&self) -> Option<Instant> {
        self.shorter.map(|(_, from)| from)
    }

    /// No value that was stored before this is left.
    pub fn oldest_value(&self) -> Option<Instant> {
        let lifetime = self.lifetime.filter(|lifetime| *lifetime <= MAX_LIFETIME)?;
        clock::now().checked_sub(lifetime + MARGIN)
    }

    pub fn quarantine_left(&self) -> Option<Duration> {
        self.quarantine_until.map(|until| until.saturating_duration_since(clock::now()))
    }

    pub fn records(&self) -> impl Iterator<Item = Record<'static>> {
        let lifetime = self.lifetime.map(milliseconds).map(Record::Lifetime);
        lifetime.into_iter().chain(self.quarantine_left().map(milliseconds).map(Record::Quarantine))
    }

    pub fn restore_lifetime(&mut self, milliseconds: u64) {
        self.lifetime = Some(bounded(Duration::from_millis(milliseconds)));
    }

    /// The whole time counts from now, since no clock is known to have run truly in between.
    pub fn restore_quarantine(&mut self, milliseconds: u64) {
        let left = Duration::from_millis(milliseconds).min(MAX_LIFETIME + MARGIN);
        self.quarantine_until = (milliseconds > 0).then(|| clock::now() + left);
    }
}

impl State {
    /// Takes in the longest that a config lets values live. Those of an earlier one may still be there.
    pub fn allow_lifetime(&mut self, name: &str, allowed: Duration) {
        let allowed = bounded(allowed);
        let ledger = self.ledger(name);
        let expiry = &mut ledger.expiry;
        match expiry.lifetime {
            Some(lifetime) if lifetime == allowed => expiry.shorter = None,
            Some(lifetime) if lifetime > allowed => {
                if expiry.shorter.is_none_or(|(shorter, _)| shorter != allowed) {
                    expiry.shorter = Some((allowed, clock::now() + CONFIG_OVERLAP));
                    ledger.signals.changed.notify_waiters();
                }
            }
            _ => self.set_lifetime(name, allowed),
        }
    }

    /// The server had no values at `moment`.
    pub fn shorten_lifetime(&mut self, name: &str, moment: Instant) {
        if let Some((shorter, from)) = self.ledger(name).expiry.shorter
            && from <= moment
        {
            self.set_lifetime(name, shorter);
        }
    }

    fn set_lifetime(&mut self, name: &str, lifetime: Duration) {
        let sequence = self.log(name, Record::Lifetime(milliseconds(lifetime)));
        let expiry = &mut self.ledger(name).expiry;
        expiry.lifetime = Some(lifetime);
        expiry.sequence = sequence;
        expiry.shorter = None;
    }

    /// Keeps the values that the server has now from being read, if they are known to expire.
    pub fn quarantine(&mut self, name: &str) {
        let ledger = self.ledger(name);
        let (true, Some(lifetime)) = (ledger.expiry.is_bounded(), ledger.expiry.lifetime) else {
            return;
        };
        ledger.expiry.quarantine_until = Some(clock::now() + lifetime + MARGIN);
        ledger.loss.note();
        self.log(name, Record::Quarantine(milliseconds(lifetime + MARGIN)));
        self.owe_held_keys(name);
        self.ledger(name).publish();
    }

    pub fn end_quarantine(&mut self, name: &str) {
        if self.ledger(name).expiry.quarantine_until.take().is_some() {
            self.log(name, Record::Quarantine(0));
            self.ledger(name).publish();
            tracing::info!(server = name, "the server's quarantine is over");
        }
    }

    /// Ends those whose time has passed, and returns whether there were any.
    pub fn end_quarantines(&mut self) -> bool {
        let now = clock::now();
        let mut over = Vec::new();
        for (name, ledger) in &self.ledgers {
            if ledger.expiry.quarantine_until.is_some_and(|until| until <= now) {
                over.push(name.clone());
            }
        }
        for name in &over {
            self.end_quarantine(name);
        }
        !over.is_empty()
    }
}

/// In whole milliseconds, as the file has it.
fn bounded(lifetime: Duration) -> Duration {
    if lifetime > MAX_LIFETIME {
        Duration::MAX
    } else {
        Duration::from_millis(milliseconds(lifetime))
    }
}

fn milliseconds(time: Duration) -> u64 {
    time.as_nanos().div_ceil(1_000_000).try_into().unwrap_or(u64::MAX)
}
