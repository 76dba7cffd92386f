//! [`Files`], with a deadline on every call.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use crate::files::{Files, Folder};
use crate::timed_io::TimedIo;

/// Once a call is overdue, every later one fails at once for as long as that hangs.
pub struct TimedFiles {
    files: Arc<dyn Files>,
    io: TimedIo,
    patience: Duration,
}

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
