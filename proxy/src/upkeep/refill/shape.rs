//! Which servers of a config hold copies, and what decides which keys those are.

use std::sync::Arc;

use cacheway_routing::tree::{Location, ServerId};
use indexmap::{IndexMap, IndexSet};
use serde_json::{Value, json};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::backend::shared::Backend;
use crate::state::Generation;

/// The settings of a pool that decide where a key is.
const PLACING: [&str; 8] =
    ["servers", "masters", "placement", "hash", "hash_tag", "hash_stop", "salt", "database"];

/// The options of `replicate` that don't.
const TUNING: [&str; 5] = ["ack", "background", "read", "hedge_after", "refill_per_second"];

pub struct Plan {
    pub backend: Arc<Backend>,
    pub shape: u64,
    pub sources: IndexSet<Location>,
    pub per_second: u32,
}

pub fn plans(generation: &Generation) -> IndexMap<Location, Plan> {
    let tree = &generation.tree;
    let mut plans = IndexMap::new();
    let refills = tree.refills();
    if refills.is_empty() {
        return plans;
    }
    let config = serde_json::to_value(&*generation.config).unwrap_or_default();
    let routes = routes_of(&config).to_string();
    let location = |server: &ServerId| tree.endpoint(*server).location.clone();
    for refill in refills {
        let names = refill.sources.iter().map(|&server| &tree.endpoint(server).pool_name);
        let placing = |name: &String| json!(PLACING.map(|setting| &config["pools"][name][setting]));
        let pools: Value = IndexSet::<_>::from_iter(names).into_iter().map(placing).collect();
        let sources: Vec<_> = refill.sources.iter().map(location).collect();
        let servers: Vec<_> = sources.iter().map(Location::to_string).collect();
        let shape = xxh3_64_with_seed(format!("{routes} {pools} {servers:?}").as_bytes(), 0);
        for server in &refill.copies {
            let own = location(server);
            let plan = plans.entry(own.clone()).or_insert_with(|| Plan {
                backend: generation.endpoints[server.index()].backend.clone(),
                shape: 0,
                sources: IndexSet::new(),
                per_second: u32::MAX,
            });
            plan.shape = xxh3_64_with_seed(&shape.to_le_bytes(), plan.shape);
            plan.per_second = plan.per_second.min(refill.per_second);
            // Two copies can be on one server, in different databases or under different names.
            let is_twice = sources.iter().filter(|source| **source == own).count() > 1;
            plan.sources.extend(sources.iter().filter(|it| is_twice || **it != own).cloned());
        }
    }
    plans
}

/// Any route may decide which keys come to a `replicate`, so all count.
fn routes_of(config: &Value) -> Value {
    let listeners = config["listeners"].as_object().into_iter().flatten();
    let roots: Value = listeners.map(|(_, listener)| listener["route"].clone()).collect();
    let mut routes = json!([roots, config["routes"]]);
    drop_tuning(&mut routes);
    routes
}

fn drop_tuning(routes: &mut Value) {
    if let Some(options) = routes.get_mut("replicate").and_then(Value::as_object_mut) {
        options.retain(|name, _| !TUNING.contains(&&**name));
    }
    let children: Vec<&mut Value> = match routes {
        Value::Array(items) => items.iter_mut().collect(),
        Value::Object(fields) => fields.values_mut().collect(),
        _ => Vec::new(),
    };
    for child in children {
        drop_tuning(child);
    }
}
