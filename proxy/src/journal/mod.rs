//! The journal: the invalidations that servers have missed, kept across crashes.
//!
//! Workers change the state in memory and queue a record. One thread writes whatever has been
//! queued, with one fsync for all of it. The healthy path reads one flag and touches nothing else.

mod backlog;
mod file;
mod format;
mod holds;
mod keys;
mod state;
#[cfg(test)]
mod tests;

use std::path::Path;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::Duration;

use tokio::sync::watch;

pub use backlog::{Backlog, Obstacle, Summary};
pub use file::OpenError;
pub use holds::LateWrite;
pub use keys::{StoredKey, StoredKeys, key_of, stored_key};
pub use state::{Flush, unix_time};

use crate::sync::lock;
use file::JournalFile;
use state::State;

/// How often a disk that has failed is tried again.
const RETRY_EVERY: Duration = Duration::from_millis(250);

/// The file is rewritten when it is this much larger than twice the state.
const COMPACTION_SLACK: usize = 4 << 20;

pub struct Journal {
    state: Mutex<State>,
    has_work: Condvar,
    progress: watch::Sender<Progress>,
    writer: Mutex<Option<JoinHandle<()>>>,
}

/// How far the writer has got.
#[derive(Clone, Debug, Default)]
pub struct Progress {
    on_disk: u64,
    pub file_size: usize,
    pub syncs: u64,
    pub failures: u64,
    /// Why the last write failed, until one succeeds.
    pub error: Option<String>,
}

/// Records that have been queued for the disk.
#[derive(Clone)]
pub struct Commit {
    journal: Arc<Journal>,
    sequence: u64,
}

impl Commit {
    /// Fails with the disk's error.
    pub async fn on_disk(self) -> Result<(), String> {
        let mut progress = self.journal.progress.subscribe();
        let is_decided =
            |progress: &Progress| progress.on_disk >= self.sequence || progress.error.is_some();
        let progress = progress.wait_for(is_decided).await.map_err(|error| error.to_string())?;
        progress.error.clone().filter(|_| progress.on_disk < self.sequence).map_or(Ok(()), Err)
    }
}

impl Journal {
    /// Takes ownership of the journal in `folder`, and loads it.
    pub fn open(folder: &Path, max_bytes: usize) -> Result<Arc<Journal>, OpenError> {
        let mut state = State { max_bytes, ..State::default() };
        let file = JournalFile::open(folder, &mut state)?;
        Journal::start(state, Some(file)).map_err(|error| OpenError::Io(folder.into(), error))
    }

    /// A journal that ends with the process, for servers that do too.
    pub fn without_file(max_bytes: usize) -> std::io::Result<Arc<Journal>> {
        Journal::start(State { max_bytes, ..State::default() }, None)
    }

    fn start(state: State, file: Option<JournalFile>) -> std::io::Result<Arc<Journal>> {
        let file_size = file.as_ref().map_or(0, JournalFile::len);
        let journal = Arc::new(Journal {
            state: Mutex::new(state),
            has_work: Condvar::new(),
            progress: watch::Sender::new(Progress { file_size, ..Progress::default() }),
            writer: Mutex::new(None),
        });
        let shared = journal.clone();
        let writer = std::thread::Builder::new()
            .name("journal".into())
            .spawn(move || shared.write_until_closed(file));
        *lock(&journal.writer) = Some(writer?);
        Ok(journal)
    }

    /// The backlog of the named server, which is kept whether or not the config has that server.
    pub fn backlog(self: &Arc<Self>, name: &str) -> Backlog {
        Backlog {
            journal: self.clone(),
            name: name.into(),
            signals: self.state().ledger(name).signals.clone(),
        }
    }

    /// Sets the limit for a new config, and forgets the empty backlogs that nothing uses.
    pub fn reconfigure(&self, max_bytes: usize) {
        let mut state = self.state();
        state.max_bytes = max_bytes;
        state
            .ledgers
            .retain(|_, ledger| !ledger.is_empty() || Arc::strong_count(&ledger.signals) > 1);
    }

    /// Every backlog, by name.
    pub fn summaries(&self) -> Vec<(String, Summary)> {
        self.state()
            .ledgers
            .iter()
            .map(|(name, ledger)| (name.clone(), Summary::of(ledger)))
            .collect()
    }

    /// Has the writer take what was queued without a commit.
    pub fn sync_soon(self: &Arc<Self>) {
        self.commit(&self.state());
    }

    pub fn progress(&self) -> Progress {
        self.progress.borrow().clone()
    }

    /// Writes what is queued, and gives up the file.
    pub fn close(&self) {
        self.state().is_closing = true;
        self.has_work.notify_one();
        let _ = lock(&self.writer).take().map(JoinHandle::join);
    }

    fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    fn commit(self: &Arc<Self>, state: &State) -> Commit {
        if !state.unwritten.is_empty() {
            self.has_work.notify_one();
        }
        Commit { journal: self.clone(), sequence: state.sequence }
    }

    fn write_until_closed(&self, mut file: Option<JournalFile>) {
        // After a failed write or fsync nothing is known of the file's end, so it is written anew.
        let mut has_failed = false;
        loop {
            let is_idle =
                |state: &mut State| state.unwritten.is_empty() && !state.is_closing && !has_failed;
            let mut state = self
                .has_work
                .wait_while(self.state(), is_idle)
                .unwrap_or_else(PoisonError::into_inner);
            let (records, sequence, is_closing) =
                (std::mem::take(&mut state.unwritten), state.sequence, state.is_closing);
            let Some(file) = &mut file else {
                self.progress.send_modify(|progress| progress.on_disk = sequence);
                if is_closing { return } else { continue }
            };
            let is_bloated =
                file.len() + records.len() > 2 * state.file_size_bound() + COMPACTION_SLACK;
            let has_gap = std::mem::take(&mut state.has_gap);
            let snapshot = (has_failed || is_bloated || has_gap).then(|| state.snapshot());
            drop(state);

            let result = match snapshot {
                Some(snapshot) => file.replace(&snapshot),
                None => file.append(&records),
            };
            match &result {
                Ok(()) if has_failed => tracing::info!("the journal can be written again"),
                Err(error) if !has_failed => {
                    tracing::error!(%error, "can't write the journal; deletes that a server doesn't confirm now fail");
                }
                _ => {}
            }
            has_failed = result.is_err();
            self.progress.send_modify(|progress| {
                progress.error = result.err().map(|error| error.to_string());
                progress.failures += u64::from(has_failed);
                if !has_failed {
                    (progress.on_disk, progress.file_size, progress.syncs) =
                        (sequence, file.len(), progress.syncs + 1);
                }
            });
            if is_closing {
                return;
            }
            if has_failed {
                std::thread::sleep(RETRY_EVERY);
            }
        }
    }
}
