//! Places that never decide a write, and only have to forget: copies on the side and remote targets.

use std::borrow::Borrow;

use cacheway_protocol::{Failure, Key, Outcome, Protocol, Request, Status};
use smallvec::SmallVec;

use super::rule::Change;
use crate::tree::{Call, ChildRole, Description, OwnRequests, Router, Target, found};

/// The endings of the keys that routes keep beside a client's. Proxies of different releases must
/// agree on these.
pub(crate) const LEASE_SUFFIX: &str = "|cw:lease";
pub(crate) const STALE_SUFFIX: &str = "|cw:stale";

pub(crate) fn is_side_key(name: &[u8]) -> bool {
    [LEASE_SUFFIX, STALE_SUFFIX].iter().any(|suffix| name.ends_with(suffix.as_bytes()))
}

pub(crate) trait SidePlace {
    /// [`ChildRole::Aside`] or [`ChildRole::Remote`].
    const ROLE: ChildRole;

    /// For a route whose children after the first are such places.
    fn description() -> Description {
        Description { later_children: Self::ROLE, ..Description::default() }
    }

    /// Deletes the request's keys here. It ends when each delete is confirmed, or is on disk.
    async fn clear(&self, router: &Router, request: &Request) -> Result<(), Failure>;
}

/// Writes to `route`, and clears `place` as the outcome obliges.
pub(crate) async fn write_through<P: SidePlace>(
    router: &Router,
    route: Target,
    request: &Request,
    place: &P,
) -> Outcome {
    let outcome = router.call(route, request.clone()).await;
    if Change::of(request, &outcome).clears(P::ROLE, request) {
        place.clear(router, request).await.map_err(|failure| failure.applied_if(true))?;
    }
    outcome
}

/// Like [`write_through`], where `copy` gives `place` the new value by way of `route`.
///
/// The copy is stored before its value, and removed unless both are stored. So however a write and a
/// delete cross, no copy outlives the delete of its value.
pub(crate) async fn write_with_copy(
    router: &Router,
    route: Target,
    request: &Request,
    copy: Request,
    copies: OwnRequests,
    place: &impl SidePlace,
) -> Outcome {
    let is_stored =
        |outcome: &Outcome| outcome.as_ref().is_ok_and(|reply| reply.status() == Status::Done);
    let copied = router.call(route, copy).await;
    let outcome = router.call(route, request.clone()).await;
    // A client hears for itself of what its own write has met too.
    if is_stored(&outcome) && !is_stored(&copied) {
        copies.check_copy(router, route, request, &copied);
    }
    if !is_stored(&copied) || !is_stored(&outcome) {
        place.clear(router, request).await.map_err(|failure| failure.applied_if(true))?;
    }
    outcome
}

/// Deletes each key at its target, and returns the first failure as that of a write which may have
/// applied. Every delete is waited for, so that none is still on its way when a lock is let go.
pub(crate) async fn invalidate(
    router: &Router,
    invalidations: OwnRequests,
    deletes: impl Iterator<Item = (Target, impl Borrow<Key>)>,
) -> Result<(), Failure> {
    let mut calls: SmallVec<[(Target, Protocol, Call); 2]> = SmallVec::new();
    for (target, key) in deletes {
        let key = key.borrow();
        calls.push((target, key.protocol(), router.call(target, key.invalidation())));
    }
    let mut result = Ok(());
    for (target, protocol, call) in calls {
        if let Err(failure) = call.await.and_then(|reply| found(Ok(reply), protocol)) {
            invalidations.failed(router, (target, None), &failure);
            result = result.and(Err(failure));
        }
    }
    result.map_err(|failure| failure.applied_if(true))
}
