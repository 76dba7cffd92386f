//! Keeping a loop that fails for hours from saying so at every turn.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use crate::clock;

const REPEAT_AFTER: Duration = Duration::from_secs(300);

/// No more than this many different ones are logged within [`REPEAT_AFTER`].
const MAX_COMPLAINTS: usize = 256;

/// What has lately been logged.
#[derive(Default)]
pub struct Complaints(HashMap<String, Instant>);

impl Complaints {
    /// Whether `text` is to be logged now.
    pub fn is_news(&mut self, text: &str) -> bool {
        let now = clock::now();
        self.0.retain(|_, said_at| now - *said_at < REPEAT_AFTER);
        let is_news = self.0.len() < MAX_COMPLAINTS && !self.0.contains_key(text);
        if is_news {
            self.0.insert(text.to_owned(), now);
        }
        is_news
    }

    /// The trouble is over, so the next is news again.
    pub fn clear(&mut self) {
        self.0.clear();
    }
}
