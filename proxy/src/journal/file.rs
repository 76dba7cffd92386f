//! The journal's file: loading it, appending to it and replacing it, each safe against a crash.

use std::fs::TryLockError;
use std::io::{self, BufReader};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::format::{self, Ending, Record, Tail, Unreadable};
use crate::disk::{self, Disk};

const READ_BUFFER: usize = 256 * 1024;

/// A draft is synced in steps of this size, so that no one sync holds up commits for long.
const DRAFT_SYNC_STEP: usize = 8 << 20;

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("another Cacheway is using {}; give each its own `state_dir`", .0.display())]
    Taken(PathBuf),
    #[error("can't keep the journal in {}: {}; set `state_dir` to a folder that this user can write to", .0.display(), .1)]
    Io(PathBuf, #[source] io::Error),
    #[error("can't load the journal in {}: the disk hasn't answered for {:?}", .0.display(), .1)]
    Hung(PathBuf, Duration),
    #[error("can't read the journal {}: {}. Start that release, or flush the servers and then remove the file", .0.display(), .1)]
    Newer(PathBuf, #[source] Unreadable),
    #[error(
        "can't read the journal {}: {}. Servers may hold values that it says are deleted: restore the file, or start with --recover-journal, which keeps them out until they are flushed",
        .0.display(), .1
    )]
    Damaged(PathBuf, #[source] Unreadable),
}

#[derive(Clone, Copy, PartialEq)]
pub enum WhenDamaged {
    Refuse,
    Recover,
}

/// What the last process has left.
#[derive(Clone, Copy, PartialEq)]
pub enum Legacy {
    /// All that it had acknowledged.
    Whole,
    /// All but what it was allowed to acknowledge without the disk.
    Crashed,
    Damaged,
}

pub struct JournalFile {
    disk: Box<dyn Disk>,
    len: usize,
    /// Whether the file lacks records or has an unknown end, so that only a snapshot can follow.
    pub is_behind: bool,
    draft_len: usize,
}

impl JournalFile {
    /// Hands each record to `apply`.
    pub fn open(
        folder: &Path,
        when_damaged: WhenDamaged,
        apply: impl FnMut(&str, Record),
    ) -> Result<(JournalFile, Legacy), OpenError> {
        let disk = open_disk(folder).map_err(|error| match error {
            TryLockError::WouldBlock => OpenError::Taken(folder.into()),
            TryLockError::Error(error) => OpenError::Io(folder.into(), error),
        })?;
        let mut file = JournalFile { disk, len: 0, is_behind: false, draft_len: 0 };
        let path = folder.join(disk::JOURNAL);
        let legacy = match file.load(apply) {
            Ok(legacy) => legacy,
            Err(Unreadable::Io(error)) => return Err(OpenError::Io(folder.into(), error)),
            Err(newer @ Unreadable::Newer(_)) => return Err(OpenError::Newer(path, newer)),
            Err(damage) if when_damaged == WhenDamaged::Refuse => {
                return Err(OpenError::Damaged(path, damage));
            }
            Err(damage) => {
                tracing::error!(%damage, "the journal has lost deletes; its servers stay out until they are flushed");
                file.disk.keep_as_damaged();
                file.is_behind = true;
                Legacy::Damaged
            }
        };
        file.disk.keep_spare_room();
        Ok((file, legacy))
    }

    fn load(&mut self, apply: impl FnMut(&str, Record)) -> Result<Legacy, Unreadable> {
        let content = match self.disk.open() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                self.extend_draft(&[]).and_then(|()| self.finish_draft())?;
                return Ok(Legacy::Whole);
            }
            opened => BufReader::with_capacity(READ_BUFFER, opened?),
        };
        let Ending { len, tail, is_current } = format::read(content, apply)?;
        self.len = len;
        if tail == Tail::Torn {
            tracing::warn!("dropped the journal's torn tail, which no client was told of");
        }
        // `Closed` goes too, so that a crash shows. That needs no room on the disk.
        if tail != Tail::None {
            self.disk.truncate(len)?;
        }
        // The last process may have died between a write or a rename and its sync. A power cut would
        // undo that, with all that this process builds on it.
        self.disk.sync()?;
        self.disk.sync_folder()?;
        // A power cut may have left the mark one write behind.
        self.is_behind = !is_current || self.write_mark().is_err();
        Ok(if tail == Tail::Closed { Legacy::Whole } else { Legacy::Crashed })
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn draft_len(&self) -> usize {
        self.draft_len
    }

    pub fn append(&mut self, records: &[u8]) -> io::Result<()> {
        self.is_behind = true;
        self.disk.write(self.len, records)?;
        self.disk.sync()?;
        self.len += records.len();
        self.write_mark()?;
        self.is_behind = false;
        Ok(())
    }

    /// It must follow a sync, so that it never claims too much. It reaches the disk with the next.
    fn write_mark(&mut self) -> io::Result<()> {
        self.disk.write(format::MARK_AT, &format::mark(self.len))
    }

    /// Says that the file is complete, unless it is behind.
    pub fn close(&mut self) -> io::Result<()> {
        if self.is_behind {
            return Ok(());
        }
        let mut record = Vec::new();
        format::append(&mut record, "", Record::Closed);
        self.disk.write(self.len, &record)?;
        self.disk.sync()
    }

    /// Adds records to the draft, which is begun if there is none.
    pub fn extend_draft(&mut self, records: &[u8]) -> io::Result<()> {
        if self.draft_len == 0 {
            self.disk.create_draft()?;
            self.disk.write_draft(0, &format::file_header())?;
            self.draft_len = format::FILE_HEADER_LEN;
        }
        let steps = self.draft_len / DRAFT_SYNC_STEP;
        self.disk.write_draft(self.draft_len, records)?;
        self.draft_len += records.len();
        if self.draft_len / DRAFT_SYNC_STEP > steps { self.disk.sync_draft() } else { Ok(()) }
    }

    /// After a crash, the file has either its old content or all of the draft.
    pub fn finish_draft(&mut self) -> io::Result<()> {
        self.disk.write_draft(format::MARK_AT, &format::mark(self.draft_len))?;
        self.disk.sync_draft()?;
        self.is_behind = true;
        self.disk.rename_draft()?;
        self.len = std::mem::take(&mut self.draft_len);
        self.disk.sync_folder()?;
        self.is_behind = false;
        self.disk.keep_spare_room();
        Ok(())
    }

    pub fn discard_draft(&mut self) {
        self.draft_len = 0;
        self.disk.discard_draft();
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
        fn open(&mut self) -> io::Result<Box<dyn io::Read>> {
            Ok(Box::new(io::Cursor::new(format::file_header())))
        }
        fn sync(&mut self) -> io::Result<()> {
            self.0.send("file").map_err(io::Error::other)
        }
        fn sync_folder(&mut self) -> io::Result<()> {
            self.0.send("folder").map_err(io::Error::other)
        }
        fn write(&mut self, _: usize, _: &[u8]) -> io::Result<()> {
            self.0.send("mark").map_err(io::Error::other)
        }
        fn truncate(&mut self, _: usize) -> io::Result<()> {
            unreachable!()
        }
        fn create_draft(&mut self) -> io::Result<()> {
            unreachable!()
        }
        fn write_draft(&mut self, _: usize, _: &[u8]) -> io::Result<()> {
            unreachable!()
        }
        fn sync_draft(&mut self) -> io::Result<()> {
            unreachable!()
        }
        fn rename_draft(&mut self) -> io::Result<()> {
            unreachable!()
        }
    }

    #[test]
    fn what_the_last_process_left_is_synced_before_it_is_used() {
        let (sender, syncs) = channel();
        let disk = Box::new(Watched(sender));
        JournalFile { disk, len: 0, is_behind: false, draft_len: 0 }.load(|_, _| {}).unwrap();
        assert_eq!(syncs.try_iter().collect::<Vec<_>>(), ["file", "folder", "mark"]);
    }
}
