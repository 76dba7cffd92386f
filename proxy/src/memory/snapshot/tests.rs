use std::fs;
use std::sync::Arc;
use std::time::Duration;

use cacheway_protocol::Protocol;
use tempfile::TempDir;

use super::*;

const SAMPLE: &[u8] = include_bytes!("../../../../tests/fixtures/snapshot-v1");
const HOUR: i64 = 3_600_000;

struct Bench {
    folder: TempDir,
    files: TimedFiles,
}

fn pool() -> Arc<Memory> {
    Memory::new(Protocol::Memcached, 8 << 20)
}

fn item(memory: &Memory, key: &str) -> Option<Item> {
    memory.lock([key]).peek(key.as_bytes()).cloned()
}

impl Bench {
    fn new() -> Bench {
        let folder = tempfile::tempdir().unwrap();
        Bench { files: TimedFiles::new(folder.path(), Duration::from_secs(60)), folder }
    }

    fn snapshot(&self) -> Snapshot<'_> {
        let deadline = clock::now() + Duration::from_secs(600);
        Snapshot { files: &self.files, file: "file", pool: "spare", token: 7, deadline }
    }

    async fn load(&self, bytes: &[u8]) -> (Arc<Memory>, Result<Moved, Unusable>) {
        fs::write(self.folder.path().join("file"), bytes).unwrap();
        let memory = pool();
        let loaded = self.snapshot().load(&memory).await;
        (memory, loaded)
    }
}

#[tokio::test]
async fn the_first_version_opens() {
    let (memory, loaded) = Bench::new().load(SAMPLE).await;
    assert_eq!(loaded.unwrap().keys, 2);
    let plain = item(&memory, "plain").unwrap();
    assert_eq!((&plain.value[..], plain.flags, plain.version), (&b"one"[..], 42, 3));
    let marked = item(&memory, "marked").unwrap();
    assert!(marked.was_read && marked.is_stale && marked.has_refiller && !plain.was_read);
    assert_eq!((plain.expires_at, marked.expires_at), (NEVER, 32_503_680_000_000));
    assert!(item(&memory, "expired").is_none());
    assert_eq!(memory.lock(["new"]).put(b"new", Item::new(*b"", NEVER)), 10);
}

#[tokio::test]
async fn any_changed_or_missing_byte_leaves_the_pool_empty() {
    let bench = Bench::new();
    for at in 0..SAMPLE.len() {
        let mut changed = SAMPLE.to_vec();
        changed[at] ^= 0x40;
        for bytes in [&changed, &SAMPLE[..at]] {
            let (memory, loaded) = bench.load(bytes).await;
            assert!(loaded.is_err() && memory.usage().entries == 0, "byte {at}");
        }
    }
}

#[tokio::test]
async fn a_clock_that_was_set_back_lets_no_key_live_longer() {
    let bench = Bench::new();
    let memory = pool();
    let saved = Moment::now();
    for (key, time) in
        [("lasting", NEVER), ("short", saved.unix + HOUR), ("long", saved.unix + 9 * HOUR)]
    {
        memory.lock([key]).put(key.as_bytes(), Item::new(*b"v", time));
    }
    bench.snapshot().save(&memory).await.unwrap();
    let kept = async |now| {
        let memory = pool();
        bench.snapshot().load_at(&memory, now).await.unwrap();
        ["lasting", "short", "long"].map(|key| item(&memory, key).is_some())
    };
    let now = Moment::now();
    assert_eq!(kept(now).await, [true, true, true]);
    assert_eq!(kept(Moment { boot: 1, unix: now.unix - HOUR, ..now }).await, [true, false, false]);
    if now.boot != 0 {
        let since_boot = now.since_boot + 2 * HOUR;
        assert_eq!(kept(Moment { since_boot, ..now }).await, [true, false, true]);
    }
}

#[tokio::test]
async fn a_save_that_runs_out_of_time_leaves_a_file_that_opens() {
    let bench = Bench::new();
    let memory = pool();
    memory.lock(["k"]).put(b"k", Item::new(*b"v", NEVER));
    let late = Snapshot { deadline: clock::now(), ..bench.snapshot() };
    assert!(!late.save(&memory).await.unwrap().is_whole);
    assert_eq!(bench.snapshot().load(&pool()).await.unwrap().keys, 0);
}

#[tokio::test(flavor = "local")]
async fn a_closed_pool_takes_no_write() {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    let memory = pool();
    let mut stream = memory.connect();
    memory.close();
    stream.write_all(b"set k 0 0 1\r\nv\r\n").await.unwrap();
    assert_eq!(stream.read(&mut [0; 16]).await.unwrap(), 0);
    assert!(item(&memory, "k").is_none());
}
