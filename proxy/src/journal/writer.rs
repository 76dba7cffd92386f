//! The journal's thread, which writes all the records that wait with one sync.
//!
//! | State | What it does | Next |
//! |---|---|---|
//! | Idle | Waits for a commit. Records that were queued without one wait too | Appending |
//! | Appending | Appends the records | Idle; Compacting if the file has grown too large; Behind if it fails, or if records were dropped |
//! | Compacting | Appends as before, and between appends writes a piece of a snapshot | Idle |
//! | Behind | Writes only a snapshot, since nothing is known of the file's end. After a failure, commits fail at once | Idle |
//! | Closed | Has made one last write, and given up the file | |
//!
//! A snapshot that fails is begun again after a pause.

use std::io;
use std::mem::take;
use std::time::{Duration, Instant};

use tokio::time::timeout_at;

use super::Journal;
use super::file::JournalFile;
use super::format::has_only_notes;
use super::snapshot::Snapshot;
use super::state::State;
use crate::clock;
use crate::recurring::Recurring;
use crate::sync::lock;

const SHORTEST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(3);

/// The bytes a second that snapshots which fail may write. A disk may have room for most of one.
const RETRY_RATE: f64 = 20e6;

/// The file is rewritten when it is this much larger than twice the state.
pub const COMPACTION_SLACK: usize = 4 << 20;

/// A piece of a snapshot is this share of the slack. Workers may wait while one is made.
const PIECES_IN_SLACK: usize = 32;

pub struct Writer<'a> {
    journal: &'a Journal,
    file: JournalFile,
    /// The one that is being written.
    snapshot: Option<Snapshot>,
    /// When another may begin, after one has failed.
    retry_at: Option<Instant>,
    failed_compactions: Recurring,
}

/// What one turn takes from the state.
struct Work {
    records: Vec<u8>,
    /// That of the last of them.
    sequence: u64,
    for_draft: Vec<u8>,
    ends_snapshot: bool,
}

impl Writer<'_> {
    pub fn new(journal: &Journal, file: JournalFile) -> Writer<'_> {
        lock(&journal.progress).file_size = file.len();
        let failed_compactions = Recurring::default();
        Writer { journal, file, snapshot: None, retry_at: None, failed_compactions }
    }

    pub async fn run(mut self) {
        while !self.journal.state().is_closing {
            self.catch_up().await;
            self.wait_for_work().await;
        }
        // Nothing that is logged from now on is acknowledged without being on the disk.
        self.retry_at = None;
        self.catch_up().await;
        if let Err(error) = self.file.close() {
            tracing::warn!(%error, "can't mark the journal as closed");
        }
        self.file.settled().await;
    }

    /// Writes what is queued, and any snapshot that is due.
    pub async fn catch_up(&mut self) {
        loop {
            let work = self.take_work();
            self.write(work).await;
            lock(&self.journal.progress).steps += 1;
            if self.snapshot.is_none() {
                return;
            }
        }
    }

    async fn wait_for_work(&self) {
        while self.journal.state().has_no_work() {
            let has_work = self.journal.has_work.notified();
            match self.retry_at {
                Some(at) if timeout_at(at.into(), has_work).await.is_err() => return,
                Some(_) => {}
                None => self.journal.has_work.notified().await,
            }
        }
    }

    fn take_work(&mut self) -> Work {
        let mut state = self.journal.state();
        let records = take(&mut state.unwritten);
        let has_gap = take(&mut state.has_gap);
        self.file.is_behind |= has_gap;
        // A stop doesn't wait for a compaction.
        let wants_snapshot = self.file.is_behind || !state.is_closing;
        let drops_draft = (has_gap || !wants_snapshot) && self.snapshot.take().is_some();
        let mut for_draft = Vec::new();
        if self.snapshot.is_some() {
            for_draft.clone_from(&records);
        } else if wants_snapshot && self.needs_snapshot(&state, records.len()) {
            self.snapshot = Some(Snapshot::begin(&state, &mut for_draft));
        }
        let piece = slack(&state) / PIECES_IN_SLACK;
        let ends_snapshot = (self.snapshot.as_mut())
            .is_some_and(|snapshot| snapshot.go_on(&state, piece, &mut for_draft));
        let sequence = state.sequence;
        let dropped_keys = take(&mut state.dropped_keys);
        drop(state);
        drop(dropped_keys);
        if drops_draft {
            self.file.discard_draft();
        }
        Work { records, sequence, for_draft, ends_snapshot }
    }

    fn needs_snapshot(&mut self, state: &State, new_bytes: usize) -> bool {
        self.retry_at.take_if(|at| *at <= clock::now());
        let is_bloated = self.file.len() + new_bytes > 2 * state.file_size_bound() + slack(state);
        self.retry_at.is_none() && (self.file.is_behind || is_bloated)
    }

    async fn write(&mut self, Work { records, sequence, for_draft, ends_snapshot }: Work) {
        if !self.file.is_behind && !records.is_empty() {
            let appended = self.file.append(&records);
            // A note is no sign of a missed delete.
            self.report(appended, sequence, u64::from(!has_only_notes(&records))).await;
        }
        if self.snapshot.is_none() {
            return;
        }
        let mut written = self.file.extend_draft(&for_draft);
        if written.is_ok() {
            if !ends_snapshot {
                return self.file.settled().await;
            }
            written = self.file.finish_draft();
        }
        self.snapshot = None;
        if written.is_err() {
            self.pause(Duration::from_secs_f64(self.file.draft_len() as f64 / RETRY_RATE));
            self.file.discard_draft();
        }
        match written {
            Err(error) if !self.file.is_behind => {
                lock(&self.journal.progress).failures += 1;
                if let Some(failures) = self.failed_compactions.note() {
                    tracing::warn!(%error, failures, "can't compact the journal, which goes on growing");
                }
            }
            written => self.report(written, sequence, 1).await,
        }
    }

    fn pause(&mut self, time: Duration) {
        self.retry_at = Some(clock::now() + time.clamp(SHORTEST_PAUSE, LONGEST_PAUSE));
    }

    async fn report(&mut self, written: io::Result<()>, sequence: u64, syncs: u64) {
        self.file.settled().await;
        let mut progress = lock(&self.journal.progress);
        match written {
            Ok(()) => {
                progress.succeed(sequence, self.file.len());
                progress.syncs += syncs;
            }
            Err(error) => {
                progress.fail(error.to_string());
                if self.retry_at.is_none() {
                    self.pause(Duration::ZERO);
                }
            }
        }
        self.journal.has_progressed.notify_waiters();
    }
}

fn slack(state: &State) -> usize {
    COMPACTION_SLACK.min(state.max_bytes)
}

/// Without a file, records count as written at once.
pub async fn run_without_file(journal: &Journal) {
    loop {
        while journal.state().has_no_work() {
            journal.has_work.notified().await;
        }
        let mut state = journal.state();
        state.unwritten.clear();
        state.dropped_keys.clear();
        lock(&journal.progress).on_disk = state.sequence;
        journal.has_progressed.notify_waiters();
        if state.is_closing {
            return;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::journal::format::Record;
    use crate::journal::{WhenDamaged, stored_key};

    #[tokio::test]
    async fn records_that_are_appended_during_a_compaction_outlast_it() {
        let folder = tempfile::tempdir().unwrap();
        let open = |state: &mut State| {
            let restore = |name: &str, record: Record| state.restore(name, record);
            JournalFile::open(folder.path(), WhenDamaged::Refuse, restore).unwrap().0
        };
        let journal = Journal::default();
        let mut writer = Writer::new(&journal, open(&mut journal.state()));
        journal.state().max_bytes = 8192;
        let owe = |key: u16| journal.state().owe_delete("a", &stored_key(key, b"key"));
        for key in (0..50).cycle().take(2000) {
            owe(key);
        }
        let mut count = 50;
        while count == 50 || writer.snapshot.is_some() {
            owe(count);
            count += 1;
            let work = writer.take_work();
            writer.write(work).await;
        }
        assert!(count > 53 && writer.file.len() < 8192, "a compaction in several pieces");
        drop(writer);
        let mut loaded = State::default();
        open(&mut loaded);
        assert_eq!(loaded.ledger("a").pending.len(), usize::from(count));
    }
}
