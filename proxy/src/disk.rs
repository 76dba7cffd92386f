//! The files in `state_dir`: the journal, and the draft that replaces it.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use tokio::time::Instant;

/// Each method is one step on the file system, so that a simulation can fail or crash at any.
pub trait Disk: Send {
    /// Opens the journal, and returns its content.
    fn open(&mut self) -> io::Result<Box<dyn Read>>;
    fn write(&mut self, at: usize, bytes: &[u8]) -> io::Result<()>;
    fn truncate(&mut self, len: usize) -> io::Result<()>;
    fn sync(&mut self) -> io::Result<()>;
    fn create_draft(&mut self) -> io::Result<()>;
    fn write_draft(&mut self, at: usize, bytes: &[u8]) -> io::Result<()>;
    fn sync_draft(&mut self) -> io::Result<()>;
    /// Makes the draft the journal.
    fn rename_draft(&mut self) -> io::Result<()>;
    fn sync_folder(&mut self) -> io::Result<()>;

    /// Also gives the spare room up, so that the next draft may fit.
    fn discard_draft(&mut self) {}

    /// Sets some room aside, if there is any. A journal that has filled its disk could otherwise never
    /// be replaced by a smaller one.
    fn keep_spare_room(&mut self) {}

    /// Gives the journal a second name, under which it outlasts being replaced.
    fn keep_as_damaged(&mut self) {}

    /// A simulated disk can't block its caller, and says here when its calls are done.
    fn busy_until(&self) -> Option<Instant> {
        None
    }
}

struct Folder {
    path: PathBuf,
    /// The folder and the journal stay open, so that running out of descriptors doesn't stop appends.
    folder: File,
    journal: Option<File>,
    draft: Option<File>,
    /// A file of its own, since compaction replaces the journal.
    _ownership: File,
}

pub const JOURNAL: &str = "journal";
/// Its content is the token of the last stop's snapshots.
pub const LOCK: &str = "lock";
const DRAFT: &str = "journal.new";
const DAMAGED: &str = "journal.damaged";
const SPARE_ROOM: &str = "journal.room";
const SPARE_BYTES: usize = 1 << 20;

/// Makes the folder if need be, and locks it.
pub fn open(path: &Path) -> Result<Box<dyn Disk>, TryLockError> {
    DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(TryLockError::Error)?;
    let mut options = File::options();
    options.write(true).create(true).truncate(false).mode(0o600);
    let ownership = options.open(path.join(LOCK)).map_err(TryLockError::Error)?;
    ownership.try_lock()?;
    let folder = File::open(path).map_err(TryLockError::Error)?;
    Ok(Box::new(Folder {
        path: path.into(),
        folder,
        journal: None,
        draft: None,
        _ownership: ownership,
    }))
}

impl Disk for Folder {
    fn open(&mut self) -> io::Result<Box<dyn Read>> {
        let file = File::options().read(true).write(true).open(self.path.join(JOURNAL))?;
        Ok(Box::new(self.journal.insert(file).try_clone()?))
    }

    fn write(&mut self, at: usize, bytes: &[u8]) -> io::Result<()> {
        opened(&self.journal)?.write_all_at(bytes, at as u64)
    }

    fn truncate(&mut self, len: usize) -> io::Result<()> {
        opened(&self.journal)?.set_len(len as u64)
    }

    fn sync(&mut self) -> io::Result<()> {
        opened(&self.journal)?.sync_data()
    }

    fn create_draft(&mut self) -> io::Result<()> {
        self.draft = Some(create(&self.path.join(DRAFT))?);
        Ok(())
    }

    fn write_draft(&mut self, at: usize, bytes: &[u8]) -> io::Result<()> {
        opened(&self.draft)?.write_all_at(bytes, at as u64)
    }

    fn sync_draft(&mut self) -> io::Result<()> {
        opened(&self.draft)?.sync_all()
    }

    fn rename_draft(&mut self) -> io::Result<()> {
        fs::rename(self.path.join(DRAFT), self.path.join(JOURNAL))?;
        self.journal = self.draft.take();
        Ok(())
    }

    fn sync_folder(&mut self) -> io::Result<()> {
        self.folder.sync_all()
    }

    fn discard_draft(&mut self) {
        self.draft = None;
        for name in [DRAFT, SPARE_ROOM] {
            let _ = fs::remove_file(self.path.join(name));
        }
    }

    fn keep_spare_room(&mut self) {
        let path = self.path.join(SPARE_ROOM);
        if !path.metadata().is_ok_and(|file| file.len() == SPARE_BYTES as u64) {
            let _ = create(&path).and_then(|mut file| file.write_all(&vec![0xff; SPARE_BYTES]));
        }
    }

    fn keep_as_damaged(&mut self) {
        let _ = fs::remove_file(self.path.join(DAMAGED));
        let _ = fs::hard_link(self.path.join(JOURNAL), self.path.join(DAMAGED));
    }
}

fn opened(file: &Option<File>) -> io::Result<&File> {
    file.as_ref().ok_or(io::ErrorKind::NotFound.into())
}

/// Keys can be private, so only this user may read them.
fn create(path: &Path) -> io::Result<File> {
    File::options().write(true).create(true).truncate(true).mode(0o600).open(path)
}
