//! Bringing a moved key from one of its other places. Every caller holds the key's lock.

use std::sync::Arc;

use cacheway_protocol::{Cause, Failure, Key, Restore};

use super::places::{Atlas, Place, Places};
use crate::consistency::{Copied, Move, Transfer, holds};
use crate::tree::{Builder, Detour, Event, OwnRequests, Purpose, Router};

#[derive(Clone)]
pub(super) struct Warmer {
    pub atlas: Arc<Atlas>,
    pub invalidations: OwnRequests,
    transfer: Transfer,
    probes: OwnRequests,
    copied: Arc<Event>,
}

/// Where a key is, after the attempt to bring it.
pub(super) enum Found {
    Nowhere,
    AtOwner,
    /// It is at a former owner, and couldn't be copied for this reason.
    Stuck(Detour, Failure),
}

/// `key`, as `place` names it.
pub(super) fn key_at(key: &Key, place: &Place) -> Key {
    let name = place.name(key.name());
    if name == key.name() { key.clone() } else { key.renamed(name) }
}

impl Warmer {
    pub fn new(atlas: Arc<Atlas>, builder: &mut Builder) -> Warmer {
        Warmer {
            atlas,
            invalidations: builder.own_requests(Purpose::Invalidation),
            transfer: Transfer::new(builder, Purpose::Copy),
            probes: builder.own_requests(Purpose::Probe),
            copied: builder.event("handoff_copy"),
        }
    }

    /// Whether the value at `from`, if it has one, is the current one and may be given to `to`.
    pub fn may_use(&self, router: &Router, places: &Places, from: &Place, to: &Place) -> bool {
        from.is_trusted
            && self.atlas.warms(places, from, to)
            && !router.host().has_missed_flush(from.server)
    }

    /// Gives the key to each of its owners that lacks it. It fails if it can't tell whether the key exists.
    pub async fn bring(
        &self,
        router: &Router,
        key: &Key,
        places: &Places,
    ) -> Result<Found, Failure> {
        let mut result = Ok(Found::Nowhere);
        for to in &places.current {
            result = match (result, self.bring_to(router, key, places, to).await) {
                (Ok(Found::AtOwner), _) | (_, Ok(Found::AtOwner)) => Ok(Found::AtOwner),
                (Ok(Found::Nowhere), later) | (Err(_), later @ Ok(Found::Stuck(..))) => later,
                (earlier, _) => earlier,
            };
        }
        result
    }

    async fn bring_to(
        &self,
        router: &Router,
        key: &Key,
        places: &Places,
        to: &Place,
    ) -> Result<Found, Failure> {
        let mut sources =
            places.others.iter().filter(|from| self.may_use(router, places, from, to)).peekable();
        let key = &key_at(key, to);
        if sources.peek().is_none() || !key.is_storable() {
            return Ok(Found::Nowhere);
        }
        let is_there =
            holds(router, self.probes, to.server.into(), key).await.map_err(Failure::unapplied);
        if is_there == Ok(true) {
            return Ok(Found::AtOwner);
        }
        let mut doubt = None;
        for from in sources {
            // A server that has left and is down has taken its keys with it. One that is to return
            // may hold a lock or a counter, unless the key has other copies.
            let may_return = self.atlas.servers[from.server.index()].is_in_config
                && places.current.iter().filter(|it| it.pool == to.pool).count() == 1;
            if !may_return && !router.view().is_up(from.server, key.name()) {
                continue;
            }
            let failure = match &is_there {
                Ok(_) => match self.copy(router, key, from, to).await {
                    Ok(Copied::Nothing) => continue,
                    Ok(_) => return Ok(Found::AtOwner),
                    Err(failure) => failure,
                },
                Err(failure) => failure.clone(),
            };
            match holds(router, self.probes, from.server.into(), key).await {
                Ok(true) => {
                    let detour = Detour { from: (to.server, key.name().to_vec()), to: from.server };
                    return Ok(Found::Stuck(detour, failure));
                }
                Err(failure) if may_return || failure.cause == Cause::Timeout => {
                    doubt = Some(failure.unapplied())
                }
                _ => {}
            }
        }
        doubt.map_or(Ok(Found::Nowhere), Err)
    }

    pub async fn copy(
        &self,
        router: &Router,
        key: &Key,
        from: &Place,
        to: &Place,
    ) -> Result<Copied, Failure> {
        let way = Move::new(key, from.server.into(), to.server.into(), Restore::IfAbsent);
        let copied = self.transfer.copy(router, way).await?;
        if copied == Copied::Stored {
            self.copied.add();
        }
        Ok(copied)
    }
}
