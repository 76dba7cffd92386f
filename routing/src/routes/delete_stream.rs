//! `delete_stream`: `route` serves, and each write or delete is also queued, as a delete, for every
//! target. Reads pass through.
//!
//! The queue is on disk before the client is answered, and each target has its own. A delete that
//! came from another proxy's stream is not queued again, so two regions can point at each other.

use std::fmt;
use std::str::FromStr;

use cacheway_protocol::{Cause, Class, Failure, Origin, Outcome, Request};
use futures_util::future::try_join_all;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{RouteSpec, Spec, lease};
use crate::config::forms::{span, written_as_text};
use crate::tree::{
    Branch, Builder, Destination, Route, Router, Serving, Standing, Step, StreamId, Target,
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
        match text.eq_ignore_ascii_case("always") {
            true => Ok(Sync(None)),
            false => span(text)
                .map(|every| Sync(Some(every)))
                .map_err(|error| format!("{error}; `always` works too")),
        }
    }
}

impl fmt::Display for Sync {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.0.map_or("always".to_owned(), |every| every.to_string()).fmt(formatter)
    }
}

written_as_text!(Sync, {"type": "string", "description": "`always`, before each reply, or a duration such as `100ms`, for a timer"});

impl Spec for Config {
    const FANS_OUT: bool = true;

    fn build(&self, builder: &mut Builder, path: &Path) -> Box<dyn Route> {
        let route = builder.child("route", &self.route, &path.key("route"));
        self.sync
            .0
            .into_iter()
            .for_each(|every| builder.findings.require_time(&path.key("sync"), every.0));
        if self.to.is_empty() {
            builder.findings.error(
                &path.key("to"),
                "`delete_stream` has no target",
                "list a route, or `{kafka: {brokers, topic}}`",
            );
        }
        let stream = |(index, spec): (usize, &RouteSpec)| {
            let path = path.key("to").index(index);
            // The name is the queue's identity in the journal, so it is one that edits leave alone.
            let (name, destination) = match (spec, spec.as_kafka()) {
                (_, Some(kafka)) => {
                    builder.check_kafka_target(kafka, &path.key("kafka"));
                    (format!("kafka:{}", kafka.topic), Destination::Kafka(kafka.clone().into()))
                }
                (RouteSpec::Name(name), _) => {
                    (name.clone(), Destination::Route(builder.child("stream", spec, &path)))
                }
                _ => (path.to_string(), Destination::Route(builder.child("stream", spec, &path))),
            };
            let target =
                if let Destination::Route(target) = destination { Some(target) } else { None };
            if target.is_some_and(|target| builder.share_servers(&[route, target])) {
                builder.findings.error(
                    &path,
                    "this target shares a server with `route`",
                    "the stream would delete what was just written",
                );
            }
            (builder.stream(name, destination, self.sync.0.map(|every| every.0), &path), target)
        };
        Box::new(DeleteStream {
            route,
            streams: self.to.iter().enumerate().map(stream).collect(),
            deletes_only: self.deletes_only,
        })
    }
}

struct DeleteStream {
    route: Target,
    streams: Vec<(StreamId, Option<Target>)>,
    deletes_only: bool,
}

impl DeleteStream {
    fn streams_it(&self, request: &Request) -> bool {
        let is_wanted = if self.deletes_only {
            request.class() == Class::Delete
        } else {
            request.effect().writes()
        };
        // What a route above keeps for itself is no news to other regions.
        let is_own = || request.origin() == Origin::Copy || lease::is_side_key(request.key());
        is_wanted && !request.only_reads() && !request.is_relayed() && !is_own()
    }

    async fn write(&self, router: &Router, request: Request) -> Outcome {
        let outcome = router.call(self.route, request.clone()).await;
        // Other regions may well have a key that this one lacks, or couldn't delete.
        let is_news = request.class() == Class::Delete
            || outcome.as_ref().map_or_else(
                |failure| failure.may_have_applied,
                |reply| request.may_have_changed(reply),
            );
        if is_news {
            let queued = try_join_all(
                self.streams.iter().map(|(stream, _)| router.host().enqueue(*stream, &request)),
            )
            .await;
            let failure = |error| {
                Failure::new(
                    request.protocol(),
                    Cause::Error,
                    &format!("the delete stream can't be written: {error}"),
                )
            };
            queued.map_err(|error| failure(error).applied_if(true))?;
        }
        outcome
    }
}

impl Route for DeleteStream {
    fn step(&self, _: &Router, request: &Request) -> Step {
        if self.streams_it(request) { Step::Serve } else { Step::To(self.route) }
    }

    fn serve<'a>(
        &'a self,
        router: &'a Router,
        request: Request,
        _: Option<(Target, Outcome)>,
    ) -> Serving<'a> {
        Box::pin(self.write(router, request))
    }

    fn branches(&self, request: &Request) -> Vec<Branch> {
        let key = request.subjects().into_iter().next().filter(|_| self.streams_it(request));
        let later = |target| {
            Some(Branch {
                request: Some(key.clone()?.relayed().invalidation()),
                ..Branch::new("deleted later", target)
            })
        };
        let has_topic = key.is_some() && self.streams.iter().any(|(_, target)| target.is_none());
        let first =
            Branch::new(if has_topic { "and deleted later through Kafka" } else { "" }, self.route);
        [first]
            .into_iter()
            .chain(self.streams.iter().filter_map(|(_, target)| later((*target)?)))
            .collect()
    }

    fn later_children(&self) -> Standing {
        Standing::Remote
    }
}
