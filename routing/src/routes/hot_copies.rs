//! `hot_copies`: reads of hot keys are spread over short-lived copies in another pool.
//!
//! - A read of a hot key goes to one copy, at random. If that misses or fails, `route` answers, and
//!   a copy that missed is filled.
//! - A write or delete goes to `route`, and then invalidates every copy, if the key is hot here or
//!   this proxy has made a copy of it that may still live.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use cacheway_protocol::{Expiry, Key, Outcome, Request, Restore};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::{RouteSpec, Shards, Spec, copies};
use crate::config::forms::{All, Count};
use crate::tree::{Branch, Builder, Event, Route, Router, Serving, Standing, Step, Target};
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
    const FANS_OUT: bool = true;

    fn build(&self, builder: &mut Builder, path: &Path) -> Box<dyn Route> {
        builder.findings.require_time(&path.key("ttl"), self.ttl.0);
        let route = builder.child("route", &self.route, &path.key("route"));
        builder.must_hear_deletes(route, path);
        let Some((shards, pool, count)) = builder.copies_in(&self.pool, self.copies, path) else {
            return super::named(route);
        };
        if builder.share_servers(&[route, pool]) {
            builder.findings.error(
                &path.key("pool"),
                "the copies' pool shares a server with `route`",
                "a copy would take the place of the key itself: use other servers",
            );
        }
        let marks = builder.keep(format!("copies in {}", self.pool), Marks::default);
        Box::new(HotCopies {
            route,
            shards,
            count,
            ttl: self.ttl.0,
            marks,
            filled: builder.event("hot_copy_fill"),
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
}

impl HotCopies {
    async fn read(
        &self,
        router: &Router,
        request: Request,
        (copy, outcome): (Target, Outcome),
    ) -> Outcome {
        let (reply, keys) = (router.call(self.route, request.clone()).await?, request.subjects());
        let Some(locked) = (outcome.is_ok() && !request.may_have_missed(&reply))
            .then(|| router.try_lock(&keys))
            .flatten()
        else {
            return Ok(reply);
        };
        let (route, ttl, marks, filled) =
            (self.route, self.ttl, self.marks.clone(), self.filled.clone());
        // The mark comes before the snapshot. So a write either sees the mark, and waits for the
        // lock to remove the copy, or has ended already, and is in the snapshot.
        marks.extend(&keys[0], router.host().unix_time() + ttl + MARGIN);
        router.host().spawn(Box::pin(async move {
            let Ok(Some(mut snapshot)) = copies::snapshot(&locked, route, &keys[0]).await else {
                return;
            };
            snapshot.expiry = Expiry::After(snapshot.expiry.capped(ttl));
            if copies::restore(&locked, copy, &keys[0], &snapshot, Restore::Overwrite).await.is_ok()
            {
                filled.add();
            }
            marks.extend(&keys[0], locked.host().unix_time() + ttl + MARGIN);
        }));
        Ok(reply)
    }

    async fn write(&self, router: &Router, request: Request) -> Outcome {
        let reply = router.call(self.route, request.clone()).await?;
        let (now, mut keys) = (router.host().unix_time(), request.subjects());
        let is_starting = now < *self.marks.since.get_or_init(|| now) + self.ttl + MARGIN;
        keys.retain(|key| {
            is_starting
                || router.is_hot()
                || self.marks.of(key).load(SeqCst) > now.as_millis() as u64
        });
        if !keys.is_empty() {
            let locked =
                &router.lock(&request, &keys).await.map_err(|failure| failure.applied_if(true))?;
            let invalidate =
                |key| self.copies(key).map(move |copy| locked.call(copy, Key::invalidation(key)));
            copies::await_invalidations(keys.iter().flat_map(invalidate).collect()).await?;
        }
        Ok(reply)
    }

    fn copies(&self, key: &Key) -> impl Iterator<Item = Target> + use<> {
        self.shards.ranked(key.name(), self.count).into_iter().map(Target::from)
    }
}

impl Route for HotCopies {
    fn step(&self, router: &Router, request: &Request) -> Step {
        if request.effect().writes() {
            return Step::Serve;
        }
        let copy = (router.is_hot() && request.is_shareable())
            .then(|| fastrand::choice(self.shards.ranked(request.key(), self.count)))
            .flatten();
        copy.map_or(Step::To(self.route), |copy| Step::Try { target: copy.into(), on_miss: true })
    }

    fn serve<'a>(
        &'a self,
        router: &'a Router,
        request: Request,
        tried: Option<(Target, Outcome)>,
    ) -> Serving<'a> {
        match tried {
            Some(tried) => Box::pin(self.read(router, request, tried)),
            None => Box::pin(self.write(router, request)),
        }
    }

    fn branches(&self, request: &Request) -> Vec<Branch> {
        let reason = match request.effect().writes() {
            true => Some("invalidated if the key is hot"),
            false => request.is_shareable().then_some("any one, if the key is hot"),
        };
        let copies = reason.into_iter().flat_map(|reason| {
            self.shards
                .ranked(request.key(), self.count)
                .into_iter()
                .map(move |copy| Branch::new(reason, copy.into()))
        });
        [Branch::new("", self.route)].into_iter().chain(copies).collect()
    }

    fn later_children(&self) -> Standing {
        Standing::Aside
    }

    fn needs_client(&self) -> bool {
        true
    }
}
