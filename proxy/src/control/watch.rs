//! Noticing that the config file has changed, and that whoever changes it has finished.
//!
//! The path is looked up anew each time, which covers an editor's rename and a swapped link alike.
//! That happens on a thread of its own, which a disk that hangs can hold up without harm.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use tokio::sync::watch;

const LOOK_EVERY: Duration = Duration::from_millis(100);

/// A file is taken only when it has stayed the same for this long.
const QUIET_TIME: Duration = Duration::from_millis(400);

/// Device, inode, size and the time of the last change. `None` while there is no file.
type Stamp = Option<(u64, u64, u64, i64, i64)>;

/// Hears whether the file has settled, each time that changes.
pub struct FileWatch(watch::Receiver<bool>);

impl FileWatch {
    pub fn start(path: &Path) -> std::io::Result<FileWatch> {
        let mut looker = Looker {
            path: path.into(),
            stamp: stamp(path),
            changed_at: None,
            writers: Default::default(),
        };
        looker.writers.is_being_written(path);
        let (sender, receiver) = watch::channel(false);
        std::thread::Builder::new().name("watch".into()).spawn(move || {
            while !sender.is_closed() {
                std::thread::sleep(LOOK_EVERY);
                looker.look(&sender);
            }
        })?;
        Ok(FileWatch(receiver))
    }

    /// Completes when the file has changed and is whole. It may be dropped and called again.
    pub async fn settled(&mut self) {
        while self.0.changed().await.is_ok() {
            if *self.0.borrow_and_update() {
                return;
            }
        }
        std::future::pending().await
    }
}

struct Looker {
    path: PathBuf,
    stamp: Stamp,
    changed_at: Option<Instant>,
    writers: writers::Writers,
}

impl Looker {
    fn look(&mut self, settled: &watch::Sender<bool>) {
        let stamp = stamp(&self.path);
        let is_being_written = self.writers.is_being_written(&self.path);
        let is_quiet = self.changed_at.is_some_and(|at| at.elapsed() >= QUIET_TIME);
        if stamp != self.stamp {
            self.stamp = stamp;
            self.changed_at = Some(Instant::now());
            settled.send_replace(false);
        } else if is_quiet && !is_being_written {
            self.changed_at = None;
            settled.send_replace(true);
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
