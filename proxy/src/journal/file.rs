//! The journal's file: loading it, appending to it and replacing it, each safe against a crash.

use std::fs::TryLockError;
use std::io;
use std::path::{Path, PathBuf};

use super::format::{self, Unreadable};
use super::state::State;
use crate::disk::{self, Disk};

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("another Cacheway is using {}; give each its own `state_dir`", .0.display())]
    Taken(PathBuf),
    #[error("can't keep the journal in {}: {}; set `state_dir` to a folder that this user can write to", .0.display(), .1)]
    Io(PathBuf, #[source] io::Error),
    #[error(
        "can't read the journal {}: {}. Servers may hold values that it says are deleted: restore the file, or flush the servers and then remove it",
        .0.display(), .1
    )]
    Unreadable(PathBuf, #[source] Unreadable),
}

pub struct JournalFile {
    disk: Box<dyn Disk>,
    len: usize,
}

impl JournalFile {
    pub fn open(folder: &Path, state: &mut State) -> Result<JournalFile, OpenError> {
        let disk = open_disk(folder).map_err(|error| match error {
            TryLockError::WouldBlock => OpenError::Taken(folder.into()),
            TryLockError::Error(error) => OpenError::Io(folder.into(), error),
        })?;
        JournalFile::load(disk, folder, state)
    }

    fn load(
        disk: Box<dyn Disk>,
        folder: &Path,
        state: &mut State,
    ) -> Result<JournalFile, OpenError> {
        let failed = |error| OpenError::Io(folder.into(), error);
        let mut file = JournalFile { disk, len: 0 };
        let bytes = match file.disk.read() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                file.replace(&format::file_header()).map_err(failed)?;
                return Ok(file);
            }
            read => read.map_err(failed)?,
        };
        let torn = format::read(&bytes, |name, record| state.restore(name, record))
            .map_err(|error| OpenError::Unreadable(folder.join("journal"), error))?;
        file.len = bytes.len() - torn;
        if torn > 0 {
            tracing::warn!(
                bytes = torn,
                "dropped the journal's torn tail, which no client was told of"
            );
            file.disk.truncate(file.len).map_err(failed)?;
        }
        // The last process may have died between a write or a rename and its sync. A power cut would
        // undo that, with all that this process builds on it.
        file.disk.sync().and_then(|()| file.disk.sync_folder()).map_err(failed)?;
        Ok(file)
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn append(&mut self, records: &[u8]) -> io::Result<()> {
        self.len += records.len();
        self.disk.append(records)?;
        self.disk.sync()
    }

    /// After a crash, the file has either its old content or all of the new.
    pub fn replace(&mut self, content: &[u8]) -> io::Result<()> {
        let disk = &mut self.disk;
        disk.write_draft(content)
            .and_then(|()| disk.sync_draft())
            .and_then(|()| disk.rename_draft())
            .inspect_err(|_| disk.discard_draft())?;
        self.len = content.len();
        disk.sync_folder()
    }

    /// Completes when the disk has done all that it was asked.
    pub async fn settled(&self) {
        if let Some(done) = self.disk.busy_until() {
            tokio::time::sleep_until(done).await;
        }
    }
}

fn open_disk(folder: &Path) -> Result<Box<dyn Disk>, TryLockError> {
    #[cfg(feature = "simulation")]
    if let Some(machine) = crate::machine::current() {
        return Ok(machine.disk());
    }
    disk::open(folder)
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc::{Sender, channel};

    use super::*;

    /// Has an empty journal, and reports its syncs.
    struct Watched(Sender<&'static str>);

    impl Disk for Watched {
        fn read(&mut self) -> io::Result<Vec<u8>> {
            Ok(format::file_header())
        }
        fn sync(&mut self) -> io::Result<()> {
            self.0.send("file").map_err(io::Error::other)
        }
        fn sync_folder(&mut self) -> io::Result<()> {
            self.0.send("folder").map_err(io::Error::other)
        }
        fn append(&mut self, _: &[u8]) -> io::Result<()> {
            unreachable!()
        }
        fn truncate(&mut self, _: usize) -> io::Result<()> {
            unreachable!()
        }
        fn write_draft(&mut self, _: &[u8]) -> io::Result<()> {
            unreachable!()
        }
        fn sync_draft(&mut self) -> io::Result<()> {
            unreachable!()
        }
        fn rename_draft(&mut self) -> io::Result<()> {
            unreachable!()
        }
        fn discard_draft(&mut self) {}
    }

    #[test]
    fn what_the_last_process_left_is_synced_before_it_is_used() {
        let (sender, syncs) = channel();
        JournalFile::load(Box::new(Watched(sender)), Path::new("state"), &mut State::default())
            .unwrap();
        assert_eq!(syncs.try_iter().collect::<Vec<_>>(), ["file", "folder"]);
    }
}
