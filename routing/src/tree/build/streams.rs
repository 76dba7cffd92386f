//! Joining delete streams and sources to the tree.

use std::sync::Arc;
use std::time::Duration;

use cacheway_protocol::Protocol;

use super::Builder;
use crate::config::Kafka;
use crate::routes::Fresh;
use crate::tree::{Destination, Freshness, Inlet, Standing, Stream, StreamId, Target};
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
        let name = format!(
            "stream/{}/{name}",
            if protocol == Protocol::Redis { "redis" } else { "memcached" }
        );
        let index = self
            .tree
            .streams
            .iter()
            .position(|stream| stream.name == name)
            .unwrap_or(self.tree.streams.len());
        match self.tree.streams.get(index) {
            Some(first) if first.destination != destination || first.sync_every != sync_every => {
                self.findings.error(
                    path,
                    "another `delete_stream` has this target, with other settings",
                    "they share one queue: make them alike",
                );
            }
            Some(_) => {}
            None => self.tree.streams.push(Stream { name, protocol, destination, sync_every }),
        }
        StreamId(index)
    }

    pub fn check_kafka_target(&mut self, kafka: &Kafka, path: &Path) {
        kafka.check(path, self.findings);
        if self.config.region.is_none() {
            self.findings.error_at_key(
                path,
                "messages must say which region they come from",
                "set `region` at the top of the file, alike for proxies that share servers",
            );
        }
    }

    /// Notes that the route at `path` keeps keys beside those of `route`, which only a delete that
    /// passes it removes.
    pub fn must_hear_deletes(&mut self, route: Target, path: &Path) {
        self.keepers.push((path.clone(), route));
    }

    /// `target` behind a guard for each source that bounds the staleness of the route `name`.
    pub(super) fn guarded(&mut self, name: &str, mut target: Target, path: &Path) -> Target {
        let (config, key) = (self.config, (name.to_owned(), self.protocol));
        if let Some(&guarded) = self.guards.get(&key) {
            return guarded;
        }
        for (source, settings) in
            config.sources.iter().filter(|(_, settings)| settings.route == name)
        {
            let Some(max_lag) = settings.max_lag.map(|lag| lag.0) else { continue };
            target = self.node(&format!("max_lag of source {source}"), path, false, |builder| {
                Box::new(Fresh {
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
        let config = self.config;
        for (name, source) in &config.sources {
            let path = Path::root().key("sources").key(name).key("route");
            let built = |protocol| {
                Some((protocol, *self.guards.get(&(source.route.clone(), Some(protocol)))?))
            };
            let in_pool = || {
                Some((
                    config.pools.get(&source.route)?.protocol(),
                    self.pools.get(&source.route)?.1,
                ))
            };
            match built(Protocol::Memcached).or_else(|| built(Protocol::Redis)) {
                Some((protocol, route)) => {
                    self.warn_of_bypassed(route, &path);
                    let freshness = self.freshness(name);
                    self.tree.inlets.insert(name.clone(), Inlet { protocol, route, freshness });
                }
                None if in_pool().is_some() => self.findings.error(
                    &path,
                    "this pool is only used for copies",
                    "name the route that holds its `replicate`",
                ),
                None => {
                    let used: Vec<String> =
                        self.guards.keys().map(|(name, _)| name.clone()).collect();
                    self.unknown(
                        format!("no listener uses a pool or route named `{}`", source.route),
                        &source.route,
                        used.iter(),
                        &path,
                    );
                }
            }
        }
    }

    fn warn_of_bypassed(&mut self, inlet: Target, path: &Path) {
        for (keeper, route) in &self.keepers {
            if self.tree.reachable(*route, Standing::Serving).contains(&inlet.hop()) {
                self.findings.warning(
                    path,
                    format!("this source's deletes start below `{keeper}`, which can go on serving the old values"),
                    "name a route at or above it, so that it hears of them",
                );
            }
        }
    }

    /// It outlasts a reload, unless the source then reads something else.
    fn freshness(&self, source: &str) -> Arc<Freshness> {
        let settings = &self.config.sources[source];
        self.keep(
            format!(
                "{source} {:?} {} {}",
                settings.kafka.brokers, settings.kafka.topic, settings.route
            ),
            Freshness::new,
        )
    }
}
