//! The files in `state_dir` that snapshots use, with a deadline on every call.

use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use crate::timed_io::TimedIo;

/// Each method is one step on the file system, so that a simulation can fail any.
pub trait Files: Send + Sync {
    fn names(&self) -> io::Result<Vec<String>>;
    /// Returns fewer than `len` bytes at the file's end.
    fn read(&self, name: &str, at: u64, len: usize) -> io::Result<Vec<u8>>;
    /// Makes the file if need be.
    fn write(&self, name: &str, at: u64, bytes: &[u8]) -> io::Result<()>;
    fn sync(&self, name: &str) -> io::Result<()>;
    fn remove(&self, name: &str) -> io::Result<()>;
}

/// Once a call is overdue, every later one fails at once for as long as that hangs.
pub struct TimedFiles {
    files: Arc<dyn Files>,
    io: TimedIo,
    patience: Duration,
}

struct Folder(PathBuf);

impl TimedFiles {
    pub fn new(folder: &Path, patience: Duration) -> TimedFiles {
        TimedFiles { files: open(folder), io: TimedIo::new(1), patience }
    }

    pub async fn names(&self) -> io::Result<Vec<String>> {
        self.call("", |files, _| files.names()).await
    }

    pub async fn read(&self, name: &str, at: u64, len: usize) -> io::Result<Vec<u8>> {
        self.call(name, move |files, name| files.read(name, at, len)).await
    }

    pub async fn write(&self, name: &str, at: u64, bytes: Vec<u8>) -> io::Result<()> {
        self.call(name, move |files, name| files.write(name, at, &bytes)).await
    }

    pub async fn sync(&self, name: &str) -> io::Result<()> {
        self.call(name, |files, name| files.sync(name)).await
    }

    /// A file that is absent is no error.
    pub async fn remove(&self, name: &str) -> io::Result<()> {
        match self.call(name, |files, name| files.remove(name)).await {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => removed,
        }
    }

    async fn call<T: Send + 'static>(
        &self,
        name: &str,
        work: impl FnOnce(&dyn Files, &str) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let files = self.files.clone();
        let name = name.to_owned();
        self.io.call(self.patience, move || work(&*files, &name)).await?
    }
}

fn open(folder: &Path) -> Arc<dyn Files> {
    #[cfg(feature = "simulation")]
    if let Some(machine) = crate::machine::current() {
        return machine.files();
    }
    Arc::new(Folder(folder.into()))
}

impl Files for Folder {
    fn names(&self) -> io::Result<Vec<String>> {
        let name = |entry: fs::DirEntry| entry.file_name().to_string_lossy().into_owned();
        fs::read_dir(&self.0)?.map(|entry| entry.map(name)).collect()
    }

    fn read(&self, name: &str, at: u64, len: usize) -> io::Result<Vec<u8>> {
        let mut file = File::open(self.0.join(name))?;
        let len = file.metadata()?.len().saturating_sub(at).min(len as u64);
        let mut bytes = Vec::with_capacity(len as usize);
        file.seek(SeekFrom::Start(at))?;
        file.take(len).read_to_end(&mut bytes)?;
        Ok(bytes)
    }

    /// Keys and values can be private, so only this user may read them.
    fn write(&self, name: &str, at: u64, bytes: &[u8]) -> io::Result<()> {
        let path = self.0.join(name);
        let file = File::options().write(true).create(true).truncate(false).mode(0o600).open(path);
        file?.write_all_at(bytes, at)
    }

    fn sync(&self, name: &str) -> io::Result<()> {
        File::open(self.0.join(name))?.sync_data()
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.0.join(name))
    }
}
