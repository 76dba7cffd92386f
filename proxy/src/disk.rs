//! The files in `state_dir`: the journal, and the draft that replaces it.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use tokio::time::Instant;

/// Each method is one call to the file system, so that a simulation can fail or crash at any.
pub trait Disk: Send {
    fn read(&mut self) -> io::Result<Vec<u8>>;
    fn append(&mut self, bytes: &[u8]) -> io::Result<()>;
    fn truncate(&mut self, len: usize) -> io::Result<()>;
    fn sync(&mut self) -> io::Result<()>;
    fn write_draft(&mut self, bytes: &[u8]) -> io::Result<()>;
    fn sync_draft(&mut self) -> io::Result<()>;
    /// Makes the draft the journal.
    fn rename_draft(&mut self) -> io::Result<()>;
    fn discard_draft(&mut self);
    fn sync_folder(&mut self) -> io::Result<()>;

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

const JOURNAL: &str = "journal";
const DRAFT: &str = "journal.new";

/// Makes the folder if need be, and locks it.
pub fn open(path: &Path) -> Result<Box<dyn Disk>, TryLockError> {
    DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(TryLockError::Error)?;
    let ownership = create(&path.join("lock")).map_err(TryLockError::Error)?;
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
    fn read(&mut self) -> io::Result<Vec<u8>> {
        let path = self.path.join(JOURNAL);
        self.journal = Some(File::options().append(true).open(&path)?);
        fs::read(path)
    }

    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        opened(&self.journal)?.write_all(bytes)
    }

    fn truncate(&mut self, len: usize) -> io::Result<()> {
        opened(&self.journal)?.set_len(len as u64)
    }

    fn sync(&mut self) -> io::Result<()> {
        opened(&self.journal)?.sync_data()
    }

    fn write_draft(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.draft.insert(create(&self.path.join(DRAFT))?).write_all(bytes)
    }

    fn sync_draft(&mut self) -> io::Result<()> {
        opened(&self.draft)?.sync_all()
    }

    fn rename_draft(&mut self) -> io::Result<()> {
        fs::rename(self.path.join(DRAFT), self.path.join(JOURNAL))?;
        self.journal = self.draft.take();
        Ok(())
    }

    fn discard_draft(&mut self) {
        self.draft = None;
        let _ = fs::remove_file(self.path.join(DRAFT));
    }

    fn sync_folder(&mut self) -> io::Result<()> {
        self.folder.sync_all()
    }
}

fn opened(file: &Option<File>) -> io::Result<&File> {
    file.as_ref().ok_or(io::ErrorKind::NotFound.into())
}

/// Keys can be private, so only this user may read them.
fn create(path: &Path) -> io::Result<File> {
    File::options().write(true).create(true).truncate(true).mode(0o600).open(path)
}
