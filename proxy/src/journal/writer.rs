//! The journal's thread, which writes all the records that wait with one sync.
//!
//! | State | What it does | Next |
//! |---|---|---|
//! | Idle | Waits for a commit. Records that were queued without one wait too | Writing |
//! | Writing | Appends the records. It replaces the file by a snapshot instead if that has grown too large, or if records were dropped | Idle, or Failed |
//! | Failed | Every commit fails at once. Nothing is known of the file's end, so it tries a snapshot every [`RETRY_EVERY`] | Idle |
//! | Closed | Has made one last write, and given up the file | |

use std::io;
use std::mem::take;
use std::time::Duration;

use super::Journal;
use super::file::JournalFile;
use crate::sync::lock;

const RETRY_EVERY: Duration = Duration::from_millis(250);

/// The file is rewritten when it is this much larger than twice the state.
pub const COMPACTION_SLACK: usize = 4 << 20;

/// How far the writer has got.
#[derive(Clone, Debug, Default)]
pub struct Progress {
    pub(super) on_disk: u64,
    pub(super) is_closed: bool,
    pub file_size: usize,
    pub syncs: u64,
    pub failures: u64,
    /// Why the last write failed, until one succeeds.
    pub error: Option<String>,
}

/// Without a `file`, records count as written at once.
pub async fn run(journal: &Journal, mut file: Option<JournalFile>) {
    let mut has_failed = false;
    loop {
        while !has_failed && journal.state().has_no_work() {
            journal.has_work.notified().await;
        }
        let is_closing = journal.state().is_closing;
        match &mut file {
            Some(file) => {
                let written = write(journal, file, has_failed);
                file.settled().await;
                has_failed = written.is_err();
                report(&mut lock(&journal.progress), written, file.len());
            }
            None => {
                let mut state = journal.state();
                state.unwritten.clear();
                lock(&journal.progress).on_disk = state.sequence;
            }
        }
        if is_closing {
            break;
        }
        journal.has_progressed.notify_waiters();
        if has_failed {
            tokio::time::sleep(RETRY_EVERY).await;
        }
    }
    drop(file);
    lock(&journal.progress).is_closed = true;
    journal.has_progressed.notify_waiters();
}

/// Returns the sequence number of the last record that is on disk.
fn write(journal: &Journal, file: &mut JournalFile, has_failed: bool) -> io::Result<u64> {
    let mut state = journal.state();
    let records = take(&mut state.unwritten);
    let sequence = state.sequence;
    let is_bloated = file.len() + records.len() > 2 * state.file_size_bound() + COMPACTION_SLACK;
    let needs_snapshot = take(&mut state.has_gap) || has_failed || is_bloated;
    let snapshot = needs_snapshot.then(|| state.snapshot());
    drop(state);
    match snapshot {
        Some(snapshot) => file.replace(&snapshot)?,
        None => file.append(&records)?,
    }
    Ok(sequence)
}

fn report(progress: &mut Progress, written: io::Result<u64>, file_size: usize) {
    match written {
        Ok(sequence) => {
            if progress.error.take().is_some() {
                tracing::info!("the journal can be written again");
            }
            progress.on_disk = sequence;
            progress.file_size = file_size;
            progress.syncs += 1;
        }
        Err(error) => {
            if progress.error.replace(error.to_string()).is_none() {
                tracing::error!(%error, "can't write the journal; deletes that a server doesn't confirm now fail");
            }
            progress.failures += 1;
        }
    }
}
