//! `lease`: on a miss, one client in the whole fleet is told so and refills, and the rest wait.
//!
//! The lease is a key beside the real one, on the same servers, so every proxy sees it.
//!
//! - A read that misses takes the lease and gets the miss, or else waits for the value.
//! - The holder's whole-value write is stored only if the lease is still its own.
//! - Any other write or delete voids the lease first.
//! - `mg` with `N` or `R` passes through: that client runs leases of its own.

mod early;
mod holders;
mod read;
mod write;

use std::sync::Arc;
use std::time::Duration;

use cacheway_protocol::{Effect, Key, Origin, Request};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use self::early::Expiries;
use self::holders::Holders;
use crate::consistency::{LEASE_SUFFIX, STALE_SUFFIX};
use crate::tree::{
    Branch, Builder, Choice, Description, Event, Need, OwnRequests, Placing, Purpose, Route,
    RouteNode, RouteSpec, Router, Serving, Spec, Step, Target, Tried, View,
};
use crate::yaml::{Path, Span};

/// On a miss, one client refills, and the rest wait or get the last value.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Lease")]
pub(crate) struct Config {
    route: RouteSpec,
    /// How long a holder has to refill.
    #[serde(default = "Span::milliseconds::<2000>")]
    ttl: Span,
    /// How long the others wait for the value.
    #[serde(default = "Span::milliseconds::<200>")]
    wait: Span,
    /// For this long after a value expires, those who would wait get it instead.
    stale_for: Option<Span>,
    /// Give one reader a miss shortly before a value expires, so that it is refilled in time.
    #[serde(default)]
    refresh_early: bool,
}

impl Spec for Config {
    fn build(&self, builder: &mut Builder, path: &Path) -> RouteNode {
        builder.findings.require_time(&path.key("ttl"), self.ttl.0);
        let route = builder.child("", &self.route, &path.key("route"));
        builder.must_hear_deletes(route, path);
        builder.needs("lease", &[Need::Leases], &[route]);
        let beside = Choice::Beside { suffix: STALE_SUFFIX.to_owned() };
        let placing = self.stale_for.map(|_| Placing::Choice(beside, vec![route]));
        RouteNode::route(Lease {
            route,
            ttl: self.ttl.0,
            wait: self.wait.0,
            stale_for: self.stale_for.map(|time| time.0),
            expiries: self.refresh_early.then(|| builder.keep(path, Expiries::default)),
            holders: builder.keep(path, Holders::default),
            granted: builder.event("lease_granted"),
            waited: builder.event("lease_waited"),
            served_stale: builder.event("lease_stale"),
            voided: builder.event("lease_voided"),
            leases: builder.own_requests(Purpose::Lease),
            stale_copies: builder.own_requests(Purpose::StaleCopy),
            invalidations: builder.own_requests(Purpose::Invalidation),
        })
        .described(Description { needs_client: true, placing, ..Description::default() })
    }
}

struct Lease {
    route: Target,
    ttl: Duration,
    wait: Duration,
    stale_for: Option<Duration>,
    expiries: Option<Arc<Expiries>>,
    holders: Arc<Holders>,
    granted: Arc<Event>,
    waited: Arc<Event>,
    served_stale: Arc<Event>,
    voided: Arc<Event>,
    leases: OwnRequests,
    stale_copies: OwnRequests,
    invalidations: OwnRequests,
}

/// A read whose miss makes an application refill the key.
fn is_leased(request: &Request) -> bool {
    request.effect() == Effect::Read
        && request.origin() == Origin::Client
        && request.fetches_value()
}

fn runs_own_lease(request: &Request) -> bool {
    request.effect() == Effect::Update && request.fetches_value()
}

impl Lease {
    /// Where the key's last value is kept, if this route keeps any.
    fn stale_key(&self, key: &Key) -> Option<Key> {
        self.stale_for.map(|_| key.beside(STALE_SUFFIX))
    }

    fn side_keys(&self, key: &Key) -> impl Iterator<Item = Key> + use<> {
        [key.beside(LEASE_SUFFIX)].into_iter().chain(self.stale_key(key))
    }
}

impl Route for Lease {
    fn step(&self, view: View, request: &Request) -> Step {
        if is_leased(request) {
            match &self.expiries {
                Some(expiries) if expiries.is_due(request.key(), view.unix_time()) => Step::Serve,
                _ => Step::Try { target: self.route, on_miss: true },
            }
        } else if request.effect().writes() && !runs_own_lease(request) {
            Step::Serve
        } else {
            Step::To(self.route)
        }
    }

    fn serve<'a>(&'a self, router: &'a Router, request: Request, tried: Tried) -> Serving<'a> {
        match tried {
            Some((_, miss)) => Box::pin(self.after_miss(router, request, miss)),
            None if is_leased(&request) => Box::pin(self.refresh_early(router, request)),
            None => Box::pin(self.write(router, request)),
        }
    }

    fn branches(&self, request: &Request) -> Vec<Branch> {
        let reason = if is_leased(request) { "a miss takes the lease, or waits" } else { "" };
        vec![Branch::new(reason, self.route)]
    }
}
