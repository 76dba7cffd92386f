//! `rate_limit`: reads and writes over the rate fail. Each key of a multi-key command counts.
//!
//! Deletes, and the requests that other routes make, always pass and aren't counted.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use cacheway_protocol::{Cause, Class, Failure, Origin, Request};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::tree::{
    Branch, Builder, Event, Journey, ReplyTo, Route, RouteNode, RouteSpec, Router, Spec, Step,
    Target, View,
};
use crate::yaml::Path;

/// Limits requests, for the whole process. Never drops a delete.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "RateLimit")]
pub(crate) struct Config {
    route: RouteSpec,
    per_second: f64,
    /// How many may come at once. One second's worth if left out.
    burst: Option<u32>,
}

impl Spec for Config {
    fn build(&self, builder: &mut Builder, path: &Path) -> RouteNode {
        builder.findings.require_range(
            &path.key("per_second"),
            "rate",
            self.per_second,
            0.001..=1e8,
        );
        let burst = self.burst.unwrap_or(self.per_second.ceil().max(1.0) as u32);
        builder.findings.require_count(&path.key("burst"), burst as usize);
        let interval = (1e9 / self.per_second).round() as u64;
        RouteNode::route(RateLimit {
            route: builder.child("", &self.route, &path.key("route")),
            interval,
            tolerance: interval.saturating_mul(burst.into()),
            bucket: builder.keep(format!("{path} {interval} {burst}"), Bucket::default),
            refused: builder.event("rate_limited"),
        })
    }
}

/// The generic cell rate algorithm: one number says when the bucket will be full again.
#[derive(Default)]
struct Bucket {
    epoch: OnceLock<Instant>,
    /// In nanoseconds since `epoch`.
    full_at: AtomicU64,
}

struct RateLimit {
    route: Target,
    /// The nanoseconds that one request uses up.
    interval: u64,
    tolerance: u64,
    bucket: Arc<Bucket>,
    refused: Arc<Event>,
}

impl RateLimit {
    fn admits(&self, now: Instant) -> bool {
        let now =
            now.saturating_duration_since(*self.bucket.epoch.get_or_init(|| now)).as_nanos() as u64;
        let spend = |full_at: u64| {
            full_at.max(now).checked_add(self.interval).filter(|next| next - now <= self.tolerance)
        };
        self.bucket.full_at.fetch_update(Relaxed, Relaxed, spend).is_ok()
    }
}

impl Route for RateLimit {
    fn step(&self, _: View, request: &Request) -> Step {
        let is_exempt = request.class() == Class::Delete || request.origin() != Origin::Client;
        if is_exempt { Step::To(self.route) } else { Step::Handle(self.route) }
    }

    fn handle(&self, router: &Router, request: Request, reply_to: ReplyTo) -> Journey {
        if self.admits(router.host().now()) {
            return router.dispatch(self.route, request, reply_to);
        }
        self.refused.add();
        reply_to.answer(Err(Failure::new(request.protocol(), Cause::Error, "rate limit exceeded")))
    }

    fn branches(&self, _: &Request) -> Vec<Branch> {
        vec![Branch::new("", self.route)]
    }
}
