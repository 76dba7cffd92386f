//! The files in `state_dir` that snapshots use.

use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::PathBuf;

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

pub struct Folder(pub PathBuf);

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
