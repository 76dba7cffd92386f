//! The history as JSON. What one release has written, every later one reads.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use cacheway_protocol::Protocol;
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::history::{Entry, History, Record, Stage};
use super::pool_layout::{PoolLayout, Store};
use super::route_layout::RouteLayout;
use crate::config::ListenerProtocol;
use crate::settings::{MAX_SETTLE, Pool};
use crate::tree::{Entrance, Layout};

const VERSION: u32 = 1;

/// The settings that are kept of a pool besides its servers, spelled as in a config. None is secret.
const POOL_SETTINGS: [&str; 12] = [
    "protocol",
    "memory",
    "masters",
    "placement",
    "hash",
    "hash_tag",
    "hash_stop",
    "salt",
    "database",
    "journal",
    "rehash",
    "handoff",
];

/// Times are Unix milliseconds.
#[derive(Deserialize, Serialize)]
struct Stored {
    version: u32,
    epoch: u64,
    pools: IndexMap<String, Vec<StoredRecord<Value>>>,
    entries: Vec<StoredEntry>,
    unclean: BTreeMap<String, u64>,
    suspects: BTreeMap<String, u64>,
}

#[derive(Deserialize, Serialize)]
struct StoredEntry {
    entrance: Entrance,
    address: Option<String>,
    protocol: ListenerProtocol,
    records: Vec<StoredRecord<Layout>>,
}

#[derive(Deserialize, Serialize)]
struct StoredRecord<T> {
    stage: Stage,
    /// Left out while requests may still store values by it.
    since: Option<u64>,
    cleaned: BTreeSet<Store>,
    losers: BTreeSet<String>,
    layout: T,
}

impl History {
    pub fn to_json(&self) -> Vec<u8> {
        let pool = |(name, records): (&String, &Vec<Record<PoolLayout>>)| {
            let stored = records.iter().map(|it| store(it, settings_of(&it.layout.pool)));
            (name.clone(), stored.collect())
        };
        let entry = |entry: &Entry| StoredEntry {
            entrance: entry.entrance.clone(),
            address: entry.address.clone(),
            protocol: match entry.protocol {
                Protocol::Memcached => ListenerProtocol::Memcached,
                Protocol::Redis => ListenerProtocol::Redis,
            },
            records: entry.records.iter().map(|it| store(it, it.layout.layout.clone())).collect(),
        };
        let times = |servers: &BTreeMap<String, Duration>| {
            servers.iter().map(|(server, at)| (server.clone(), milliseconds(*at))).collect()
        };
        let stored = Stored {
            version: VERSION,
            epoch: self.epoch,
            pools: self.pools.iter().map(pool).collect(),
            entries: self.entries.iter().map(entry).collect(),
            unclean: times(&self.unclean),
            suspects: times(&self.suspects),
        };
        serde_json::to_vec(&stored).unwrap_or_default()
    }

    /// An error says why the bytes aren't a history that this release knows.
    pub fn from_json(bytes: &[u8], now: Duration) -> Result<History, String> {
        let value: Value = serde_json::from_slice(bytes).map_err(|error| error.to_string())?;
        if value["version"] != VERSION {
            return Err(format!("it has version {}, and not {VERSION}", value["version"]));
        }
        let stored: Stored = serde_json::from_value(value).map_err(|error| error.to_string())?;
        let times = |servers: BTreeMap<String, u64>| {
            servers.into_iter().map(|(server, at)| (server, time(at, now))).collect()
        };
        let mut history = History {
            epoch: stored.epoch,
            unclean: times(stored.unclean),
            suspects: times(stored.suspects),
            ..History::default()
        };
        for (name, records) in stored.pools {
            let layout = |settings: Value| {
                let pool: Pool = serde_json::from_value(settings).ok()?;
                let mut layout = PoolLayout::new(&name, Arc::new(pool), None)?;
                layout.has_login = false;
                Some(layout)
            };
            let records = records.into_iter().map(|record| load(record, now, layout));
            let records = records.collect::<Option<_>>().ok_or("a placement is not valid")?;
            history.pools.insert(name, records);
        }
        for StoredEntry { entrance, address, protocol, records } in stored.entries {
            let protocol = match protocol {
                ListenerProtocol::Memcached => Protocol::Memcached,
                ListenerProtocol::Redis => Protocol::Redis,
            };
            let records =
                records.into_iter().map(|it| load(it, now, |it| RouteLayout::new(it, protocol)));
            let records = records.collect::<Option<_>>().ok_or("a route is not valid")?;
            history.entries.push(Entry { entrance, address, protocol, records });
        }
        history.withdraw(now);
        history.note_quiet(now);
        Ok(history)
    }
}

fn settings_of(pool: &Pool) -> Value {
    let mut all = serde_json::to_value(pool).unwrap_or_default();
    let kept = POOL_SETTINGS.into_iter().map(|name| (name, all[name].take()));
    let mut settings: Value = kept.filter(|(_, value)| !value.is_null()).collect();
    let servers = pool.servers.iter().map(|server| &server.0);
    settings["servers"] = servers
        .map(|it| json!({"address": it.address, "name": it.name, "weight": it.weight}))
        .collect();
    settings
}

fn store<T, S>(record: &Record<T>, layout: S) -> StoredRecord<S> {
    StoredRecord {
        stage: record.stage,
        since: (record.is_retired() && !record.is_fresh).then(|| milliseconds(record.since)),
        cleaned: record.cleaned.clone(),
        losers: record.losers.clone(),
        layout,
    }
}

fn load<T, S>(
    stored: StoredRecord<S>,
    now: Duration,
    make: impl Fn(S) -> Option<T>,
) -> Option<Record<T>> {
    Some(Record {
        since: stored.since.map_or(now, |since| time(since, now)),
        cleaned: stored.cleaned,
        losers: stored.losers,
        ..Record::new(Arc::new(make(stored.layout)?), stored.stage)
    })
}

fn milliseconds(time: Duration) -> u64 {
    time.as_nanos().div_ceil(1_000_000).try_into().unwrap_or(u64::MAX)
}

/// A clock that was set back must not keep a record for ever.
fn time(milliseconds: u64, now: Duration) -> Duration {
    Duration::from_millis(milliseconds).min(now + MAX_SETTLE * 2)
}
