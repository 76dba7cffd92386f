//! `/status` and `/routes`: the proxy's state as JSON. They hold no keys and no secrets.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::UNIX_EPOCH;

use cacheway_protocol::Profile;
use cacheway_routing::config::Pool;
use cacheway_routing::tree::{Endpoint, Tally, Verdict};
use serde_json::{Value, json};

use crate::backend::shared::Node;
use crate::clock;
use crate::counters::{BUCKETS, Histogram, PerWorker, sum};
use crate::hot_keys::HotKey;
use crate::journal::DrainedBy;
use crate::state::{EndpointState, Generation, ListenerState, Shared, suspicion};
use crate::sync::lock;

pub(super) fn report(shared: &Shared) -> Value {
    let generation = shared.current.load_full();
    let reloads = lock(&shared.reloads).clone();
    let progress = shared.journal.progress();
    let backlogs = shared.backlogs().map(|(server, summary)| {
        json!({"server": server, "pending": summary.pending, "held": summary.held, "needs_flush": summary.flush.is_some(),
            "drained": summary.is_drained, "in_config": shared.journal.is_live(&server),
            "quarantine_seconds": summary.quarantine.map(|left| left.as_secs_f64().ceil())})
    });
    json!({
        "version": env!("CARGO_PKG_VERSION"),
        "ready": shared.is_ready.load(Relaxed),
        "uptime_seconds": (clock::now() - shared.started).as_secs_f64(),
        "workers": shared.workers.len(),
        "config": {
            "generation": generation.number,
            "last_reload_at": reloads.last_at.and_then(|at| at.duration_since(UNIX_EPOCH).ok()).map(|at| at.as_secs()),
            "last_reload_error": reloads.error,
            "needs_restart": reloads.needs_restart,
        },
        "latency_bounds_seconds": BUCKETS.map(|micros| micros as f64 / 1e6),
        "listeners": generation.listeners.iter().map(|state| listener(state)).collect::<Value>(),
        "routes": meters(&generation),
        "events": events(shared),
        "servers": generation.distinct_endpoints().map(|(endpoint, state)| server(shared, endpoint, state)).collect::<Value>(),
        "restored": super::restored::list(&generation),
        "undiscovered": generation.undiscovered().map(|(pool, server)| json!({"pool": pool, "server": server})).collect::<Value>(),
        "handoffs": generation.history.report(shared.handoffs.now()),
        "sweeps": shared.sweeps.reports(),
        "suspects": generation.history.suspects().map(|(server, _)| json!({"server": server, "warning": suspicion(server)})).collect::<Value>(),
        "discovery": discovery(shared, &generation),
        "journal": {"size_bytes": progress.file_size, "error": progress.error, "backlogs": backlogs.collect::<Value>()},
    })
}

/// Each `discover` pool, with the cause if its last lookup has failed.
fn discovery(shared: &Shared, generation: &Generation) -> Value {
    let describe = |(name, pool): (&String, &Pool)| {
        let discovery = pool.discover.as_ref()?;
        let error = shared.dialer.names.failure_of(discovery);
        Some(
            json!({"pool": name, "name": discovery.to_string(), "servers": pool.servers.len(), "error": error}),
        )
    };
    generation.config.pools.iter().filter_map(describe).collect()
}

/// Each listener's route tree. It changes only with the config's generation.
pub(super) fn routes(shared: &Shared) -> Value {
    let generation = shared.current.load();
    let outline = |listener: &Arc<ListenerState>| json!({"listener": listener.name, "route": generation.tree.outline(listener.root)});
    generation.listeners.iter().map(outline).collect()
}

/// The named routes and prefix rules that have had requests.
fn meters(generation: &Generation) -> Value {
    generation.meters()
        .filter(|(_, tallies)| sum(tallies, Tally::total) > 0)
        .map(|(meter, tallies)| {
            json!({"route": meter.route, "prefix": meter.prefix, "results": results(tallies, |tally| tally)})
        })
        .collect()
}

fn events(shared: &Shared) -> Value {
    let mut events = shared.lasting.events();
    events.sort_by(|a, b| (&a.route, a.name).cmp(&(&b.route, b.name)));
    events
        .iter()
        .map(|event| json!({"route": event.route, "event": event.name, "count": event.count()}))
        .collect()
}

fn results<T>(workers: &PerWorker<T>, of: impl Fn(&T) -> &Tally) -> Value {
    let count = |verdict| sum(workers, |worker| of(worker).get(verdict));
    json!({
        "requests": sum(workers, |worker| of(worker).total()),
        "hits": count(Verdict::Hit),
        "misses": count(Verdict::Miss),
        "errors": count(Verdict::Error),
    })
}

fn listener(listener: &ListenerState) -> Value {
    json!({
        "name": listener.name,
        "protocol": listener.config.protocol,
        "address": listener.config.address,
        "clients": listener.registry.client_count(),
        "results": results(&listener.counters, |worker| &worker.results),
        "latency_counts": Histogram::counts(&listener.counters, |worker| &worker.latency),
    })
}

fn server(shared: &Shared, endpoint: &Endpoint, state: &EndpointState) -> Value {
    let node = |node: &Arc<Node>| {
        let (profile, lacking) = {
            let knowledge = node.knowledge();
            (knowledge.profile.clone(), knowledge.lacking.clone())
        };
        let abilities = |profile: &Profile| Value::from_iter(profile.abilities());
        json!({
            "address": node.address,
            "product": profile.as_ref().map(Profile::product),
            "version": profile.as_ref().and_then(Profile::version),
            "abilities": profile.as_ref().map(abilities),
            "lacking_commands": lacking,
            "state": node.status().name(),
            "state_seconds": (clock::now() - node.since()).as_secs(),
            "last_failure": Some(node.last_failure()).filter(|text| !text.is_empty()),
            "connections": node.connections.load(Relaxed),
        })
    };
    json!({
        "pool": endpoint.pool_name,
        "server": endpoint.location.to_string(),
        "drained": state.backend.context.drain.is_on(),
        "drained_by": shared.journal.drained_by(&endpoint.location.to_string()).map(DrainedBy::name),
        "nodes": state.backend.topology().nodes().iter().map(node).collect::<Value>(),
        "memory": state.backend.context.memory.as_ref().map(|memory| memory.usage()).map(|usage| {
            json!({"keys": usage.entries, "bytes": usage.bytes, "evictions": usage.evictions})
        }),
        "last_reset": state.backend.last_reset().map(|reset| {
            json!({"seconds_ago": (clock::now() - reset.at).as_secs(), "left_nothing": reset.left_nothing})
        }),
        "copies": super::copies::report(shared, &endpoint.location),
        "queue": sum(&state.counters, |worker| worker.in_flight.get()),
        "results": results(&state.counters, |worker| &worker.results),
        "latency_counts": Histogram::counts(&state.counters, |worker| &worker.latency),
    })
}

pub(super) fn hot_keys(shared: &Shared) -> Value {
    let Generation { config, tree, .. } = &**shared.current.load();
    let server = |HotKey { key, listener, .. }: &HotKey| {
        let protocol = config.listeners.get(&**listener)?.protocol();
        let get = cacheway_protocol::Request::example(protocol, "get", key)?;
        let (server, _) = tree.first_stop(tree.root(listener)?, get)?;
        Some(tree.endpoint(server).location.to_string())
    };
    let describe = |hot: &HotKey| {
        json!({
            "key": String::from_utf8_lossy(&hot.key),
            "per_second": hot.per_second.round() as u64,
            "listener": &*hot.listener,
            "server": server(hot),
            "promoted": hot.is_promoted,
        })
    };
    json!({"keys": shared.hot_keys.list(&config.hot_keys).iter().map(describe).collect::<Vec<_>>()})
}
