//! The places that requests on a key can be sent to, and clearing those that a write has outdated.

use cacheway_protocol::{Effect, Failure, Key, Origin, Outcome, Request};
use smallvec::SmallVec;
use xxhash_rust::xxh3::xxh3_64;

use super::probe::holds;
use super::rule::Change;
use super::side::invalidate;
use super::tokens::TokenMask;
use super::transfer::Transfer;
use crate::tree::{
    Branch, Builder, ChildRole, Condition, Description, OwnRequests, Purpose, Router, Target, View,
};
use crate::yaml::Path;

/// Whether any copy's answer will do, a miss included. Other reads need the copy with the current
/// state.
pub(crate) fn is_plain_read(request: &Request) -> bool {
    request.effect() == Effect::Read
        && request.origin() == Origin::Client
        && !request.uses_cas()
        && !request.has_cursor()
        && !request.is_multi_key()
}

/// The children that may hold a key, the preferred one first.
#[derive(Clone)]
pub(crate) struct Copies {
    pub targets: SmallVec<[Target; 4]>,
    later_children: ChildRole,
    /// Whether two of them can be the same server.
    pub(super) overlap: bool,
    cas_seed: u64,
    pub transfer: Transfer,
    probes: OwnRequests,
    /// The clients' writes, as each copy gets them.
    pub(super) writes: OwnRequests,
    invalidations: OwnRequests,
}

impl Copies {
    /// Copies that are all as good as the first.
    pub fn new(targets: &[Target], builder: &mut Builder, path: &Path) -> Copies {
        Copies {
            targets: targets.into(),
            later_children: ChildRole::Serving,
            overlap: builder.share_servers(targets),
            cas_seed: xxh3_64(path.to_string().as_bytes()),
            transfer: Transfer::new(builder, Purpose::Copy),
            probes: builder.own_requests(Purpose::Probe),
            writes: builder.own_requests(Purpose::Write),
            invalidations: builder.own_requests(Purpose::Invalidation),
        }
    }

    pub(super) fn with_role(self, later_children: ChildRole) -> Copies {
        Copies { later_children, ..self }
    }

    /// The same settings, for the places of one key.
    pub fn with_targets(&self, targets: SmallVec<[Target; 4]>) -> Copies {
        Copies { targets, ..*self }
    }

    pub fn description(&self) -> Description {
        Description { later_children: self.later_children, ..Description::default() }
    }

    /// A branch for each copy, with one reason for the first and another for the rest.
    pub fn branches(&self, first: &'static str, later: &'static str) -> Vec<Branch> {
        let reasons = std::iter::once(first).chain(std::iter::repeat(later));
        reasons.zip(&self.targets).map(|(reason, &target)| Branch::new(reason, target)).collect()
    }

    pub fn len(&self) -> usize {
        self.targets.len()
    }

    pub fn others(&self, index: usize) -> impl Iterator<Item = usize> + Clone + use<> {
        (0..self.len()).filter(move |&other| other != index)
    }

    pub fn condition(&self, view: View, index: usize, request: &Request) -> Condition {
        view.condition(self.targets[index], request)
    }

    /// Whether one copy holds `key`. The probe is sent at once.
    pub fn holds(
        &self,
        router: &Router,
        index: usize,
        key: &Key,
    ) -> impl Future<Output = Result<bool, Failure>> {
        holds(router, self.probes, self.targets[index], key)
    }

    /// Sends a request to one copy, now. A CAS token or cursor of another copy isn't honoured there.
    pub fn call(
        &self,
        router: &Router,
        index: usize,
        request: &Request,
    ) -> impl Future<Output = Outcome> + use<> {
        let (mask, request) = TokenMask::new(request, index, self.len(), self.cas_seed);
        let call = router.call(self.targets[index], request);
        async move { mask.apply(call.await?) }
    }

    /// Writes to one copy, and clears the others as its outcome obliges. If values are ever copied
    /// between them, the caller holds the keys' locks.
    pub async fn write_at(&self, router: &Router, index: usize, request: &Request) -> Outcome {
        let outcome = self.call(router, index, request).await;
        self.settle(router, request, Change::of(request, &outcome), &[index]).await?;
        outcome
    }

    /// Clears the copies that `change` obliges it to, apart from the `current` ones.
    pub(super) async fn settle(
        &self,
        router: &Router,
        request: &Request,
        change: Change,
        current: &[usize],
    ) -> Result<(), Failure> {
        let outdated = self.outdated(request, change, current);
        if outdated.is_empty() {
            return Ok(());
        }
        self.clear(router, request, &request.subjects(), current, &outdated).await
    }

    pub(super) fn outdated(
        &self,
        request: &Request,
        change: Change,
        current: &[usize],
    ) -> SmallVec<[usize; 4]> {
        let role = |index| if index == 0 { ChildRole::Serving } else { self.later_children };
        (0..self.len())
            .filter(|index| !current.contains(index) && change.clears(role(*index), request))
            .collect()
    }

    /// Removes `keys`, which `request` wrote to the `current` copies, from the `outdated` ones.
    pub(super) async fn clear(
        &self,
        router: &Router,
        request: &Request,
        keys: &[Key],
        current: &[usize],
        outdated: &[usize],
    ) -> Result<(), Failure> {
        let places = |&index: &usize| router.tree().places(self.targets[index], request);
        let router = if self.overlap {
            &router.sparing(current.iter().flat_map(places).collect())
        } else {
            router
        };
        let targets = outdated.iter().map(|&index| self.targets[index]);
        let deletes = targets.flat_map(|target| keys.iter().map(move |key| (target, key)));
        invalidate(router, self.invalidations, deletes).await
    }
}
