//! Listing a memcached's keys.
//!
//! Its crawler has no cursor, and waits for a slow reader: some versions with a lock that clients
//! need, and others only for so long. So a listing is read to its end at full speed, before any key is
//! handed on. If the keys don't fit in [`MAX_BYTES`], only those of one [`Slice`] are kept, and the
//! server is listed again for the next. That ends however many keys stay where they are.

use std::time::Duration;

use cacheway_protocol::{Dialect, Failure, Protocol, Request};
use tokio::time::sleep;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Visit, Walk, text_of};
use crate::backend::shared::{ControlConnection, Node};
use crate::clock;
use crate::journal::stored_key;

/// The most that one listing keeps. A key takes its length and two bytes.
const MAX_BYTES: usize = 32 << 20;

/// How long a crawler that is busy with something else is waited for.
const BUSY_PATIENCE: Duration = Duration::from_secs(60);
const BUSY_PAUSE: Duration = Duration::from_millis(100);

/// How often one slice is listed, if its listings break off.
const ATTEMPTS: u32 = 3;

impl Walk<'_> {
    pub(super) async fn crawl(&self, node: &Node, visit: &mut impl Visit) -> Result<(), String> {
        let mut slice = Slice::first(MAX_BYTES);
        loop {
            self.fill(node, &mut slice).await?;
            self.hand_on(slice.keys().map(|name| stored_key(0, name)), visit).await?;
            if !slice.advance() {
                return Ok(());
            }
        }
    }

    async fn fill(&self, node: &Node, slice: &mut Slice) -> Result<(), String> {
        let busy_until = clock::now() + BUSY_PATIENCE;
        let mut attempts = 0;
        let why = loop {
            let Some(last_line) = self.read_listing(node, slice).await.map_err(text_of)? else {
                attempts += 1;
                if attempts == ATTEMPTS {
                    break "it keeps breaking the listing off".to_owned();
                }
                continue;
            };
            // The second is its answer while its hash table grows.
            let is_busy = last_line.starts_with("BUSY") || last_line.starts_with("ERROR locked");
            if last_line == "END" {
                return Ok(());
            } else if is_busy && clock::now() < busy_until {
                sleep(BUSY_PAUSE).await;
            } else if last_line.starts_with("BADCLASS") {
                break "that needs memcached 1.6.9".to_owned();
            } else {
                break last_line;
            }
        };
        Err(format!("server {} can't list its keys: {why}", node.address))
    }

    /// Returns the line that has ended the listing, or `None` if the server closed the connection first.
    async fn read_listing(
        &self,
        node: &Node,
        slice: &mut Slice,
    ) -> Result<Option<String>, Failure> {
        let mut connection = ControlConnection::open(node, Dialect::default()).await?;
        slice.bytes.clear();
        let mut name = Vec::new();
        let mut has_ended = false;
        let collect = |line: &[u8]| {
            // From 1.6.43, the list starts with `OK`.
            let Some(fields) = line.strip_prefix(b"key=") else {
                has_ended = line != b"OK\r\n" && line.ends_with(b"\n");
                return line == b"OK\r\n";
            };
            let encoded = fields.split(|&byte| byte == b' ').next().unwrap_or_default();
            name.clear();
            name.extend(percent_encoding::percent_decode(encoded));
            if name.starts_with(self.prefix) {
                slice.offer(&name);
            }
            true
        };
        // The hash table's order, unlike the LRU's, doesn't change while it is walked.
        let last_line = connection.read_lines(b"lru_crawler metadump hash\r\n", collect).await?;
        if has_ended && last_line == "END" {
            // A fence: a stray `END` must not pass for a server without keys.
            connection.ask(&Request::ping(Protocol::Memcached)).await?;
        }
        Ok(has_ended.then_some(last_line))
    }
}

/// The keys whose hashes lie from `first` to `last`. It narrows whenever it is full.
struct Slice {
    seed: u64,
    first: u64,
    last: u64,
    /// Each key, after its length.
    bytes: Vec<u8>,
    max_bytes: usize,
}

impl Slice {
    fn first(max_bytes: usize) -> Slice {
        Slice { seed: fastrand::u64(..), first: 0, last: u64::MAX, bytes: Vec::new(), max_bytes }
    }

    /// Moves on to as many of the following hashes, unless there are none.
    fn advance(&mut self) -> bool {
        let Some(first) = self.last.checked_add(1) else { return false };
        self.last = first.saturating_add(self.last - self.first);
        self.first = first;
        self.bytes.clear();
        true
    }

    fn covers(&self, name: &[u8]) -> bool {
        (self.first..=self.last).contains(&xxh3_64_with_seed(name, self.seed))
    }

    fn offer(&mut self, name: &[u8]) {
        while self.covers(name) {
            if self.bytes.len() + 2 + name.len() <= self.max_bytes {
                self.bytes.extend((name.len() as u16).to_le_bytes());
                return self.bytes.extend(name);
            }
            // Only copies of one key can fill a single hash.
            if self.first == self.last {
                return;
            }
            self.narrow();
        }
    }

    fn narrow(&mut self) {
        self.last = self.first + (self.last - self.first) / 4 * 3;
        let mut read = 0;
        let mut kept = 0;
        while let Some((name, _)) = split_key(&self.bytes[read..]) {
            let size = 2 + name.len();
            if self.covers(name) {
                self.bytes.copy_within(read..read + size, kept);
                kept += size;
            }
            read += size;
        }
        self.bytes.truncate(kept);
    }

    fn keys(&self) -> impl Iterator<Item = &[u8]> {
        let all = std::iter::successors(split_key(&self.bytes), |(_, rest)| split_key(rest));
        all.map(|(name, _)| name)
    }
}

fn split_key(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (length, rest) = bytes.split_first_chunk()?;
    rest.split_at_checked(u16::from_le_bytes(*length).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slices_meet_each_key_once_in_few_listings_though_none_goes_away() {
        let mut keys: Vec<_> = (0..20_000).map(|it| format!("key:{it:06}").into_bytes()).collect();
        let mut slice = Slice::first(24_000);
        let mut met = Vec::new();
        let mut listings = 0;
        loop {
            fastrand::shuffle(&mut keys);
            for key in &keys {
                slice.offer(key);
                assert!(slice.bytes.len() <= 24_000);
            }
            met.extend(slice.keys().map(<[u8]>::to_vec));
            listings += 1;
            if !slice.advance() {
                break;
            }
        }
        met.sort();
        keys.sort();
        assert!(met == keys);
        assert!((10..=19).contains(&listings), "{listings}");
    }

    #[test]
    fn a_key_that_is_listed_without_end_stays_within_the_limit() {
        let mut slice = Slice::first(100);
        slice.first = xxh3_64_with_seed(b"key", slice.seed);
        for _ in 0..1000 {
            slice.offer(b"key");
        }
        assert_eq!(slice.keys().count(), 20);
    }
}
