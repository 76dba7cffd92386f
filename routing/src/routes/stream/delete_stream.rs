//! `delete_stream`: `route` serves, and each write or delete is also queued, as a delete, for every
//! target. Reads pass through.
//!
//! The queue is on disk before the client is answered, and each target has its own. A delete that
//! came from another proxy's stream is not queued again, so two regions can point at each other.

use std::fmt;
use std::str::FromStr;

use cacheway_protocol::{Cause, Class, Failure, Origin, Request};
use futures_util::future::try_join_all;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::consistency::{SidePlace, is_side_key, write_through};
use crate::settings::Kafka;
use crate::settings::forms::{span, written_as_text};
use crate::tree::{
    Branch, Builder, ChildRole, Destination, OwnRequests, Purpose, Route, RouteNode, RouteSpec,
    Router, Serving, Spec, Step, StreamId, Target, Tried, View,
};
use crate::yaml::{Path, Span};

/// Also queues a durable delete of each written key for every target.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "DeleteStream")]
pub(crate) struct Config {
    route: RouteSpec,
    /// Routes, or `{kafka: {brokers, topic}}`.
    to: Vec<RouteSpec>,
    /// Queue deletes only, for applications whose writes are just refills.
    #[serde(default)]
    deletes_only: bool,
    #[serde(default)]
    sync: Sync,
}

/// When the queue reaches the disk.
#[derive(Clone, Copy, Debug, Default)]
struct Sync(Option<Span>);

impl FromStr for Sync {
    type Err = String;

    fn from_str(text: &str) -> Result<Sync, String> {
        if text.eq_ignore_ascii_case("always") {
            return Ok(Sync(None));
        }
        let every = span(text).map_err(|error| format!("{error}; `always` works too"))?;
        Ok(Sync(Some(every)))
    }
}

impl fmt::Display for Sync {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.0.map_or("always".to_owned(), |every| every.to_string()).fmt(formatter)
    }
}

written_as_text!(Sync, {"type": "string", "description": "`always`, before each reply, or a duration such as `100ms`, for a timer"});

impl Spec for Config {
    fn build(&self, builder: &mut Builder, path: &Path) -> RouteNode {
        let route = builder.child("route", &self.route, &path.key("route"));
        let sync_every = self.sync.0.map(|every| every.0);
        if let Some(every) = sync_every {
            builder.findings.require_time(&path.key("sync"), every);
        }
        if self.to.is_empty() {
            let hint = "list a route, or `{kafka: {brokers, topic}}`";
            builder.findings.error(&path.key("to"), "`delete_stream` has no target", hint);
        }
        let mut streams = Vec::new();
        for (index, spec) in self.to.iter().enumerate() {
            let path = path.key("to").index(index);
            // A name is the queue's identity in the journal, so it is one that edits leave alone.
            if let Some(kafka) = spec.options::<Kafka>() {
                builder.check_kafka_target(kafka, &path.key("kafka"));
                let name = format!("kafka:{}", kafka.topic);
                let topic = Destination::Kafka(kafka.clone().into());
                streams.push((builder.stream(name, topic, sync_every, &path), None));
                continue;
            }
            let name =
                if let RouteSpec::Name(name) = spec { name.clone() } else { path.to_string() };
            let target = builder.child("stream", spec, &path);
            if builder.share_servers(&[route, target]) {
                let hint = "the stream would delete what was just written";
                builder.findings.error(&path, "this target shares a server with `route`", hint);
            }
            let stream = builder.stream(name, Destination::Route(target), sync_every, &path);
            streams.push((stream, Some(target)));
        }
        let queueing = builder.own_requests(Purpose::Stream);
        RouteNode::route(DeleteStream { route, streams, deletes_only: self.deletes_only, queueing })
            .described(DeleteStream::description())
    }
}

struct DeleteStream {
    route: Target,
    streams: Vec<(StreamId, Option<Target>)>,
    deletes_only: bool,
    queueing: OwnRequests,
}

impl DeleteStream {
    fn streams_it(&self, request: &Request) -> bool {
        let is_wanted = if self.deletes_only {
            request.class() == Class::Delete
        } else {
            request.effect().writes()
        };
        // What a route above keeps for itself is no news to other regions.
        let is_own = || request.origin() == Origin::Copy || is_side_key(request.key());
        is_wanted && !request.only_reads() && !request.is_relayed() && !is_own()
    }
}

impl SidePlace for DeleteStream {
    const ROLE: ChildRole = ChildRole::Remote;

    async fn clear(&self, router: &Router, request: &Request) -> Result<(), Failure> {
        let queued = self.streams.iter().map(|(stream, _)| router.host().enqueue(*stream, request));
        try_join_all(queued).await.map(drop).map_err(|error| {
            let message = format!("the delete stream can't be written: {error}");
            self.queueing.dropped(router, (self.route, None), &message);
            Failure::new(request.protocol(), Cause::Error, &message)
        })
    }
}

impl Route for DeleteStream {
    fn step(&self, _: View, request: &Request) -> Step {
        if self.streams_it(request) { Step::Serve } else { Step::To(self.route) }
    }

    fn serve<'a>(&'a self, router: &'a Router, request: Request, _: Tried) -> Serving<'a> {
        Box::pin(async move { write_through(router, self.route, &request, self).await })
    }

    fn branches(&self, request: &Request) -> Vec<Branch> {
        let key = match request.subjects().into_iter().next() {
            Some(key) if self.streams_it(request) => key,
            _ => return vec![Branch::new("", self.route)],
        };
        let has_topic = self.streams.iter().any(|(_, target)| target.is_none());
        let reason = if has_topic { "and deleted later through Kafka" } else { "" };
        let delete = Some(key.relayed().invalidation());
        let later =
            |target| Branch { request: delete.clone(), ..Branch::new("deleted later", target) };
        let targets = self.streams.iter().filter_map(|(_, target)| *target);
        [Branch::new(reason, self.route)].into_iter().chain(targets.map(later)).collect()
    }
}
