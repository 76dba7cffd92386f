//! What becomes of a client that holds memory, and neither reads nor sends.
//!
//! | It has not moved for | While | Then |
//! |---|---|---|
//! | [`LET_GO_AFTER`] | Others wait in line | Its replies that can be read again are let go |
//! | The budget's patience | Others have waited all that time, or its own requests have | It is closed |

use std::time::{Duration, Instant};

use crate::clock;
use crate::state::Budget;

const LET_GO_AFTER: Duration = Duration::from_millis(200);

/// A client that has moved less than this hasn't moved, or a trickle would hold memory for ever.
const MIN_PROGRESS: usize = 16 * 1024;

pub struct Stall {
    since: Instant,
    /// The bytes that have been read and written since.
    moved: usize,
    /// Since when the client's requests have found no room while it doesn't read.
    choked_since: Option<Instant>,
}

pub enum Verdict {
    Wait,
    LetGo,
    Close,
}

impl Stall {
    pub fn new() -> Stall {
        Stall { since: clock::now(), moved: 0, choked_since: None }
    }

    /// `moved` is the bytes read and written since the last call.
    pub fn judge(&mut self, moved: usize, is_choked: bool, budget: &Budget) -> Verdict {
        let now = clock::now();
        self.moved += moved;
        if self.moved >= MIN_PROGRESS {
            *self = Stall::new();
        }
        self.choked_since = if is_choked { self.choked_since.or(Some(now)) } else { None };
        let wanted_since = self.choked_since.into_iter().chain(budget.short_since()).min();
        match wanted_since {
            Some(since) if budget.has_lost_patience(since.max(self.since), now) => Verdict::Close,
            Some(_) if now >= self.since + LET_GO_AFTER => Verdict::LetGo,
            _ => Verdict::Wait,
        }
    }
}
