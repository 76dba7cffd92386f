//! Logging a trouble that goes on: at once, and then a summary now and then.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use crate::clock;

const SUMMARY_EVERY: Duration = Duration::from_secs(60);

/// No more than this many different complaints are logged within [`SUMMARY_EVERY`].
const MAX_COMPLAINTS: usize = 256;

/// One trouble.
#[derive(Default)]
pub struct Recurring {
    logged_at: Option<Instant>,
    unlogged: u64,
    is_open: bool,
}

impl Recurring {
    /// Counts one more time. If a line is due, returns how many times it stands for.
    pub fn note(&mut self) -> Option<u64> {
        let now = clock::now();
        self.unlogged += 1;
        if self.logged_at.is_some_and(|at| now - at < SUMMARY_EVERY) {
            return None;
        }
        self.logged_at = Some(now);
        self.is_open = true;
        Some(std::mem::take(&mut self.unlogged))
    }

    /// Notes that the trouble is over, and returns whether the log has yet to say so.
    pub fn end(&mut self) -> bool {
        std::mem::take(&mut self.is_open)
    }
}

/// Several troubles, told apart by their text.
#[derive(Default)]
pub struct Complaints(HashMap<String, Instant>);

impl Complaints {
    /// Whether `text` is to be logged now.
    pub fn is_news(&mut self, text: &str) -> bool {
        let now = clock::now();
        self.0.retain(|_, said_at| now - *said_at < SUMMARY_EVERY);
        let is_news = self.0.len() < MAX_COMPLAINTS && !self.0.contains_key(text);
        if is_news {
            self.0.insert(text.to_owned(), now);
        }
        is_news
    }

    /// The troubles are over, so the next is news again.
    pub fn clear(&mut self) {
        self.0.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_trouble_is_logged_once_and_then_summed_up() {
        let mut trouble = Recurring::default();
        assert_eq!([trouble.note(), trouble.note()], [Some(1), None]);
        assert_eq!([trouble.end(), trouble.end()], [true, false]);
        assert_eq!(trouble.note(), None);
        tokio::time::advance(SUMMARY_EVERY).await;
        assert_eq!(trouble.note(), Some(3));
    }
}
