//! `shadow`: every request goes to `route`, and for a share of the keys a copy goes to `to`.
//!
//! Nothing waits for a copy. Copies past a bound on those in flight are dropped and counted.
//! Commands that need a connection to themselves (`WATCH`, blocking ones) aren't copied.

use std::cell::{Cell, OnceCell};
use std::sync::Arc;

use cacheway_protocol::{Origin, Outcome, Protocol, Request, Verb};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::placement::Positions;
use crate::tree::{
    Branch, Builder, ChildRole, Description, Event, Journey, OwnRequests, Purpose, ReplyTo, Route,
    RouteNode, RouteSpec, Router, Sink, Spec, Step, Target, View, WeakRouter, accepted, of_script,
};
use crate::yaml::Path;

/// The bytes of copies that each worker may have in flight.
const MAX_IN_FLIGHT: usize = 8 << 20;

/// What a copy costs besides its own bytes. This also bounds their number, at 4,096.
const OVERHEAD: usize = 2048;

/// Sends a background copy of the traffic elsewhere, and drops the replies.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Shadow")]
pub(crate) struct Config {
    route: RouteSpec,
    to: RouteSpec,
    /// The share of keys whose requests are copied.
    #[serde(default = "all")]
    percent: f64,
}

fn all() -> f64 {
    100.0
}

impl Spec for Config {
    fn build(&self, builder: &mut Builder, path: &Path) -> RouteNode {
        builder.findings.require_range(
            &path.key("percent"),
            "percentage",
            self.percent,
            0.0..=100.0,
        );
        let route = builder.child("route", &self.route, &path.key("route"));
        let to = builder.child("copy", &self.to, &path.key("to"));
        if builder.share_servers(&[route, to]) {
            let hint =
                "a copied write could be applied twice, and a slow copy would hold up real traffic";
            let message = "the shadow shares a server with the real route";
            builder.findings.warning(&path.key("to"), message, hint);
        }
        RouteNode::route(Shadow {
            route,
            to,
            share: self.percent / 100.0,
            positions: Positions::new("shadow", builder.protocol()),
            slot: builder.local_slot(),
            dropped: builder.event("shadow_dropped"),
            requests: builder.own_requests(Purpose::Shadow),
        })
        .described(Description { later_children: ChildRole::Shadow, ..Description::default() })
    }
}

struct Shadow {
    route: Target,
    to: Target,
    share: f64,
    positions: Positions,
    slot: usize,
    requests: OwnRequests,
    dropped: Arc<Event>,
}

/// Where a copy that doesn't work is reported.
struct Reports {
    router: WeakRouter,
    to: Target,
    protocol: Protocol,
    requests: OwnRequests,
    dropped: Arc<Event>,
}

#[derive(Default)]
struct InFlight {
    bytes: Cell<usize>,
    reports: OnceCell<Reports>,
}

/// A copy's tag is its cost, with this bit if it runs a script.
const RUNS_CODE: u64 = 1 << 63;

impl Sink for InFlight {
    fn complete(&self, tag: u64, outcome: Outcome) {
        self.bytes.set(self.bytes.get() - (tag & !RUNS_CODE) as usize);
        let Some(reports) = self.reports.get() else { return };
        match &outcome {
            Err(_) => reports.dropped.add(),
            // That answers a copy which a route above makes only if the key is absent.
            Ok(reply) if reply.found_key_taken() => return,
            Ok(_) => {}
        }
        if let Err(failure) = accepted(outcome, reports.protocol)
            && let Some(router) = reports.router.upgrade()
        {
            let failure = if tag & RUNS_CODE == 0 { failure } else { of_script(&failure) };
            reports.requests.failed(&router, (reports.to, None), &failure);
        }
    }
}

impl Shadow {
    fn copies(&self, request: &Request) -> bool {
        let is_lookup = request.origin() == Origin::Copy && !request.effect().writes();
        let is_private = request.blocking().is_some() || request.verb() == Some(Verb::Watch);
        !is_lookup && !is_private && self.positions.of(request.key()) < self.share
    }
}

impl Route for Shadow {
    fn step(&self, _: View, request: &Request) -> Step {
        if self.copies(request) { Step::Handle(self.route) } else { Step::To(self.route) }
    }

    fn handle(&self, router: &Router, request: Request, reply_to: ReplyTo) -> Journey {
        let in_flight = router.local::<InFlight>(self.slot);
        if in_flight.bytes.get() < MAX_IN_FLIGHT {
            let cost = request.size() + OVERHEAD;
            in_flight.bytes.set(in_flight.bytes.get() + cost);
            in_flight.reports.get_or_init(|| Reports {
                router: WeakRouter::of(router),
                to: self.to,
                protocol: request.protocol(),
                requests: self.requests,
                dropped: self.dropped.clone(),
            });
            let tag = cost as u64 | if request.runs_code() { RUNS_CODE } else { 0 };
            router.aside().dispatch(self.to, request.detached(), ReplyTo::new(in_flight, tag));
        } else {
            self.dropped.add();
            self.requests.dropped(router, (self.to, None), "too many copies are in flight");
        }
        router.dispatch(self.route, request, reply_to)
    }

    fn branches(&self, request: &Request) -> Vec<Branch> {
        let copy = self.copies(request).then(|| Branch::new("a copy, in the background", self.to));
        [Branch::new("", self.route)].into_iter().chain(copy).collect()
    }
}
