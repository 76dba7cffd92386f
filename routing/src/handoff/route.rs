//! The route in front of a listener, a source or a stream's target, while its keys have other places.
//!
//! - A request on keys that have none passes through.
//! - A write or delete goes to the routes, and then clears the other places.
//! - With `warm`, a read that misses brings the key from one of them, and is sent again. So does a
//!   conditional or partial write before it is sent, so it never starts from nothing.
//! - While a change settles, a key whose owner is down is served by its upcoming one.
//!
//! Writes hold the key's lock if anything may be copying it, in this tree or in another.

use std::cell::Cell;
use std::sync::Arc;

use cacheway_protocol::{Cause, Effect, Failure, Key, Origin, Outcome, Reply, Request, Status};
use smallvec::SmallVec;

use super::places::{Atlas, Forms, Place, Places};
use super::warm::{Found, Warmer, key_at};
use crate::consistency::{SidePlace, invalidate, is_plain_read, write_through};
use crate::tree::{
    Branch, Care, ChildRole, Description, Detour, Route, RouteNode, Router, Serving, Step, Target,
    Tried, View, with_original_keys,
};

pub(super) struct Handoff {
    route: Target,
    forms: Arc<Forms>,
    warmer: Warmer,
    /// Whether a read can need more than its routes.
    serves_reads: bool,
}

/// A key of a request, with its places.
type Moved = (Key, Places);

impl Handoff {
    pub fn node(route: Target, forms: Arc<Forms>, warmer: Warmer) -> RouteNode {
        let all_forms = forms.others.iter().chain([&forms.current]);
        let serves_reads = all_forms.flat_map(|form| form.pools.iter().flatten()).any(|&pool| {
            let pool = &warmer.atlas.pools[pool];
            pool.is_warm || pool.others.iter().any(|owners| owners.is_settling)
        });
        let passes_reads_to = (!serves_reads).then_some(route);
        RouteNode::route(Handoff { route, forms, warmer, serves_reads }).described(Description {
            passes_reads_to,
            keeps_lifetimes: true,
            ..Description::default()
        })
    }

    fn atlas(&self) -> &Atlas {
        &self.warmer.atlas
    }

    /// `None` if the key has no other place.
    fn places(&self, view: Option<View>, key: &[u8], database: u16) -> Option<Places> {
        let reaches = self.forms.reaches(key);
        if self.atlas().is_plain(&reaches) {
            return None;
        }
        let places = self.atlas().places(view, &reaches, key, database);
        (!places.others.is_empty()).then_some(places)
    }

    fn moved(&self, router: &Router, keys: &[Key]) -> SmallVec<[Moved; 1]> {
        let places = |key: &Key| self.places(Some(router.view()), key.name(), key.database());
        keys.iter().filter_map(|key| Some((key.clone(), places(key)?))).collect()
    }

    /// Locks the keys under their clients' names, and under those by which a sweep knows them.
    async fn lock(
        &self,
        router: &Router,
        keys: &[Key],
        moved: &[Moved],
    ) -> Result<Router, Failure> {
        let mut names = SmallVec::<[Key; 2]>::from(keys);
        for (key, places) in moved {
            let renamed = places
                .others
                .iter()
                .filter(|it| it.care == Care::Main && it.name(key.name()) != key.name());
            names.extend(renamed.map(|place| key_at(key, place)));
        }
        router.lock(&names).await
    }

    /// Brings the keys to their owners, or else says where they are to be served. Also returns whether
    /// any is somewhere.
    async fn prepare(
        &self,
        router: &Router,
        request: &Request,
        moved: &[Moved],
    ) -> Result<(Vec<Detour>, bool), Failure> {
        let needs_state = !matches!(request.effect(), Effect::Replace | Effect::Remove);
        let mut detours = Vec::new();
        let mut is_found = false;
        for (key, places) in moved {
            let found = if needs_state {
                self.warmer.bring(router, key, places).await?
            } else {
                Found::Nowhere
            };
            is_found |= !matches!(found, Found::Nowhere);
            detours.extend(match found {
                Found::Stuck(detour, _) if !request.is_multi_key() => Some(detour),
                Found::Stuck(_, failure) => return Err(failure),
                _ if request.is_multi_key() => None,
                _ => stand_in(router.view(), key.name(), places),
            });
        }
        Ok((detours, is_found))
    }

    async fn read(&self, router: &Router, request: Request, first: Option<Outcome>) -> Outcome {
        let keys = request.subjects();
        let moved = self.moved(router, &keys);
        let prepared = match self.lock(router, &keys, &moved).await {
            Ok(locked) => self.prepare(&locked, &request, &moved).await,
            Err(failure) => Err(failure),
        };
        // The lock is let go, since a read can block, or wait for a write of its key.
        match (prepared, first) {
            (Ok((_, false)), Some(miss)) => miss,
            (Err(_), Some(miss)) if is_plain_read(&request) => miss,
            (Err(_), None) if is_plain_read(&request) => router.call(self.route, request).await,
            (Err(failure), _) => Err(failure),
            (Ok((detours, _)), _) => router.with_detours(&detours).call(self.route, request).await,
        }
    }

    async fn write(&self, router: &Router, request: Request) -> Outcome {
        let keys = request.subjects();
        let moved = self.moved(router, &keys);
        let may_cross_copy = router.tree().is_changing()
            || moved.iter().any(|(_, places)| self.atlas().may_copy(places));
        let mut locked = router.clone();
        if may_cross_copy {
            locked = self.lock(router, &keys, &moved).await?;
        }
        let (detours, is_found) = self.prepare(&locked, &request, &moved).await?;
        let mut others =
            OtherPlaces { handoff: self, router: locked, moved, detours, found: Cell::new(None) };
        // It can't wait with the lock. So no copy may be left that could come back once it has its value.
        if request.blocking().is_some() {
            if is_found {
                others.clear(router, &request).await.map_err(Failure::unapplied)?;
            }
            others.router = router.clone();
        }
        let outcome = if others.detours.is_empty() {
            write_through(&others.router, self.route, &request, &others).await
        } else {
            write_through(
                &others.router.with_detours(&others.detours),
                self.route,
                &request,
                &others,
            )
            .await
        };
        match (outcome?, others.found.take()) {
            (reply, Some(found)) if request.may_have_missed(&reply) => Ok(found),
            (reply, _) => Ok(reply),
        }
    }
}

/// The way to a key's upcoming owner, if that is up and its present one isn't.
fn stand_in(view: View, key: &[u8], places: &Places) -> Option<Detour> {
    let upcoming =
        places.others.iter().find(|it| it.is_settling && it.is_trusted && it.care == Care::Main)?;
    let name = upcoming.name(key);
    let is_owner = |it: &&Place| it.pool == upcoming.pool && it.name(key) == name;
    let mut owners = places.current.iter().filter(is_owner);
    let owner = owners.clone().next()?;
    let is_needed =
        owners.all(|it| !view.is_up(it.server, name)) && view.is_up(upcoming.server, name);
    is_needed.then(|| Detour { from: (owner.server, name.to_vec()), to: upcoming.server })
}

/// The places of one write's keys that its routes don't reach.
struct OtherPlaces<'a> {
    handoff: &'a Handoff,
    /// It has no detours.
    router: Router,
    moved: SmallVec<[Moved; 1]>,
    detours: Vec<Detour>,
    /// The answer to a client's delete, from a former owner that still had the key.
    found: Cell<Option<Reply>>,
}

impl OtherPlaces<'_> {
    /// Sends a client's own delete to `place`, and returns whether that has left nothing to clear.
    async fn delete_at(&self, request: &Request, key: &Key, place: &Place) -> bool {
        let Ok(renamed) = request.with_keys(|_| place.name(key.name()).to_vec()) else {
            return false;
        };
        let outcome = self.router.call(place.server.into(), renamed.clone()).await;
        match with_original_keys(request, &renamed, outcome) {
            Ok(reply) if reply.status() == Status::Refused => false,
            Ok(reply) if request.may_have_missed(&reply) => true,
            Ok(reply) => {
                self.found.set(Some(reply));
                true
            }
            Err(_) => false,
        }
    }
}

impl SidePlace for OtherPlaces<'_> {
    const ROLE: ChildRole = ChildRole::Aside;

    async fn clear(&self, _: &Router, request: &Request) -> Result<(), Failure> {
        let warmer = &self.handoff.warmer;
        let wants_answer = request.effect() == Effect::Remove
            && request.origin() == Origin::Client
            && !request.is_multi_key();
        let mut deletes = SmallVec::<[(Target, Key); 2]>::new();
        for (key, places) in &self.moved {
            for place in &places.others {
                let name = place.name(key.name());
                if let Some(detour) =
                    self.detours.iter().find(|it| it.to == place.server && it.from.1 == name)
                {
                    deletes.push((detour.from.0.into(), key_at(key, place)));
                    continue;
                }
                let is_source = || {
                    places.current.iter().any(|to| warmer.may_use(&self.router, places, place, to))
                };
                if !(wants_answer && is_source() && self.delete_at(request, key, place).await) {
                    deletes.push((place.server.into(), key_at(key, place)));
                }
            }
        }
        deletes.retain(|(_, key)| key.is_storable());
        invalidate(&self.router, warmer.invalidations, deletes.into_iter()).await
    }
}

impl Route for Handoff {
    fn step(&self, view: View, request: &Request) -> Step {
        let writes = request.effect().writes();
        if request.is_keyless() || !(writes || self.serves_reads) {
            return Step::To(self.route);
        }
        // A write can reach another database than its own.
        let database = if writes { 0 } else { request.dialect().database };
        let mut step = Step::To(self.route);
        for key in request.keys() {
            let Some(places) = self.places(Some(view), key, database) else { continue };
            if writes || stand_in(view, key, &places).is_some() {
                return Step::Serve;
            }
            if self.atlas().may_copy(&places) {
                // With several keys, a reply can't show that none was missing.
                if request.is_multi_key() || request.blocking().is_some() {
                    return Step::Serve;
                }
                step = Step::Try { target: self.route, on_miss: true };
            }
        }
        step
    }

    fn serve<'a>(&'a self, router: &'a Router, request: Request, tried: Tried) -> Serving<'a> {
        match tried.map(|(_, outcome)| outcome) {
            _ if request.effect().writes() => Box::pin(self.write(router, request)),
            Some(Err(failure)) if failure.cause != Cause::Stale => {
                Box::pin(std::future::ready(Err(failure)))
            }
            first => Box::pin(self.read(router, request, first)),
        }
    }

    fn branches(&self, request: &Request) -> Vec<Branch> {
        let mut branches = vec![Branch::new("", self.route)];
        let Some(places) = self.places(None, request.key(), request.dialect().database) else {
            return branches;
        };
        for place in &places.others {
            let reason = if request.effect().writes() {
                "former owner, invalidated"
            } else if places.current.iter().any(|to| self.atlas().warms(&places, place, to)) {
                "former owner, copied from on a miss"
            } else {
                continue;
            };
            let request = request.with_keys(|key| place.name(key).to_vec()).ok();
            branches.push(Branch { request, ..Branch::new(reason, place.server.into()) });
        }
        branches
    }
}
