//! How many file descriptors the current config needs for itself.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use cacheway_protocol::Protocol;
use cacheway_routing::tree::Location;

use crate::backend::shared::Backend;
use crate::net::descriptors;
use crate::state::{Generation, Shared};

/// Clusters grow, and clients select databases, without a reload.
const RECOUNT_EVERY: Duration = Duration::from_secs(1);

/// The journal's next file and its folder, the files that a reload reads, lookups, and a refused client.
const FIXED: usize = 4 + 4 + 8 + 1;

/// librdkafka's pipes and its connections to brokers, for each source and each stream.
const FOR_KAFKA: usize = 24;

/// Probes overlap while a server hangs, up to about this many.
const MAX_PROBES: usize = 8;

pub fn count(shared: &Shared) {
    let generation = shared.current.load();
    let has_redis = generation.listeners.iter().any(|it| it.registry.protocol == Protocol::Redis);
    descriptors::keep_back(need(&generation, shared.workers.len()), has_redis);
}

pub async fn keep_counting(shared: Arc<Shared>) {
    loop {
        tokio::time::sleep(RECOUNT_EVERY).await;
        count(&shared);
    }
}

fn need(generation: &Generation, workers: usize) -> usize {
    let mut seen = HashSet::new();
    let backends = generation.endpoints.iter().map(|endpoint| &endpoint.backend);
    let distinct = backends.filter(|backend| seen.insert(Arc::as_ptr(backend)));
    let for_servers: usize = distinct.map(|backend| need_of(backend, workers)).sum();
    let config = &generation.config;
    let for_admin = if config.admin.is_some() { crate::admin::RESERVED_CONNECTIONS } else { 0 };
    let kafka_users = config.sources.len() + generation.streams.len();
    let for_kafka = if cfg!(feature = "kafka") { kafka_users * FOR_KAFKA } else { 0 };
    FIXED + for_admin + for_kafka + for_servers
}

fn need_of(backend: &Backend, workers: usize) -> usize {
    let pool = backend.pool();
    if pool.memory.is_some() {
        return 0;
    }
    let databases =
        if pool.database.is_some() || backend.is_cluster() { 1 } else { descriptors::databases() };
    let dialects = match pool.protocol() {
        Protocol::Memcached => 1,
        Protocol::Redis => 2 * databases,
    };
    let probe_time = pool.connect_timeout.0.max(pool.timeout.0);
    let probes = probe_time.div_duration_f64(pool.health.probe_every.0).ceil() as usize;
    // A connection that is stuck stays open beside the one that replaces it. The replay has one for
    // each database.
    let for_node = 2 * workers * dialects + probes.min(MAX_PROBES) + databases;
    let for_discovery = match backend.location() {
        Location::Server(_) => 0,
        Location::Cluster(_) | Location::Master { .. } => 2 * pool.servers.len(),
    };
    backend.topology().nodes().len().max(1) * for_node + for_discovery
}
