//! The expiry time that a write asks for.

use std::time::Duration;

use super::Request;
use crate::command::Protocol;

/// How long a value has to live.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expiry {
    Never,
    After(Duration),
}

impl Expiry {
    pub fn capped(self, max: Duration) -> Duration {
        match self {
            Expiry::Never => max,
            Expiry::After(time) => time.min(max),
        }
    }
}

impl Protocol {
    /// How much sooner than asked a value may expire. memcached's clock ticks once a second.
    pub fn expiry_slack(self) -> Duration {
        Duration::from_secs((self == Protocol::Memcached).into())
    }
}

/// The result of [`Request::retimed`].
#[derive(Debug)]
pub enum Retimed {
    Unchanged,
    Changed(Request),
    /// The command can leave a key that never expires, and has no place for a time: follow it
    /// with [`crate::Key::expire_within`].
    NeedsFollowUp,
}
