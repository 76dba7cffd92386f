//! Removing every key with a prefix: listing each server's keys, and deleting the matches slowly.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use cacheway_protocol::resp::{self, Value};
use cacheway_protocol::{Dialect, Protocol};
use tokio::time::{Instant, sleep, sleep_until};

use super::job;
use crate::backend::shared::{ControlConnection, Node};
use crate::journal::{StoredKey, stored_key};
use crate::state::{EntryPoint, Generation, ListenerState, Mode, Shared};

/// memcached's crawler holds up its housekeeping until a listing is read, so matches are collected
/// first. A server with more than this many is listed again afterwards.
const MAX_COLLECTED: usize = 500_000;

/// How long a crawler that is busy with something else is waited for.
const BUSY_PATIENCE: Duration = Duration::from_secs(60);

/// Calls `progress` with the size of each batch that has been deleted. Fails if any server can't be listed.
pub async fn remove_prefix(
    shared: &Shared,
    (generation, listener): (&Generation, &ListenerState),
    (database, prefix): (u16, &[u8]),
    per_second: u32,
    progress: impl FnMut(u64),
) -> Result<(), String> {
    if listener.renames_keys {
        return Err("a rewrite route gives this listener's keys other names on the servers; use a listener without one".into());
    }
    let mut remover = Remover {
        shared,
        listener: &listener.name,
        database,
        per_second,
        next_at: Instant::now(),
        progress,
    };
    let (mut trouble, mut listed) = (Vec::new(), HashSet::new());
    for server in listener.serving.iter().chain(&listener.shadows) {
        let (pool, backend) = (
            &generation.tree.endpoint(*server).pool,
            &generation.endpoints[server.index()].backend,
        );
        let (topology, dialect) = (
            backend.topology(),
            Dialect { database: pool.database.unwrap_or(database), resp3: false },
        );
        // A write that timed out can land after the listing.
        let held = backend
            .backlog
            .held_keys(pool.protocol())
            .into_iter()
            .filter(|key| key.database() == dialect.database && key.name().starts_with(prefix));
        let held = held.map(|key| stored_key(database, key.name())).collect();
        trouble.extend(remover.remove(held).await.err());
        trouble.extend(
            (!topology.is_complete())
                .then(|| format!("{} is not fully discovered", backend.location())),
        );
        for node in topology
            .masters()
            .into_iter()
            .filter(|node| listed.insert((node.address.clone(), dialect)))
        {
            let result = match pool.protocol() {
                Protocol::Memcached => remover.crawl(&node, prefix).await,
                Protocol::Redis => remover.scan(&node, dialect, prefix).await,
            };
            trouble.extend(result.err());
        }
    }
    // Local tiers may hold keys that the servers no longer do.
    generation.tree.writes().forget_all();
    if trouble.is_empty() { Ok(()) } else { Err(trouble.join("; ")) }
}

struct Remover<'a, P> {
    shared: &'a Shared,
    listener: &'a str,
    database: u16,
    per_second: u32,
    next_at: Instant,

    progress: P,
}

impl<P: FnMut(u64)> Remover<'_, P> {
    async fn scan(
        &mut self,
        node: &Arc<Node>,
        dialect: Dialect,
        prefix: &[u8],
    ) -> Result<(), String> {
        let escaped = prefix
            .iter()
            .flat_map(|&byte| b"*?[]\\".contains(&byte).then_some(b'\\').into_iter().chain([byte]));
        let (pattern, mut cursor) = (escaped.chain([b'*']).collect::<Vec<u8>>(), b"0".to_vec());
        let mut connection =
            ControlConnection::open(node, dialect).await.map_err(|failure| failure.text())?;
        loop {
            let request = resp::command(
                &[b"SCAN", &cursor[..], b"MATCH", &pattern, b"COUNT", b"1000"],
                dialect,
            );
            let reply = connection.ask(&request).await.map_err(|failure| failure.text())?;
            let page = Value::of(&reply).unwrap_or(Value::Nil);
            let [next, keys] = page.items() else {
                return Err(reply.into_failure(Protocol::Redis).text());
            };
            self.remove(
                keys.items()
                    .iter()
                    .filter_map(Value::text)
                    .map(|key| stored_key(self.database, key))
                    .collect(),
            )
            .await?;
            cursor = next.text().unwrap_or(b"0").to_vec();
            if cursor == b"0" {
                return Ok(());
            }
        }
    }

    async fn crawl(&mut self, node: &Arc<Node>, prefix: &[u8]) -> Result<(), String> {
        if let Some(memory) = &node.context.memory {
            return self
                .remove(
                    memory
                        .keys_starting_with(prefix)
                        .iter()
                        .map(|key| stored_key(0, key))
                        .collect(),
                )
                .await;
        }
        let mut busy_until = Instant::now() + BUSY_PATIENCE;
        let mut last_first = None;
        loop {
            let mut connection = ControlConnection::open(node, Dialect::default())
                .await
                .map_err(|failure| failure.text())?;
            let mut keys = Vec::new();
            // The hash table's order, unlike the LRU's, doesn't change while it is walked.
            let last_line = connection.read_lines(b"lru_crawler metadump hash\r\n", |line| {
                let Some(encoded) = line
                    .strip_prefix(b"key=")
                    .and_then(|rest| rest.split(|&byte| byte == b' ').next())
                else {
                    return false;
                };
                let key: Vec<u8> = percent_encoding::percent_decode(encoded).collect();
                keys.extend(key.starts_with(prefix).then(|| stored_key(0, &key)));
                keys.len() < MAX_COLLECTED
            });
            let last_line = last_line.await.map_err(|failure| failure.text())?;
            drop(connection);
            let (is_cut_short, first) = (keys.len() == MAX_COLLECTED, keys.first().cloned());
            if is_cut_short && std::mem::replace(&mut last_first, first.clone()) == first {
                return Err(format!(
                    "server {} has very many such keys that this listener's routes don't reach",
                    node.address
                ));
            }
            self.remove(keys).await?;
            match last_line.as_str() {
                "END" => return Ok(()),
                _ if is_cut_short => busy_until = Instant::now() + BUSY_PATIENCE,
                busy if busy.starts_with("BUSY") && Instant::now() < busy_until => {
                    sleep(Duration::from_millis(100)).await
                }
                other => {
                    return Err(format!("server {} can't list its keys: {other}", node.address));
                }
            }
        }
    }

    /// Through the route tree, so that every copy, tier and delete stream hears of it.
    async fn remove(&mut self, keys: Vec<StoredKey>) -> Result<(), String> {
        for batch in keys.chunks((self.per_second as usize / 20).clamp(1, 1000)) {
            sleep_until(self.next_at).await;
            self.next_at =
                Instant::now() + Duration::from_secs(batch.len() as u64) / self.per_second;
            let results = job::run(
                self.shared,
                EntryPoint::Listener(self.listener.to_owned()),
                Mode::Plain,
                batch.to_vec(),
            )
            .await;
            results.into_iter().collect::<Result<(), String>>()?;
            (self.progress)(batch.len() as u64);
        }
        Ok(())
    }
}
