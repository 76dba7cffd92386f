//! Noticing that the config file has changed, and that whoever changes it has finished.
//!
//! The path is looked up anew each time, which covers an editor's rename and a swapped link alike.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

const LOOK_EVERY: Duration = Duration::from_millis(100);

/// A file is taken only when it has stayed the same for this long.
const QUIET_TIME: Duration = Duration::from_millis(400);

/// Device, inode, size and the time of the last change. `None` while there is no file.
type Stamp = Option<(u64, u64, u64, i64, i64)>;

pub struct FileWatch {
    path: PathBuf,
    stamp: Stamp,
    changed_at: Option<Instant>,
    writers: writers::Writers,
}

impl FileWatch {
    pub fn new(path: &Path) -> FileWatch {
        let mut watch = FileWatch {
            path: path.into(),
            stamp: stamp(path),
            changed_at: None,
            writers: Default::default(),
        };
        watch.writers.is_being_written(path);
        watch
    }

    /// Completes when the file has changed and is whole. It may be dropped and called again.
    pub async fn settled(&mut self) {
        loop {
            tokio::time::sleep(LOOK_EVERY).await;
            let stamp = stamp(&self.path);
            let is_being_written = self.writers.is_being_written(&self.path);
            let is_quiet = self.changed_at.is_some_and(|at| at.elapsed() >= QUIET_TIME);
            if stamp != self.stamp {
                self.stamp = stamp;
                self.changed_at = Some(Instant::now());
            } else if is_quiet && !is_being_written {
                self.changed_at = None;
                return;
            }
        }
    }
}

pub(super) fn stamp(path: &Path) -> Stamp {
    path.metadata()
        .ok()
        .map(|file| (file.dev(), file.ino(), file.size(), file.ctime(), file.ctime_nsec()))
}

/// A writer may pause for longer than any quiet time, on a file that is valid so far. Linux can
/// tell that it still has the file open.
#[cfg(target_os = "linux")]
mod writers {
    use std::path::{Path, PathBuf};

    use inotify::{EventMask, Inotify, WatchMask};

    /// At each look. Another file in the folder may be written faster than its events can be read.
    const MAX_READS: usize = 256;

    #[derive(Default)]
    pub struct Writers {
        /// The real file, and a watch on its folder.
        watch: Option<(PathBuf, Inotify)>,
        is_open: bool,
    }

    impl Writers {
        pub fn is_being_written(&mut self, path: &Path) -> bool {
            if let Ok(file) = path.canonicalize()
                && self.watch.as_ref().is_none_or(|(watched, _)| *watched != file)
            {
                self.watch = watch_folder_of(&file).map(|inotify| (file, inotify));
                self.is_open = false;
            }
            let Some((file, inotify)) = &mut self.watch else { return false };
            let mut buffer = [0; 4096];
            for _ in 0..MAX_READS {
                let Ok(events) = inotify.read_events(&mut buffer) else { break };
                for event in events {
                    if event.name == file.file_name() || event.mask == EventMask::Q_OVERFLOW {
                        self.is_open = event.mask == EventMask::MODIFY;
                    }
                }
            }
            self.is_open
        }
    }

    fn watch_folder_of(file: &Path) -> Option<Inotify> {
        let inotify = Inotify::init().ok()?;
        let events = WatchMask::MODIFY | WatchMask::CLOSE_WRITE | WatchMask::MOVED_TO;
        inotify.watches().add(file.parent()?, events).ok()?;
        Some(inotify)
    }
}

#[cfg(not(target_os = "linux"))]
mod writers {
    #[derive(Default)]
    pub struct Writers;

    impl Writers {
        pub fn is_being_written(&mut self, _: &std::path::Path) -> bool {
            false
        }
    }
}
