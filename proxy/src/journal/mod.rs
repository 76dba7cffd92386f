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
mod writer;

use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard};

use tokio::sync::Notify;

pub use backlog::{Backlog, Obstacle, Summary};
pub use file::OpenError;
pub use holds::LateWrite;
pub use keys::{StoredKey, StoredKeys, key_of, stored_key};
pub use state::Flush;
pub use writer::Progress;

use crate::sync::lock;
use crate::threads;
use file::JournalFile;
use state::State;

pub struct Journal {
    state: Mutex<State>,
    has_work: Notify,
    progress: Mutex<Progress>,
    has_progressed: Notify,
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
        let is_written = |progress: &Progress| progress.on_disk >= self.sequence;
        let progress = self
            .journal
            .wait_for(|progress| is_written(progress) || progress.error.is_some())
            .await;
        match progress.error {
            Some(ref error) if !is_written(&progress) => Err(error.clone()),
            _ => Ok(()),
        }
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
            has_work: Notify::new(),
            progress: Mutex::new(Progress { file_size, ..Progress::default() }),
            has_progressed: Notify::new(),
        });
        let shared = journal.clone();
        threads::spawn("journal".into(), async move || writer::run(&shared, file).await)?;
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
        lock(&self.progress).clone()
    }

    /// Writes what is queued, and gives up the file.
    pub async fn close(&self) {
        self.state().is_closing = true;
        self.has_work.notify_one();
        self.wait_for(|progress| progress.is_closed).await;
    }

    async fn wait_for(&self, is_enough: impl Fn(&Progress) -> bool) -> Progress {
        loop {
            let has_progressed = self.has_progressed.notified();
            let progress = self.progress();
            if is_enough(&progress) {
                return progress;
            }
            has_progressed.await;
        }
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
}
