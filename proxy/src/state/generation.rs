//! One config, compiled and joined to the state that outlasts it. Workers swap it as a whole.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use cacheway_protocol::Class;
use cacheway_routing::config::{Config, Listener};
use cacheway_routing::consistency::must_confirm_flush;
use cacheway_routing::handoff::{History, Ownership};
use cacheway_routing::tree::{
    Endpoint, Lasting, Meter, ServerId, Stream, Tally, Target, Tree, Verdict,
};

use super::clients::ClientRegistry;
use super::handoffs::OtherOwner;
use crate::backend::shared::{Backend, BackendId};
use crate::counters::{
    Histogram, ListenerCounters, PerWorker, ServerCounters, SourceCounters, per_worker, sum,
};
use crate::journal::{Backlog, Journal};
use crate::net::Dialer;

pub struct Generation {
    /// 1 at start, and one more for each reload.
    pub number: u64,
    pub config: Arc<Config>,
    pub tree: Arc<Tree>,
    pub history: History,
    pub ownership: Ownership,
    pub listeners: Vec<Arc<ListenerState>>,
    /// One for each of the tree's endpoints.
    pub endpoints: Vec<EndpointState>,
    /// One for each of the tree's meters.
    pub tallies: Vec<PerWorker<Tally>>,
    /// One for each of the tree's streams.
    pub streams: Vec<StreamState>,
    pub sources: BTreeMap<String, Arc<SourceCounters>>,
    last_client_id: Arc<AtomicU64>,
}

/// A config whose tree has been joined to the placements that its keys have had.
pub struct Placed {
    config: Arc<Config>,
    tree: Tree,
    history: History,
    ownership: Ownership,
}

impl Placed {
    pub fn new(config: Arc<Config>, tree: Tree, history: &History, lasting: &Lasting) -> Placed {
        let (tree, ownership) = history.attach(&config, tree, lasting);
        Placed { config, tree, history: history.clone(), ownership }
    }
}

pub struct ListenerState {
    pub name: String,
    pub config: Listener,
    pub registry: Arc<ClientRegistry>,
    pub root: Target,
    pub counters: PerWorker<ListenerCounters>,
    pub serving: Vec<ServerId>,
    pub shadows: Vec<ServerId>,
    pub must_confirm_flush: Vec<ServerId>,
    /// The former and upcoming owners of its keys that a flush doesn't reach.
    pub other_owners: Vec<OtherOwner>,
    /// The former owners that its keys may be read from, and that aren't `serving`.
    pub warm_sources: Vec<ServerId>,
    /// Whether the hand-offs want to hear of a flush.
    pub has_doubts: bool,
    pub renames_keys: bool,
    pub needs_client: bool,
}

pub struct EndpointState {
    pub backend: Arc<Backend>,
    pub counters: PerWorker<ServerCounters>,
}

/// One target of a delete stream.
#[derive(Clone)]
pub struct StreamState {
    pub backlog: Backlog,
    /// From queueing a key to its confirmation. Only the control thread writes it.
    pub lag: PerWorker<Histogram>,
}

impl Generation {
    /// Takes over from `previous` whatever is still there: clients, health, connections, counters.
    pub fn new(
        Placed { config, tree, history, ownership }: Placed,
        previous: Option<&Generation>,
        journal: &Arc<Journal>,
        dialer: &Arc<Dialer>,
        workers: usize,
    ) -> Generation {
        let old_endpoints = || previous.into_iter().flat_map(Generation::endpoints);
        let name = |endpoint: &Endpoint| (endpoint.pool_name.clone(), endpoint.location.clone());
        let mut backends: HashMap<_, _> = old_endpoints()
            .map(|(_, state)| (state.backend.id.clone(), state.backend.clone()))
            .collect();
        let mut counters: HashMap<_, _> = old_endpoints()
            .map(|(endpoint, state)| (name(endpoint), state.counters.clone()))
            .collect();
        let endpoint = |endpoint: &Endpoint| EndpointState {
            backend: backends
                .entry(BackendId::of(endpoint))
                .or_insert_with(|| Backend::new(endpoint, journal, dialer, workers))
                .clone(),
            counters: counters.entry(name(endpoint)).or_insert_with(|| per_worker(workers)).clone(),
        };
        let endpoints: Vec<_> = tree.endpoints().iter().map(endpoint).collect();

        let has_doubts = !history.doubtful_servers().is_empty();
        let last_client_id = previous.map(|old| old.last_client_id.clone()).unwrap_or_default();
        let old_listeners = previous.map_or(&[][..], |previous| &previous.listeners);
        let listener = |(name, config): (&String, &Listener)| {
            let root = tree.root(name)?;
            let same_socket = old_listeners.iter().map(|old| &old.registry).find(|registry| {
                registry.address == config.address && registry.protocol == config.protocol()
            });
            let new_registry = || ClientRegistry::new(config, last_client_id.clone());
            let same_name = old_listeners.iter().find(|old| old.name == *name);
            let serving = tree.serving_under(root);
            let mut shadows = tree.servers_under(root);
            shadows.retain(|server| serving.binary_search(server).is_err());
            let must_confirm_flush = must_confirm_flush(&tree, root);
            let others =
                outside(&tree, ownership.other_owners(name), &must_confirm_flush).into_iter();
            let other_owner = |server: ServerId| OtherOwner {
                backend: endpoints[server.index()].backend.clone(),
                is_in_config: ownership.is_in_config(server),
            };
            let warm_sources = outside(&tree, ownership.warm_sources(name), &serving);
            Some(Arc::new(ListenerState {
                name: name.clone(),
                config: config.clone(),
                registry: same_socket.cloned().unwrap_or_else(new_registry),
                root,
                counters: same_name.map_or_else(|| per_worker(workers), |old| old.counters.clone()),
                serving,
                other_owners: others.map(other_owner).collect(),
                warm_sources,
                has_doubts,
                shadows,
                must_confirm_flush,
                renames_keys: tree.renames_keys(root),
                needs_client: tree.needs_client(root),
            }))
        };

        let old_tallies: HashMap<_, _> =
            previous.into_iter().flat_map(Generation::meters).collect();
        let tally = |meter| {
            old_tallies.get(meter).map_or_else(|| per_worker(workers), |&tally| tally.clone())
        };
        let stream = |stream: &Stream| {
            let mut old_streams = previous.into_iter().flat_map(Generation::streams);
            match old_streams.find(|(old, _)| old.name == stream.name) {
                Some((_, state)) => state.clone(),
                None => StreamState { backlog: journal.backlog(&stream.name), lag: per_worker(1) },
            }
        };
        let source = |name: &String| {
            let counters = previous.and_then(|previous| previous.sources.get(name));
            (name.clone(), counters.cloned().unwrap_or_default())
        };
        Generation {
            streams: tree.streams().iter().map(stream).collect(),
            sources: config.sources.keys().map(source).collect(),
            number: previous.map_or(1, |previous| previous.number + 1),
            listeners: config.listeners.iter().filter_map(listener).collect(),
            endpoints,
            tallies: tree.meters().iter().map(tally).collect(),
            tree: Arc::new(tree),
            config,
            history,
            ownership,
            last_client_id,
        }
    }

    pub fn meters(&self) -> impl Iterator<Item = (&Meter, &PerWorker<Tally>)> {
        self.tree.meters().iter().zip(&self.tallies)
    }

    /// The present and former owners that have restarted with older data, and are out until a flush.
    pub fn restored_and_out(&self) -> impl Iterator<Item = &Arc<Backend>> {
        let backends = self.endpoints.iter().map(|endpoint| &endpoint.backend);
        backends.filter(|backend| backend.awaits_flush_of_restored())
    }

    pub fn streams(&self) -> impl Iterator<Item = (&Stream, &StreamState)> {
        self.tree.streams().iter().zip(&self.streams)
    }

    pub fn endpoints(&self) -> impl DoubleEndedIterator<Item = (&Endpoint, &EndpointState)> {
        self.tree.endpoints().iter().zip(&self.endpoints)
    }

    /// The config's own servers, without those that only a hand-off has. One that a pool lists twice
    /// comes once.
    pub fn distinct_endpoints(&self) -> impl Iterator<Item = (&Endpoint, &EndpointState)> {
        let mut seen = HashSet::new();
        self.endpoints()
            .take(self.ownership.configured_servers())
            .filter(move |(endpoint, _)| seen.insert((&endpoint.pool_name, &endpoint.location)))
    }

    /// Each pool and name for which no server is known: a Cluster, a Sentinel master, or what a
    /// `discover` pool looks up.
    pub fn undiscovered(&self) -> impl Iterator<Item = (&str, String)> {
        let backends = self
            .distinct_endpoints()
            .filter(|(_, state)| state.backend.topology().nodes().is_empty())
            .filter(|(_, state)| !state.backend.context.drain.is_on())
            .map(|(endpoint, _)| (&*endpoint.pool_name, endpoint.location.to_string()));
        let empty = self.config.pools.iter().filter(|(_, pool)| pool.servers.is_empty());
        backends.chain(
            empty.filter_map(|(name, pool)| Some((&**name, pool.discover.as_ref()?.to_string()))),
        )
    }
}

/// Those of `servers` that hold keys which none of `these` does.
fn outside(tree: &Tree, mut servers: Vec<ServerId>, these: &[ServerId]) -> Vec<ServerId> {
    if !servers.is_empty() {
        let store = |server: &ServerId| {
            (&tree.endpoint(*server).location, tree.endpoint(*server).pool.database)
        };
        let known: HashSet<_> = these.iter().map(store).collect();
        servers.retain(|server| {
            !known.contains(&store(server)) && !known.contains(&(store(server).0, None))
        });
    }
    servers
}

/// One listener's totals over all workers.
pub struct ListenerFigures {
    pub clients: u64,
    pub accepted: u64,
    pub rejected: u64,
    pub commands: u64,
    pub writes: u64,
    pub deletes: u64,
    pub hits: u64,
    pub misses: u64,
    pub errors: u64,
}

impl ListenerFigures {
    pub fn of(ListenerState { registry, counters, .. }: &ListenerState) -> ListenerFigures {
        let requests = |class: Class| sum(counters, |worker| worker.requests[class as usize].get());
        let results = |verdict| sum(counters, |worker| worker.results.get(verdict));
        ListenerFigures {
            clients: registry.client_count() as u64,
            accepted: registry.accepted.load(Relaxed),
            rejected: registry.rejected.load(Relaxed),
            commands: Class::ALL.into_iter().map(requests).sum(),
            writes: requests(Class::Write),
            deletes: requests(Class::Delete),
            hits: results(Verdict::Hit),
            misses: results(Verdict::Miss),
            errors: results(Verdict::Error),
        }
    }
}
