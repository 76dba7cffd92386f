//! A disk with one journal on it. A call takes effect when the disk gets to it, and lasts through a
//! power cut only once it has been synced.

use std::collections::VecDeque;
use std::io::{self, Read};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use fastrand::Rng;
use tokio::time::Instant;

use crate::random::{milliseconds, up_to};

const SECTOR: usize = 512;

/// The one place where a file is overwritten.
const MARK_AT: usize = 12;

/// The journal has written all that waited this long after a hang.
const CATCH_UP: Duration = Duration::from_millis(50);

#[derive(Clone)]
pub struct Disk(Arc<Mutex<State>>);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Trouble {
    /// Each call fails or not, at random.
    Errors,
    /// Every write that needs room fails, after some of its bytes.
    Full,
    /// No sync completes while it lasts.
    Slow,
    /// The same, for longer than the proxy waits.
    Hung,
}

struct State {
    random: Rng,
    journal: Option<File>,
    draft: File,
    /// What the folder had as its journal when it was last synced, if a rename has followed.
    before_rename: Option<Option<File>>,
    /// Each with the time at which it is done.
    queue: VecDeque<(Instant, Step)>,
    trouble: Option<(Trouble, Instant)>,
    /// Whether a call has failed, and the journal has not begun to be replaced without one since.
    has_failed: bool,
    /// When the last such replacement is done.
    mended_at: Option<Instant>,
}

#[derive(Default)]
struct File {
    bytes: Vec<u8>,
    synced: usize,
    /// The bytes that were there at the last sync, where they have been overwritten since.
    overwritten: Option<(usize, Vec<u8>)>,
}

impl File {
    fn write(&mut self, at: usize, bytes: &[u8]) {
        let end = at + bytes.len();
        if at < self.synced && self.overwritten.is_none() {
            self.overwritten = Some((at, self.bytes[at..end].to_vec()));
        }
        self.bytes.resize(self.bytes.len().max(end), 0);
        self.bytes[at..end].copy_from_slice(bytes);
    }

    fn sync(&mut self) {
        self.synced = self.bytes.len();
        self.overwritten = None;
    }
}

enum Step {
    Write(usize, Vec<u8>),
    Truncate(usize),
    Sync,
    CreateDraft,
    WriteDraft(usize, Vec<u8>),
    SyncDraft,
    Rename,
    SyncFolder,
}

impl Disk {
    pub fn new(random: Rng) -> Disk {
        Disk(Arc::new(Mutex::new(State {
            random,
            journal: None,
            draft: File::default(),
            before_rename: None,
            queue: VecDeque::new(),
            trouble: None,
            has_failed: false,
            mended_at: None,
        })))
    }

    pub fn disturb(&self, trouble: Trouble, until: Instant) {
        let mut state = self.state();
        state.trouble = Some((trouble, until));
        if trouble == Trouble::Hung {
            state.mended_at = state.mended_at.max(Some(until + CATCH_UP));
        }
    }

    /// Cuts the journal short or zeroes its end, whether or not that was synced.
    pub fn damage(&self) {
        let state = &mut *self.state();
        let Some(file) = &mut state.journal else { return };
        let kept = state.random.usize(..=file.bytes.len());
        if state.random.bool() {
            file.bytes.truncate(kept);
        } else {
            file.bytes[kept..].fill(0);
        }
        file.sync();
    }

    /// Whether the journal may have records that the disk has refused.
    pub fn is_failing(&self) -> bool {
        self.has_failed_since(Instant::now())
    }

    pub fn has_failed_since(&self, moment: Instant) -> bool {
        let state = self.state();
        state.has_failed || state.mended_at.is_some_and(|mended| moment <= mended)
    }

    pub fn is_troubled(&self) -> bool {
        self.state().trouble.is_some()
    }

    /// Whether the journal has `text`, and would still after a power cut.
    pub fn has_synced(&self, text: &str) -> bool {
        let state = self.state();
        let has = |file: &Option<File>| {
            let synced = file.as_ref().map_or(&[][..], |file| &file.bytes[..file.synced]);
            memchr::memmem::find(synced, text.as_bytes()).is_some()
        };
        has(&state.journal) && state.before_rename.as_ref().is_none_or(has)
    }

    pub fn is_idle(&self) -> bool {
        self.state().queue.is_empty()
    }

    /// The process has died, and so never makes the calls that the disk had not got to.
    pub fn abandon(&self) {
        let mut state = self.state();
        state.queue.clear();
        state.has_failed = false;
    }

    pub fn cut_power(&self) {
        let state = &mut *self.state();
        if let Some(earlier) = state.before_rename.take()
            && state.random.bool()
        {
            state.journal = earlier;
        }
        let Some(file) = &mut state.journal else { return };
        // A sector is written whole or not at all.
        if let Some((at, bytes)) = file.overwritten.take()
            && state.random.bool()
        {
            file.write(at, &bytes);
        }
        let kept = state.random.usize(file.synced..=file.bytes.len());
        if state.random.bool() {
            file.bytes.truncate(kept);
        } else {
            // The file had grown, and its last sectors were not written yet.
            file.bytes[(kept - kept % SECTOR).max(file.synced)..].fill(0);
        }
        file.sync();
    }

    /// Catches up with the clock first.
    fn state(&self) -> MutexGuard<'_, State> {
        let mut state = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let now = Instant::now();
        while let Some((_, step)) = state.queue.pop_front_if(|(done, _)| *done <= now) {
            state.apply(step);
        }
        state.trouble.take_if(|(_, until)| *until <= now);
        state
    }
}

impl State {
    fn submit(&mut self, mut step: Step) -> io::Result<()> {
        let mut done = self.queue.back().map_or_else(Instant::now, |(done, _)| *done);
        let is_sync = matches!(step, Step::Sync | Step::SyncDraft | Step::SyncFolder);
        let is_write =
            matches!(step, Step::Write(at, _) | Step::WriteDraft(at, _) if at != MARK_AT);
        if is_sync {
            done += up_to(&mut self.random, milliseconds(2));
        }
        let error = match self.trouble {
            Some((Trouble::Slow | Trouble::Hung, until)) if is_sync => {
                done = done.max(until);
                None
            }
            Some((Trouble::Full, _)) if is_write => Some(io::ErrorKind::StorageFull),
            Some((Trouble::Errors, _)) if self.random.bool() => Some(io::ErrorKind::Other),
            _ => None,
        };
        let Some(error) = error else {
            if matches!(step, Step::SyncFolder) && std::mem::take(&mut self.has_failed) {
                self.mended_at = self.mended_at.max(Some(done));
            }
            self.queue.push_back((done, step));
            return Ok(());
        };
        self.has_failed = true;
        if is_write && let Step::Write(_, bytes) | Step::WriteDraft(_, bytes) = &mut step {
            bytes.truncate(self.random.usize(..=bytes.len()));
            self.queue.push_back((done, step));
        }
        Err(error.into())
    }

    fn apply(&mut self, step: Step) {
        match (step, &mut self.journal) {
            (Step::Write(at, bytes), Some(file)) => file.write(at, &bytes),
            (Step::Truncate(len), Some(file)) => {
                file.bytes.truncate(len);
                file.synced = file.synced.min(len);
            }
            (Step::Sync, Some(file)) => file.sync(),
            (Step::Write(..) | Step::Truncate(_) | Step::Sync, None) => {
                unreachable!("the journal is made before it is written")
            }
            (Step::CreateDraft, _) => self.draft = File::default(),
            (Step::WriteDraft(at, bytes), _) => self.draft.write(at, &bytes),
            (Step::SyncDraft, _) => self.draft.sync(),
            (Step::Rename, journal) => {
                let earlier = journal.replace(std::mem::take(&mut self.draft));
                self.before_rename.get_or_insert(earlier);
            }
            (Step::SyncFolder, _) => self.before_rename = None,
        }
    }
}

impl cacheway::simulation::Disk for Disk {
    fn open(&mut self) -> io::Result<Box<dyn Read>> {
        let state = self.state();
        let file = state.journal.as_ref().ok_or(io::ErrorKind::NotFound)?;
        Ok(Box::new(io::Cursor::new(file.bytes.clone())))
    }

    fn write(&mut self, at: usize, bytes: &[u8]) -> io::Result<()> {
        self.state().submit(Step::Write(at, bytes.into()))
    }

    fn truncate(&mut self, len: usize) -> io::Result<()> {
        self.state().submit(Step::Truncate(len))
    }

    fn sync(&mut self) -> io::Result<()> {
        self.state().submit(Step::Sync)
    }

    fn create_draft(&mut self) -> io::Result<()> {
        self.state().submit(Step::CreateDraft)
    }

    fn write_draft(&mut self, at: usize, bytes: &[u8]) -> io::Result<()> {
        self.state().submit(Step::WriteDraft(at, bytes.into()))
    }

    fn sync_draft(&mut self) -> io::Result<()> {
        self.state().submit(Step::SyncDraft)
    }

    fn rename_draft(&mut self) -> io::Result<()> {
        self.state().submit(Step::Rename)
    }

    fn sync_folder(&mut self) -> io::Result<()> {
        self.state().submit(Step::SyncFolder)
    }

    fn busy_until(&self) -> Option<Instant> {
        self.state().queue.back().map(|(done, _)| *done)
    }
}
