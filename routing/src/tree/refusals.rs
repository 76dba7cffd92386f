//! What servers have refused of late, so that a route goes straight to its fallback.
//!
//! This only saves requests: a route that lacks a note is refused, and falls back all the same.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use cacheway_protocol::Key;

use super::{Builder, Router, ServerId, Target};

/// After this long a worker tries the usual way again, since the server may have been upgraded.
const RETRY_AFTER: Duration = Duration::from_secs(5);

/// The most notes of one route on each worker. Past it they are all forgotten.
const MAX_NOTES: usize = 4096;

/// Something that a server may refuse.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Feature<Place = Target> {
    Dump(Place),
    Restore { from: Place, to: Place },
    ExpiryCondition(Place),
    Scripts(Place),
}

#[derive(Clone, Copy)]
pub(crate) struct Refusals {
    slot: usize,
}

#[derive(Default)]
struct Notes {
    until: RefCell<BTreeMap<Feature<Option<ServerId>>, Instant>>,
    /// When the newest note runs out.
    all_until: Cell<Option<Instant>>,
}

impl Refusals {
    pub fn new(builder: &mut Builder) -> Refusals {
        Refusals { slot: builder.local_slot() }
    }

    /// Whether any server has refused anything of late.
    pub fn has_any(self, router: &Router) -> bool {
        let until = router.local::<Notes>(self.slot).all_until.get();
        until.is_some_and(|until| router.host().now() < until)
    }

    /// Whether the servers of `key` have refused `feature` of late.
    pub fn has(self, router: &Router, feature: Feature, key: &Key) -> bool {
        if !self.has_any(router) {
            return false;
        }
        let notes = router.local::<Notes>(self.slot);
        let until = notes.until.borrow().get(&on_servers(router, feature, key)).copied();
        until.is_some_and(|until| router.host().now() < until)
    }

    pub fn note(self, router: &Router, feature: Feature, key: &Key) {
        let notes = router.local::<Notes>(self.slot);
        let until = router.host().now() + RETRY_AFTER;
        let mut all = notes.until.borrow_mut();
        if all.len() >= MAX_NOTES {
            all.clear();
        }
        all.insert(on_servers(router, feature, key), until);
        notes.all_until.set(Some(until));
    }
}

/// The servers of one pool can differ, as they do during an upgrade.
fn on_servers(router: &Router, feature: Feature, key: &Key) -> Feature<Option<ServerId>> {
    let server = |target| router.tree().first_stop(target, key.probe()).map(|(server, _)| server);
    match feature {
        Feature::Dump(at) => Feature::Dump(server(at)),
        Feature::Restore { from, to } => Feature::Restore { from: server(from), to: server(to) },
        Feature::ExpiryCondition(at) => Feature::ExpiryCondition(server(at)),
        Feature::Scripts(at) => Feature::Scripts(server(at)),
    }
}
