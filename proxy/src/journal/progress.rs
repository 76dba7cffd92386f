//! How far the writer has got, and waiting for it. No wait is without a deadline.

use std::sync::Arc;
use std::time::Duration;

use cacheway_routing::config::Span;
use tokio::time::timeout;

use super::Journal;
use crate::sync::lock;

#[derive(Clone, Debug, Default)]
pub struct Progress {
    pub(super) on_disk: u64,
    /// Counts what has been read or written, to tell a long start or stop from a hung one.
    pub(super) steps: u64,
    pub(super) is_closed: bool,
    pub patience: Duration,
    /// Whether the journal has all that the last process acknowledged.
    pub follows_clean_stop: bool,
    pub file_size: usize,
    pub syncs: u64,
    pub failures: u64,
    /// Why the last write failed or is overdue, until one succeeds.
    pub error: Option<String>,
}

impl Progress {
    pub(super) fn succeed(&mut self, sequence: u64, file_size: usize) {
        if self.error.take().is_some() {
            tracing::info!("the journal can be written again");
        }
        self.on_disk = sequence;
        self.file_size = file_size;
    }

    pub(super) fn fail(&mut self, error: String) {
        if self.error.is_none() {
            tracing::error!(
                error,
                "can't write the journal; deletes that a server doesn't confirm now fail"
            );
        }
        self.error = Some(error);
        self.failures += 1;
    }
}

/// Records that have been queued for the disk.
#[derive(Clone)]
pub struct Commit {
    pub(super) journal: Arc<Journal>,
    pub(super) sequence: u64,
    /// Whether a crash that loses the records could bring an old value back.
    pub(super) is_needed: bool,
}

impl Commit {
    /// Completes when the records are as safe as they need to be. Fails with the disk's error.
    pub async fn on_disk(self) -> Result<(), String> {
        let journal = &self.journal;
        let is_safe = |progress: &Progress| !self.is_needed || progress.on_disk >= self.sequence;
        journal.wait_for(|progress| is_safe(progress) || progress.error.is_some()).await;
        let mut progress = lock(&journal.progress);
        if is_safe(&progress) {
            return Ok(());
        }
        if progress.error.is_none() {
            let error = format!("the disk hasn't answered within {}", Span(progress.patience));
            progress.fail(error);
            journal.has_progressed.notify_waiters();
        }
        Err(progress.error.clone().unwrap_or_default())
    }
}

impl Journal {
    pub fn progress(&self) -> Progress {
        lock(&self.progress).clone()
    }

    /// Returns false if the disk's time is up first.
    pub(super) async fn wait_for(&self, is_enough: impl Fn(&Progress) -> bool) -> bool {
        let wait = async {
            loop {
                let has_progressed = self.has_progressed.notified();
                if is_enough(&lock(&self.progress)) {
                    return;
                }
                has_progressed.await;
            }
        };
        let patience = lock(&self.progress).patience;
        timeout(patience, wait).await.is_ok()
    }
}
