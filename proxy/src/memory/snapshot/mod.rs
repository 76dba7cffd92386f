//! Writing a memory pool's content to a file, and reading it back, a block at a time.
//!
//! Only the calls to the disk run on other threads, so one that is overdue can't change a pool that has
//! begun to serve. `control/snapshots.rs` decides when a file may be written, and when trusted.

mod format;
mod moment;
#[cfg(test)]
mod tests;

use std::io;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::time::Instant;

pub use self::format::Unusable;
use self::format::{BLOCK_HEADER_LEN, Chain, Header, PREAMBLE};
use self::moment::{Moment, SLACK};
use super::Memory;
use super::items::{Item, MAX_VALUE, NEVER};
use crate::clock;
use crate::timed_files::TimedFiles;

/// A block ends with the large item, or the run of small ones, that takes it past this size.
const BLOCK_SIZE: usize = 1 << 20;

/// An item takes no more than twice the largest value, with its key.
const MAX_BLOCK: usize = BLOCK_SIZE + 2 * MAX_VALUE;

/// The file is synced in steps of this size, so that no one sync takes long.
const SYNC_STEP: u64 = 8 << 20;

const ITEMS_PER_LOCK: usize = 256;

/// An item up to this size is copied under the lock. Sharing its value would take memory for good.
const SMALL_ITEM: usize = 4096;

/// One pool's file.
pub struct Snapshot<'a> {
    pub files: &'a TimedFiles,
    pub file: &'a str,
    pub pool: &'a str,
    /// Tells one stop from every other.
    pub token: u64,
    /// The keys that are left at this time are left out, which costs only misses.
    pub deadline: Instant,
}

#[derive(Debug, Default)]
pub struct Moved {
    pub keys: usize,
    pub is_whole: bool,
}

/// How far a file has been written or read.
#[derive(Default)]
struct Position {
    at: u64,
    chain: Chain,
}

impl Memory {
    /// Ends every connection at its next step, and waits for the commands that are being run.
    pub fn close(&self) {
        self.is_closed.store(true, SeqCst);
        drop(self.lock_all());
    }
}

impl Snapshot<'_> {
    /// `memory` must be [closed](Memory::close), and the file must not exist.
    pub async fn save(&self, memory: &Memory) -> io::Result<Moved> {
        let started = clock::now();
        let header = Header {
            token: self.token,
            protocol: memory.protocol,
            saved: Moment::now(),
            last_version: memory.version.load(Relaxed),
            flush_at: memory.flush_at.load(Acquire),
            pool: self.pool.into(),
        };
        self.files.write(self.file, 0, PREAMBLE.into()).await?;
        let mut position = Position { at: PREAMBLE.len() as u64, ..Position::default() };
        let mut block = format::begin_block();
        header.write(&mut block);
        self.write_block(&mut position, &mut block).await?;

        let mut moved = Moved::default();
        let mut cursor = 0;
        let mut large = Vec::new();
        while !moved.is_whole && clock::now() < self.deadline {
            let take = |key: &[u8], item: &Item, expires: Option<Instant>| {
                let expires_at = earliest(item.expires_at, expires, started, header.saved.unix);
                moved.keys += 1;
                if key.len() + item.value.len() <= SMALL_ITEM {
                    format::write_item(&mut block, key, item, expires_at);
                } else {
                    large.push((key.to_vec(), item.clone(), expires_at));
                }
            };
            cursor = memory.store.scan_entries(cursor, ITEMS_PER_LOCK, started, take);
            moved.is_whole = cursor == 0;
            loop {
                if block.len() >= BLOCK_SIZE {
                    self.write_block(&mut position, &mut block).await?;
                }
                let Some((key, item, expires_at)) = large.pop() else { break };
                format::write_item(&mut block, &key, &item, expires_at);
            }
        }
        if block.len() > BLOCK_HEADER_LEN {
            self.write_block(&mut position, &mut block).await?;
        }
        // An empty block ends the file.
        self.write_block(&mut position, &mut block).await?;
        self.files.sync(self.file).await?;
        Ok(moved)
    }

    async fn write_block(&self, position: &mut Position, block: &mut Vec<u8>) -> io::Result<()> {
        let mut block = std::mem::replace(block, format::begin_block());
        position.chain.seal(&mut block);
        let start = position.at;
        position.at += block.len() as u64;
        self.files.write(self.file, start, block).await?;
        if position.at / SYNC_STEP > start / SYNC_STEP {
            self.files.sync(self.file).await?;
        }
        Ok(())
    }

    /// `memory` must be new, and is left empty if this fails.
    pub async fn load(&self, memory: &Memory) -> Result<Moved, Unusable> {
        self.load_at(memory, Moment::now()).await
    }

    async fn load_at(&self, memory: &Memory, now: Moment) -> Result<Moved, Unusable> {
        self.fill(memory, now).await.inspect_err(|_| memory.store.clear())
    }

    async fn fill(&self, memory: &Memory, now: Moment) -> Result<Moved, Unusable> {
        format::check_preamble(&self.files.read(self.file, 0, PREAMBLE.len()).await?)?;
        let mut position = Position { at: PREAMBLE.len() as u64, ..Position::default() };
        let header = Header::read(&self.read_block(&mut position).await?)?;
        if header.token != self.token || header.pool != self.pool.as_bytes() {
            return Err(Unusable::Foreign);
        }
        if header.protocol != memory.protocol {
            return Err(Unusable::OtherProtocol);
        }
        // A CAS token from before the stop must match no later write.
        memory.version.fetch_max(header.last_version, Relaxed);
        let mut is_whole = false;
        while !is_whole && clock::now() < self.deadline {
            let block = self.read_block(&mut position).await?;
            is_whole = block.is_empty();
            let mut rest = &block[..];
            let mut items = memory.lock_all();
            while !rest.is_empty() {
                let (key, item) = format::read_item(&mut rest)?;
                let expires_at = now.carry_over(&header.saved, item.expires_at);
                items.put_back(key, Item { expires_at, ..item });
            }
        }
        memory.flush_at.store(now.carry_over(&header.saved, header.flush_at), Release);
        // This carries out a delayed flush that has come due.
        drop(memory.lock_all());
        Ok(Moved { keys: memory.usage().entries, is_whole })
    }

    async fn read_block(&self, position: &mut Position) -> Result<Vec<u8>, Unusable> {
        let header = self.files.read(self.file, position.at, BLOCK_HEADER_LEN).await?;
        let length = format::body_len(&header)?;
        if length > MAX_BLOCK {
            return Err(Unusable::Damaged);
        }
        position.at += BLOCK_HEADER_LEN as u64;
        let body = self.files.read(self.file, position.at, length).await?;
        position.at += length as u64;
        position.chain.check(&header, &body)?;
        Ok(body)
    }
}

/// An item expires by the steady clock. Its Unix time is too late if the wall clock has been set back.
fn earliest(unix: i64, steady: Option<Instant>, now: Instant, unix_now: i64) -> i64 {
    let Some(steady) = steady else { return unix };
    let left = i64::try_from(steady.saturating_duration_since(now).as_millis()).unwrap_or(NEVER);
    let by_steady = unix_now.saturating_add(left);
    if unix.saturating_sub(by_steady) > SLACK { by_steady } else { unix }
}
