//! `hot_copies`: reads of hot keys are spread over short-lived copies in another pool.
//!
//! - A read of a hot key goes to one copy, at random. If that misses, refuses or fails, `route`
//!   answers, and a copy that missed is filled.
//! - A write or delete goes to `route`, and then invalidates every copy, if the key is hot here or
//!   this proxy has made a copy of it that may still live.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use cacheway_protocol::{Failure, Key, Outcome, Request, Restore, Status};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::consistency::{Copied, Move, SidePlace, Transfer, invalidate, write_through};
use crate::settings::forms::{All, Count};
use crate::tree::{
    Branch, Builder, ChildRole, Description, Event, Need, OwnRequests, Placing, Purpose, Route,
    RouteNode, RouteSpec, Router, Serving, Shards, Spec, Step, Target, Tried, View,
};
use crate::yaml::{Path, Span};

const MARKS: usize = 4096;

/// memcached counts in whole seconds, and a copy can be a while on its way.
const MARGIN: Duration = Duration::from_secs(3);

/// Sends reads of hot keys to copies in another pool.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "HotCopies")]
pub(crate) struct Config {
    route: RouteSpec,
    pool: String,
    #[serde(default)]
    copies: Count<All>,
    /// How long a copy lives, and so how long a write through another proxy can go unseen.
    #[serde(default = "Span::milliseconds::<1000>")]
    ttl: Span,
}

impl Spec for Config {
    fn build(&self, builder: &mut Builder, path: &Path) -> RouteNode {
        builder.findings.require_time(&path.key("ttl"), self.ttl.0);
        let route = builder.child("route", &self.route, &path.key("route"));
        builder.must_hear_deletes(route, path);
        let Some((shards, pool, count)) = builder.copies_in(&self.pool, self.copies, path) else {
            return RouteNode::forward(route);
        };
        if builder.share_servers(&[route, pool]) {
            let message = "the copies' pool shares a server with `route`";
            let hint = "a copy would take the place of the key itself: use other servers";
            builder.findings.error(&path.key("pool"), message, hint);
        }
        builder.needs("hot_copies", &[Need::CopiesFrom], &[route]);
        builder.needs("hot_copies", &[Need::CopiesTo], &[pool]);
        let marks = builder.keep(format!("copies in {}", self.pool), Marks::default);
        RouteNode::route(HotCopies {
            route,
            shards,
            count,
            ttl: self.ttl.0,
            marks,
            filled: builder.event("hot_copy_fill"),
            reads: builder.own_requests(Purpose::SideRead),
            refills: Transfer::new(builder, Purpose::Refill),
            invalidations: builder.own_requests(Purpose::Invalidation),
        })
        .described(Description {
            needs_client: true,
            placing: Some(Placing::Copies(self.copies.0)),
            later_lifetime: Some(self.ttl.0),
            ..HotCopies::description()
        })
    }
}

/// Until when copies may live, in Unix milliseconds. Keys share these, which costs only needless deletes.
struct Marks {
    until: Box<[AtomicU64]>,
    /// When the marks were first used. An earlier process may have left copies of any key.
    since: std::sync::OnceLock<Duration>,
}

impl Default for Marks {
    fn default() -> Marks {
        Marks { until: (0..MARKS).map(|_| AtomicU64::new(0)).collect(), since: Default::default() }
    }
}

impl Marks {
    fn of(&self, key: &Key) -> &AtomicU64 {
        &self.until[xxh3_64(key.name()) as usize % MARKS]
    }

    fn extend(&self, key: &Key, until: Duration) {
        self.of(key).fetch_max(until.as_millis() as u64, SeqCst);
    }
}

struct HotCopies {
    route: Target,
    shards: Arc<Shards>,
    count: usize,
    ttl: Duration,
    marks: Arc<Marks>,
    filled: Arc<Event>,
    reads: OwnRequests,
    refills: Transfer,
    invalidations: OwnRequests,
}

impl HotCopies {
    /// Answers a read that the copy at `place` didn't, and fills that copy if it only lacked the key.
    async fn read(
        &self,
        router: &Router,
        request: Request,
        place: Target,
        tried: Outcome,
    ) -> Outcome {
        let reply = router.call(self.route, request.clone()).await?;
        // What `route` refuses too is the client's mistake.
        if reply.status() == Status::Refused {
            return Ok(reply);
        }
        self.reads.check_copy(router, place, &request, &tried);
        if tried.is_ok_and(|reply| request.may_have_missed(&reply))
            && !request.may_have_missed(&reply)
            && let Some(key) = request.subjects().pop()
        {
            self.fill(router, key, place);
        }
        Ok(reply)
    }

    fn fill(&self, router: &Router, key: Key, place: Target) {
        let Some(locked) = router.try_lock(std::slice::from_ref(&key)) else { return };
        let HotCopies { route, ttl, refills, .. } = *self;
        let marks = self.marks.clone();
        let filled = self.filled.clone();
        // The mark comes before the key is read. So a write either sees the mark, and waits for the
        // lock to remove the copy, or has ended already, and is copied.
        marks.extend(&key, router.host().unix_time() + ttl + MARGIN);
        router.host().spawn(Box::pin(async move {
            let way =
                Move { max_ttl: Some(ttl), ..Move::new(&key, route, place, Restore::Overwrite) };
            if refills.copy(&locked, way).await == Ok(Copied::Stored) {
                filled.add();
            }
            marks.extend(&key, locked.host().unix_time() + ttl + MARGIN);
        }));
    }
}

impl SidePlace for HotCopies {
    const ROLE: ChildRole = ChildRole::Aside;

    async fn clear(&self, router: &Router, request: &Request) -> Result<(), Failure> {
        let now = router.host().unix_time();
        let is_starting = now < *self.marks.since.get_or_init(|| now) + self.ttl + MARGIN;
        let mut keys = request.subjects();
        if !is_starting && !router.view().is_hot() {
            keys.retain(|key| self.marks.of(key).load(SeqCst) > now.as_millis() as u64);
        }
        let deletes = keys.iter().flat_map(|key| {
            self.shards.ranked(key.name(), self.count).into_iter().map(move |place| (place, key))
        });
        invalidate(&router.lock(&keys).await?, self.invalidations, deletes).await
    }
}

impl Route for HotCopies {
    fn step(&self, view: View, request: &Request) -> Step {
        if request.effect().writes() {
            Step::Serve
        } else if view.is_hot()
            && request.is_shareable()
            && let Some(target) = fastrand::choice(self.shards.ranked(request.key(), self.count))
        {
            Step::Try { target, on_miss: true }
        } else {
            Step::To(self.route)
        }
    }

    fn serve<'a>(&'a self, router: &'a Router, request: Request, tried: Tried) -> Serving<'a> {
        match tried {
            Some((place, outcome)) => Box::pin(self.read(router, request, place, outcome)),
            None => {
                Box::pin(async move { write_through(router, self.route, &request, self).await })
            }
        }
    }

    fn branches(&self, request: &Request) -> Vec<Branch> {
        let mut branches = vec![Branch::new("", self.route)];
        let reason = match request.effect() {
            effect if effect.writes() => "invalidated if the key is hot",
            _ if request.is_shareable() => "any one, if the key is hot",
            _ => return branches,
        };
        let places = self.shards.ranked(request.key(), self.count);
        branches.extend(places.into_iter().map(|place| Branch::new(reason, place)));
        branches
    }
}
