//! A pool as a route: every request goes to the server that its key is placed on.

use std::sync::Arc;

use smallvec::SmallVec;

use super::{Branch, Selector, ServerId, Target, View};
use crate::placement::Placement;

/// A pool's servers, and how keys are placed on them.
pub(crate) struct Shards {
    pub placement: Placement,
    pub servers: Vec<ServerId>,
    pub rehash: bool,
}

impl Shards {
    /// The first `count` servers for `key`, its owner first.
    pub fn ranked(&self, key: &[u8], count: usize) -> SmallVec<[Target; 4]> {
        let ranking = self.placement.ranked(key, count);
        ranking.into_iter().map(|index| self.servers[index].into()).collect()
    }

    #[inline(always)]
    fn owner(&self, key: &[u8]) -> ServerId {
        self.servers[self.placement.owner(key)]
    }

    /// The best server for `key` that is up, or its `owner` if none is.
    #[inline(never)]
    fn living_owner(&self, view: View, key: &[u8], owner: ServerId) -> ServerId {
        if view.is_up(owner, key) {
            return owner;
        }
        let ranking = self.placement.ranked(key, usize::MAX);
        let mut servers = ranking.into_iter().map(|index| self.servers[index]);
        servers.find(|&server| view.is_up(server, key)).unwrap_or(owner)
    }
}

impl Selector for Arc<Shards> {
    #[inline(always)]
    fn select(&self, view: View, key: &[u8]) -> Target {
        let owner = self.owner(key);
        if self.rehash { self.living_owner(view, key, owner).into() } else { owner.into() }
    }

    fn branch(&self, key: &[u8]) -> Branch {
        Branch::new("", self.owner(key).into())
    }
}
