//! What sources keep in `state_dir`: this proxy's id, and a ledger for each source and topic.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::ledger::Ledger;
use crate::sync::lock;
use crate::timed_io::TimedIo;

const VERSION: u32 = 1;

/// The thread that saves also measures the lag, so a longer wait could stop reads.
const SAVE_LIMIT: Duration = Duration::from_secs(2);

/// Sources share the id, and a source's old reader may outlive a reload.
static TURN: Mutex<()> = Mutex::new(());

/// This proxy's id is made once and kept, so that a restart goes on from the same offsets.
pub(super) fn instance_id(state_dir: &Path) -> io::Result<String> {
    let _turn = lock(&TURN);
    let path = state_dir.join("instance");
    match fs::read_to_string(&path) {
        Ok(id) if !id.trim().is_empty() => Ok(id.trim().to_owned()),
        _ => {
            let id = format!("{:016x}", fastrand::u64(..));
            replace(&path, id.as_bytes()).map(|()| id)
        }
    }
}

#[derive(Deserialize, Serialize)]
struct Content {
    version: u32,
    /// For an operator, since the file's name is a hash.
    source: String,
    topic: String,
    ledger: Ledger,
}

pub(super) struct LedgerFile {
    path: PathBuf,
    source: String,
    topic: String,
    io: TimedIo,
}

impl LedgerFile {
    pub fn new(state_dir: &Path, source: &str, topic: &str) -> LedgerFile {
        let hash = xxh3_64(format!("{source}\n{topic}").as_bytes());
        let path = state_dir.join(format!("source-{hash:016x}"));
        LedgerFile { path, source: source.to_owned(), topic: topic.to_owned(), io: TimedIo::new(1) }
    }

    /// A file that can't be read may have recorded a loss, so it counts as one.
    pub fn load(&self) -> Option<Ledger> {
        let _turn = lock(&TURN);
        let content = match fs::read(&self.path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return None,
            Err(_) => None,
            Ok(bytes) => serde_json::from_slice::<Content>(&bytes).ok(),
        };
        match content {
            Some(Content { version: VERSION, ledger, .. }) => Some(ledger),
            _ => {
                let file = self.path.display();
                tracing::error!(source = self.source, %file, "can't read how far the source had come");
                Some(Ledger { lost: true, ..Ledger::default() })
            }
        }
    }

    pub fn save(&self, ledger: &Ledger) -> io::Result<()> {
        let content = Content {
            version: VERSION,
            source: self.source.clone(),
            topic: self.topic.clone(),
            ledger: ledger.clone(),
        };
        let bytes = serde_json::to_vec(&content)?;
        let path = self.path.clone();
        self.io.call_and_block(SAVE_LIMIT, move || {
            let _turn = lock(&TURN);
            replace(&path, &bytes)
        })?
    }
}

/// After a crash, the file is either the old or the new one.
fn replace(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let draft = path.with_extension("new");
    let mut file = File::create(&draft)?;
    file.write_all(bytes)?;
    file.sync_all()?;
    fs::rename(draft, path)?;
    File::open(path.parent().ok_or(io::ErrorKind::NotFound)?)?.sync_all()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_is_found_read_and_written_as_it_was() {
        let samples = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/fixtures/source-v1");
        let sample = LedgerFile::new(&samples, "database", "shop.public.users");
        let ledger = Ledger { reached: [(0, 1200), (1, 7)].into(), lost: true };
        let folder = tempfile::tempdir().unwrap();
        let written = LedgerFile::new(folder.path(), "database", "shop.public.users");
        assert_eq!(written.load(), None);
        written.save(&ledger).unwrap();
        assert_eq!(sample.load(), Some(ledger));
        assert_eq!(fs::read(written.path).unwrap(), fs::read(sample.path).unwrap());
    }

    #[test]
    fn a_damaged_file_and_a_later_version_count_as_a_loss() {
        let folder = tempfile::tempdir().unwrap();
        let file = LedgerFile::new(folder.path(), "s", "t");
        let later =
            r#"{"version":2,"source":"s","topic":"t","ledger":{"reached":{},"lost":false}}"#;
        for content in ["", "{", later] {
            fs::write(&file.path, content).unwrap();
            assert!(file.load().unwrap().lost);
        }
    }
}
