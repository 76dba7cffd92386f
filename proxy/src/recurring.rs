//! Logging a trouble that goes on: at once, and then a summary now and then.

use std::time::{Duration, Instant};

use crate::clock;

const SUMMARY_EVERY: Duration = Duration::from_secs(60);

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
