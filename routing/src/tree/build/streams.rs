//! Joining delete streams and sources to the tree.

use std::sync::Arc;
use std::time::Duration;

use cacheway_protocol::Protocol;

use super::Builder;
use super::lag_guard::LagGuard;
use crate::settings::{Kafka, Source};
use crate::tree::{
    ChildRole, Destination, Freshness, RouteNode, SourceRoute, Stream, StreamId, Target,
};
use crate::yaml::Path;

impl Builder<'_, '_> {
    /// The queue of this name, which routes that stream to the same target share.
    pub fn stream(
        &mut self,
        name: String,
        destination: Destination,
        sync_every: Option<Duration>,
        path: &Path,
    ) -> StreamId {
        let protocol = self.protocol.unwrap_or(Protocol::Memcached);
        let dialect = if protocol == Protocol::Redis { "redis" } else { "memcached" };
        let name = format!("stream/{dialect}/{name}");
        let streams = &mut self.tree.streams;
        let Some(index) = streams.iter().position(|stream| stream.name == name) else {
            streams.push(Stream { name, protocol, destination, sync_every });
            return StreamId(streams.len() - 1);
        };
        if streams[index].destination != destination || streams[index].sync_every != sync_every {
            let message = "another `delete_stream` has this target, with other settings";
            self.findings.error(path, message, "they share one queue: make them alike");
        }
        StreamId(index)
    }

    pub fn check_kafka_target(&mut self, kafka: &Kafka, path: &Path) {
        kafka.check(path, self.findings);
        if !self.config.has_region {
            let hint = "set `region` at the top of the file, alike for proxies that share servers";
            self.findings.error_at_key(path, "messages must say which region they come from", hint);
        }
    }

    /// Notes that the route at `path` keeps keys beside those of `route`, which only a delete that
    /// passes it removes.
    pub fn must_hear_deletes(&mut self, route: Target, path: &Path) {
        self.keepers.push((path.clone(), route));
    }

    /// `target` behind a guard for each source that bounds the staleness of the route `name`.
    pub(super) fn guarded(&mut self, name: &str, mut target: Target, path: &Path) -> Target {
        let sources = self.config.sources;
        let key = (name.to_owned(), self.protocol);
        if let Some(&guarded) = self.guards.get(&key) {
            return guarded;
        }
        for (source, settings) in sources.iter().filter(|(_, settings)| settings.route == name) {
            let Some(max_lag) = settings.max_lag.map(|lag| lag.0) else { continue };
            target = self.node(&format!("max_lag of source {source}"), path, |builder| {
                RouteNode::route(LagGuard {
                    route: builder.adopt("", target),
                    source: source.clone(),
                    freshness: builder.freshness(source),
                    max_lag,
                    when_behind: settings.when_behind,
                    refused: builder.event("source_behind"),
                })
            });
        }
        *self.guards.entry(key).or_insert(target)
    }

    /// Call when the listeners' routes are built, which says what protocol each source's keys are in.
    pub(super) fn connect_sources(&mut self) {
        for (name, source) in self.config.sources {
            let path = Path::root().key("sources").key(name).key("route");
            let built = |protocol| {
                Some((protocol, *self.guards.get(&(source.route.clone(), Some(protocol)))?))
            };
            if let Some((protocol, route)) = built(Protocol::Memcached).or(built(Protocol::Redis)) {
                self.warn_of_bypassed(route, &path);
                let source_route = SourceRoute { protocol, route, freshness: self.freshness(name) };
                self.tree.source_routes.insert(name.clone(), source_route);
            } else if self.pools.contains_key(&source.route) {
                let hint = "name the route that holds its `replicate`";
                self.findings.error(&path, "this pool is only used for copies", hint);
            } else {
                let used: Vec<String> = self.guards.keys().map(|(name, _)| name.clone()).collect();
                let message = format!("no listener uses a pool or route named `{}`", source.route);
                self.unknown(message, &source.route, used.iter(), &path);
            }
        }
    }

    fn warn_of_bypassed(&mut self, start: Target, path: &Path) {
        for (keeper, route) in &self.keepers {
            if self.tree.reachable(*route, ChildRole::StandIn).contains(&start.hop()) {
                self.findings.warning(
                    path,
                    format!("this source's deletes start below `{keeper}`, which can go on serving the old values"),
                    "name a route at or above it, so that it hears of them",
                );
            }
        }
    }

    /// A source's freshness outlasts a reload, unless the source then reads something else.
    fn freshness(&self, source: &str) -> Arc<Freshness> {
        let Source { kafka, route, .. } = &self.config.sources[source];
        self.keep(format!("{source} {:?} {} {route}", kafka.brokers, kafka.topic), Freshness::new)
    }
}
