//! Removing every key with a prefix: listing each server's keys, and deleting the matches slowly.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use cacheway_protocol::resp::{self, Value};
use cacheway_protocol::{Dialect, Failure, Protocol};
use cacheway_routing::tree::Target;
use tokio::time::{sleep, sleep_until};

use super::job;
use crate::backend::shared::{ControlConnection, Node, ask_on_new_connection};
use crate::clock;
use crate::journal::{StoredKey, stored_key};
use crate::state::{EntryPoint, Generation, Mode, Shared};

/// memcached's crawler holds up its housekeeping until a listing is read, so matches are collected
/// first. A server with more than this many is listed again afterwards.
const MAX_COLLECTED: usize = 500_000;

/// How long a crawler that is busy with something else is waited for.
const BUSY_PATIENCE: Duration = Duration::from_secs(60);

/// The removal of one prefix through one listener or source.
pub struct PrefixRemoval<'a> {
    pub shared: &'a Shared,
    pub entry_point: EntryPoint,
    /// The route that `entry_point` leads to.
    pub route: Target,
    pub prefix: &'a [u8],
    pub database: u16,
    pub per_second: u32,
    /// When the next batch may be deleted.
    pub next_at: Instant,
    /// Called with the size of each batch that has been deleted.
    pub progress: &'a mut dyn FnMut(u64),
}

impl PrefixRemoval<'_> {
    pub const DEFAULT_PER_SECOND: u32 = 10_000;

    /// Does what it can, and then fails if any server couldn't be listed.
    pub async fn run(mut self, generation: &Generation) -> Result<(), String> {
        if generation.tree.renames_keys(self.route) {
            return Err("a rewrite route gives these keys other names on the servers; use a listener without one".into());
        }
        let mut trouble = Vec::new();
        let mut listed = HashSet::new();
        for server in generation.tree.servers_under(self.route) {
            let pool = &generation.tree.endpoint(server).pool;
            let backend = &generation.endpoints[server.index()].backend;
            trouble.extend(backend.confirm_masters(ask_on_new_connection).await.err().map(text_of));
            let topology = backend.topology();
            let database = pool.database.unwrap_or(self.database);
            // A write that timed out can land after the listing.
            let mut held = backend.backlog.held_keys(pool.protocol());
            held.retain(|key| key.database() == database && key.name().starts_with(self.prefix));
            let held = held.iter().map(|key| stored_key(self.database, key.name()));
            trouble.extend(self.remove(held.collect()).await.err());
            if !topology.is_complete() {
                trouble.push(format!("{} is not fully discovered", backend.location()));
            }
            for node in topology.masters() {
                if !listed.insert((node.address.clone(), database)) {
                    continue;
                }
                let result = match pool.protocol() {
                    Protocol::Memcached => self.crawl(&node).await,
                    Protocol::Redis => self.scan(&node, Dialect { database, resp3: false }).await,
                };
                trouble.extend(result.err());
            }
        }
        // Local tiers may hold keys that the servers no longer do.
        generation.tree.writes().forget_all();
        if trouble.is_empty() { Ok(()) } else { Err(trouble.join("; ")) }
    }

    async fn scan(&mut self, node: &Node, dialect: Dialect) -> Result<(), String> {
        let mut pattern = Vec::new();
        for &byte in self.prefix {
            if b"*?[]\\".contains(&byte) {
                pattern.push(b'\\');
            }
            pattern.push(byte);
        }
        pattern.push(b'*');
        let mut cursor = b"0".to_vec();
        let mut connection = ControlConnection::open(node, dialect).await.map_err(text_of)?;
        loop {
            let args = [b"SCAN", &cursor[..], b"MATCH", &pattern, b"COUNT", b"1000"];
            let reply = connection.ask(&resp::command(&args, dialect)).await.map_err(text_of)?;
            let page = Value::of(&reply).unwrap_or(Value::Nil);
            let [next, keys] = page.items() else {
                return Err(reply.into_failure(Protocol::Redis).text());
            };
            let names = keys.items().iter().filter_map(Value::text);
            self.remove(names.map(|name| stored_key(self.database, name)).collect()).await?;
            cursor = next.text().unwrap_or(b"0").to_vec();
            if cursor == b"0" {
                return Ok(());
            }
        }
    }

    async fn crawl(&mut self, node: &Node) -> Result<(), String> {
        if let Some(memory) = &node.context.memory {
            let names = memory.keys_starting_with(self.prefix);
            return self.remove(names.iter().map(|name| stored_key(0, name)).collect()).await;
        }
        let server = &node.address;
        let mut busy_until = clock::now() + BUSY_PATIENCE;
        let mut previous_first = None;
        loop {
            let (keys, last_line) = list_keys(node, self.prefix).await.map_err(text_of)?;
            let is_cut_short = keys.len() == MAX_COLLECTED;
            if is_cut_short && previous_first.replace(keys[0].clone()).as_ref() == keys.first() {
                return Err(format!(
                    "server {server} has very many such keys that this listener's routes don't reach"
                ));
            }
            self.remove(keys).await?;
            if last_line == "END" {
                return Ok(());
            } else if is_cut_short {
                busy_until = clock::now() + BUSY_PATIENCE;
            } else if last_line.starts_with("BUSY") && clock::now() < busy_until {
                sleep(Duration::from_millis(100)).await;
            } else if last_line.starts_with("BADCLASS") {
                return Err(format!(
                    "server {server} can't list its keys: that needs memcached 1.6.9"
                ));
            } else {
                return Err(format!("server {server} can't list its keys: {last_line}"));
            }
        }
    }

    /// Deletes through the route tree, so that every copy, tier and delete stream hears of it.
    async fn remove(&mut self, keys: Vec<StoredKey>) -> Result<(), String> {
        for batch in keys.chunks((self.per_second as usize / 20).clamp(1, 1000)) {
            sleep_until(self.next_at.into()).await;
            self.next_at = clock::now() + Duration::from_secs(batch.len() as u64) / self.per_second;
            let entry_point = self.entry_point.clone();
            let results = job::run(self.shared, entry_point, Mode::Plain, batch.to_vec()).await;
            results.into_iter().collect::<Result<(), String>>()?;
            (self.progress)(batch.len() as u64);
        }
        Ok(())
    }
}

/// Up to [`MAX_COLLECTED`] of a memcached's keys with `prefix`, and the last line that was read.
async fn list_keys(node: &Node, prefix: &[u8]) -> Result<(Vec<StoredKey>, String), Failure> {
    let mut connection = ControlConnection::open(node, Dialect::default()).await?;
    let mut keys = Vec::new();
    let collect = |line: &[u8]| {
        // From 1.6.43, the list starts with `OK`.
        let Some(fields) = line.strip_prefix(b"key=") else { return line == b"OK\r\n" };
        let encoded = fields.split(|&byte| byte == b' ').next().unwrap_or_default();
        let key: Vec<u8> = percent_encoding::percent_decode(encoded).collect();
        if key.starts_with(prefix) {
            keys.push(stored_key(0, &key));
        }
        keys.len() < MAX_COLLECTED
    };
    // The hash table's order, unlike the LRU's, doesn't change while it is walked.
    let last_line = connection.read_lines(b"lru_crawler metadump hash\r\n", collect).await?;
    Ok((keys, last_line))
}

fn text_of(failure: Failure) -> String {
    failure.text()
}
