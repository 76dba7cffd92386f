//! A pool as a route: every request goes to the server that its key is placed on.

use std::sync::Arc;

use cacheway_protocol::{Cause, Failure, Request};
use smallvec::SmallVec;

use crate::placement::Placement;
use crate::tree::{Branch, Builder, Route, Router, ServerId, Step, Target};

pub(crate) struct Shards {
    pub placement: Placement,
    pub servers: Vec<ServerId>,
    pub rehash: bool,
}

impl Shards {
    /// The first `count` servers for `key`, its owner first.
    pub(super) fn ranked(&self, key: &[u8], count: usize) -> SmallVec<[ServerId; 4]> {
        self.placement.ranked(key, count).into_iter().map(|index| self.servers[index]).collect()
    }

    #[inline(always)]
    fn owner(&self, key: &[u8]) -> ServerId {
        self.servers[self.placement.owner(key)]
    }

    /// The best server for `key` that is up, or its `owner` if none is.
    #[inline(never)]
    fn living_owner(&self, router: &Router, key: &[u8], owner: ServerId) -> ServerId {
        let is_up = |&server: &ServerId| !router.host().condition(server, key).is_down;
        if is_up(&owner) {
            return owner;
        }
        self.ranked(key, usize::MAX).into_iter().find(is_up).unwrap_or(owner)
    }
}

struct Pool(Arc<Shards>);

pub(crate) fn pool(builder: &mut Builder, shards: Arc<Shards>) -> Box<dyn Route> {
    for &server in &shards.servers {
        builder.adopt("", server.into());
    }
    Box::new(Pool(shards))
}

impl Route for Pool {
    fn step(&self, router: &Router, request: &Request) -> Step {
        router.select(self, request)
    }

    #[inline(always)]
    fn select(&self, router: &Router, key: &[u8]) -> Option<Target> {
        let owner = self.0.owner(key);
        Some(if self.0.rehash { self.0.living_owner(router, key, owner) } else { owner }.into())
    }

    fn branches(&self, request: &Request) -> Vec<Branch> {
        vec![Branch::new("", self.0.owner(request.key()).into())]
    }
}

/// A pool whose servers haven't been discovered. Even deletes fail: no server is known to owe them.
struct Empty(String);

pub(crate) fn empty_pool(name: &str) -> Box<dyn Route> {
    Box::new(Empty(format!("pool {name} has no servers yet")))
}

impl Route for Empty {
    fn step(&self, _: &Router, request: &Request) -> Step {
        Step::Answer(Err(Failure::new(request.protocol(), Cause::Down, &self.0)))
    }

    fn branches(&self, _: &Request) -> Vec<Branch> {
        Vec::new()
    }
}
