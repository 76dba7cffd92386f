//! The journal: the invalidations that servers have missed, kept across crashes.
//!
//! Workers change the state in memory and queue a record. One thread writes whatever has been
//! queued, with one fsync for all of it. The healthy path reads one flag and touches nothing else.

mod backlog;
mod departed;
mod drains;
mod expiry;
mod file;
mod format;
mod holds;
mod keys;
mod losses;
mod moves;
mod notes;
mod pacing;
mod progress;
mod snapshot;
mod state;
#[cfg(test)]
mod tests;
mod writer;

use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use indexmap::{IndexMap, IndexSet};
use tokio::sync::{Notify, oneshot};
use tokio::time::{sleep, timeout};

pub use backlog::{Access, Backlog, Obstacle, Replaying, Summary};
pub use departed::CannotForget;
pub use drains::{Drain, DrainedBy, InUse};
pub use file::{OpenError, WhenDamaged};
pub use holds::{LateWrite, WriteInFlight};
pub use keys::{StoredKey, StoredKeys, key_of, stored_key};
pub use notes::read_note;
pub use pacing::{Delivery, Pacer, Timing};
pub use progress::{Commit, Progress};
pub use state::Flush;

use crate::sync::lock;
use crate::threads;
use file::{JournalFile, Legacy};
use state::State;
use writer::Writer;

const WATCH_EVERY: Duration = Duration::from_millis(500);

/// A start has no client waiting, so the disk gets this many times as long.
const START_PATIENCE: u32 = 5;

#[derive(Default)]
pub struct Journal {
    state: Mutex<State>,
    has_work: Notify,
    progress: Mutex<Progress>,
    has_progressed: Notify,
}

/// What the journal takes from a config.
#[derive(Default)]
pub struct Settings {
    pub max_bytes: usize,
    /// How long anybody waits for the disk.
    pub patience: Duration,
    /// Each backlog, with the longest that a value lives on its server.
    pub lifetimes: IndexMap<String, Duration>,
    /// Those of them that the config's routes lead to. Any other backlog overflows before these do.
    pub live: IndexSet<String>,
    /// Those that have `drained: true`.
    pub drained: IndexSet<String>,
}

impl Journal {
    /// Takes ownership of the journal in `folder`, and loads it.
    pub async fn open(
        folder: &Path,
        settings: Settings,
        when_damaged: WhenDamaged,
    ) -> Result<Arc<Journal>, OpenError> {
        let patience = settings.patience.saturating_mul(START_PATIENCE);
        let path = folder.to_owned();
        let (opened, mut has_opened) = oneshot::channel();
        let journal = Journal::start(async move |journal| {
            let file = match journal.load(&path, &settings, when_damaged) {
                Ok(file) => file,
                Err(error) => return drop(opened.send(Err(error))),
            };
            // What was loaded counts as on disk from here on.
            file.settled().await;
            let mut writer = Writer::new(journal, file);
            writer.catch_up().await;
            let _ = opened.send(Ok(()));
            writer.run().await;
        });
        let journal = journal.map_err(|error| OpenError::Io(folder.into(), error))?;
        loop {
            let steps = journal.progress().steps;
            match timeout(patience, &mut has_opened).await {
                Ok(Ok(opened)) => return opened.map(|()| journal),
                Err(_) if journal.progress().steps > steps => {}
                _ => return Err(OpenError::Hung(folder.into(), patience)),
            }
        }
    }

    /// A journal that ends with the process, for servers that do too.
    pub fn without_file(settings: &Settings) -> std::io::Result<Arc<Journal>> {
        let journal = Journal::start(writer::run_without_file)?;
        journal.configure(settings);
        Ok(journal)
    }

    fn start(write: impl AsyncFnOnce(&Journal) + Send + 'static) -> std::io::Result<Arc<Journal>> {
        let journal = Arc::new(Journal::default());
        let shared = journal.clone();
        threads::spawn("journal".into(), async move || {
            write(&shared).await;
            lock(&shared.progress).is_closed = true;
            shared.has_progressed.notify_waiters();
        })?;
        Ok(journal)
    }

    fn load(
        &self,
        folder: &Path,
        settings: &Settings,
        when_damaged: WhenDamaged,
    ) -> Result<JournalFile, OpenError> {
        let mut state = self.state();
        let (file, legacy) = JournalFile::open(folder, when_damaged, |name, record| {
            state.restore(name, record);
            lock(&self.progress).steps += 1;
        })?;
        lock(&self.progress).follows_clean_stop = legacy == Legacy::Whole;
        let mut names: Vec<String> = state.ledgers.keys().cloned().collect();
        if legacy == Legacy::Crashed {
            for name in &names {
                state.quarantine(name);
            }
        }
        drop(state);
        self.configure(settings);
        let mut state = self.state();
        state.was_damaged = legacy == Legacy::Damaged;
        // The records that are lost may have been about any server.
        names.extend(settings.lifetimes.keys().cloned());
        for name in &names {
            if legacy == Legacy::Damaged || state.ledger(name).flush == Some(Flush::Overflowed) {
                state.overflow(name);
            }
        }
        state.limit_departed();
        Ok(file)
    }

    /// The backlog of the named server, which is kept whether or not the config has that server.
    pub fn backlog(self: &Arc<Self>, name: &str) -> Backlog {
        Backlog {
            journal: self.clone(),
            name: name.into(),
            signals: self.state().ledger(name).signals.clone(),
        }
    }

    /// Call before a config's routes get any request.
    pub fn configure(&self, settings: &Settings) {
        lock(&self.progress).patience = settings.patience;
        let mut state = self.state();
        state.max_bytes = settings.max_bytes;
        state.live.clone_from(&settings.live);
        state.drained_by_config.clone_from(&settings.drained);
        state.publish_drains();
        state.configs += 1;
        for (name, lifetime) in &settings.lifetimes {
            state.allow_lifetime(name, *lifetime);
            state.ledger(name).last_config = state.configs;
        }
        self.wake_writer(&mut state);
    }

    pub fn was_damaged(&self) -> bool {
        self.state().was_damaged
    }

    /// Every backlog, by name.
    pub fn summaries(&self) -> Vec<(String, Summary)> {
        self.state()
            .ledgers
            .iter()
            .map(|(name, ledger)| (name.clone(), Summary::of(ledger)))
            .collect()
    }

    /// What a start has written is no sign of a missed delete.
    pub fn count_syncs_from_now(&self) {
        lock(&self.progress).syncs = 0;
    }

    /// Has the writer take what was queued without a commit.
    pub fn sync_soon(&self) {
        self.wake_writer(&mut self.state());
    }

    /// [`Self::sync_soon`], for a caller that waits.
    pub fn commit_all(self: &Arc<Self>) -> Commit {
        self.commit(&mut self.state())
    }

    /// Ends quarantines when they are over, and notices a hung disk that no client is waiting for.
    pub async fn watch(self: Arc<Self>) {
        let end_quarantines = async {
            loop {
                sleep(WATCH_EVERY).await;
                let mut state = self.state();
                if state.end_quarantines() {
                    self.wake_writer(&mut state);
                }
            }
        };
        let wait_for_commits = async {
            loop {
                sleep(WATCH_EVERY).await;
                let sequence = self.state().committed;
                let _ = Commit { journal: self.clone(), sequence, is_needed: true }.on_disk().await;
            }
        };
        tokio::join!(biased; end_quarantines, wait_for_commits);
    }

    /// Writes what is queued, and gives up the file.
    pub async fn close(&self) {
        self.state().is_closing = true;
        self.has_work.notify_one();
        loop {
            let steps = self.progress().steps;
            if self.wait_for(|progress| progress.is_closed).await {
                return;
            }
            if self.progress().steps == steps {
                tracing::error!(
                    "the disk doesn't answer; stopping without the journal's last write"
                );
                return;
            }
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    fn wake_writer(&self, state: &mut State) {
        state.committed = state.sequence;
        if !state.unwritten.is_empty() {
            self.has_work.notify_one();
        }
    }

    fn commit(self: &Arc<Self>, state: &mut State) -> Commit {
        self.wake_writer(state);
        Commit { journal: self.clone(), sequence: state.sequence, is_needed: true }
    }
}
