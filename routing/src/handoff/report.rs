//! The hand-offs that are under way, for an operator.

use std::collections::BTreeSet;
use std::time::Duration;

use serde_json::{Value, json};

use super::cleaning::end_of_placement;
use super::history::{History, Record, Stage};
use super::pool_layout::Store;

impl History {
    /// One item for each pool or entrance whose keys have other places.
    pub fn report(&self, now: Duration) -> Vec<Value> {
        let mut items = Vec::new();
        for (name, records) in &self.pools {
            let servers = formers(records).flat_map(Record::dirty).collect();
            let end = formers(records).map(|record| end_of_placement(records, record)).max();
            items.extend(item(json!({"pool": name}), records, servers, end, now));
        }
        for entry in &self.entries {
            let records = &entry.records;
            let servers = formers(records).flat_map(|it| self.dirty(it, entry.protocol)).collect();
            let end = formers(records).map(|record| self.end_of_routes(record)).max();
            items.extend(item(json!(entry.entrance), records, servers, end, now));
        }
        items
    }
}

fn formers<T>(records: &[Record<T>]) -> impl Iterator<Item = &Record<T>> {
    records.iter().filter(|record| record.stage == Stage::Former)
}

fn item<T>(
    mut item: Value,
    records: &[Record<T>],
    servers: BTreeSet<&Store>,
    end: Option<Duration>,
    now: Duration,
) -> Option<Value> {
    let is_settling = records.iter().any(|record| record.stage == Stage::Upcoming);
    if !is_settling && servers.is_empty() {
        return None;
    }
    let servers: BTreeSet<&String> = servers.into_iter().map(|store| &store.server).collect();
    item["settling"] = is_settling.into();
    item["former_placements"] = formers(records).count().into();
    item["former_owners"] = json!(servers);
    item["seconds_left"] = end.map(|end| end.saturating_sub(now).as_secs()).into();
    Some(item)
}
