//! Writes and deletes: the holder's refill, and all others, which void its lease.

use std::cell::Cell;
use std::time::Duration;

use cacheway_protocol::resp::Value;
use cacheway_protocol::{Effect, Expiry, Failure, Key, Origin, Outcome, Request, Retimed, Status};

use super::Lease;
use super::holders::Grant;
use crate::consistency::{
    LEASE_SUFFIX, STALE_SUFFIX, SidePlace, invalidate, write_through, write_with_copy,
};
use crate::tree::{ChildRole, Router, nothing_here};

/// The stale copies are the place on the side.
impl SidePlace for Lease {
    const ROLE: ChildRole = ChildRole::Aside;

    async fn clear(&self, router: &Router, request: &Request) -> Result<(), Failure> {
        self.remove(router, request.subjects().iter().filter_map(|key| self.stale_key(key))).await
    }
}

impl Lease {
    pub(super) async fn write(&self, router: &Router, request: Request) -> Outcome {
        let keys = request.subjects();
        let mut held = None;
        for key in &keys {
            if request.origin() == Origin::Client {
                let now = router.host().now();
                held = self.holders.take(router.client(), key, now, self.ttl).or(held);
            }
            if let Some(expiries) = &self.expiries {
                expiries.forget(key.name());
            }
        }
        match (held, &keys[..]) {
            (Some(grant), [key]) if request.effect() == Effect::Replace || request.is_add() => {
                self.refill(router, &request, key, grant).await
            }
            _ => {
                // First, so that a holder who checks its lease after its own write finds it gone.
                let side_keys = keys.iter().flat_map(|key| self.side_keys(key));
                match self.remove(router, side_keys).await {
                    Ok(()) => self.store(router, &request).await,
                    // A delete goes on, since it may be all that stands for a `noreply` write.
                    Err(failure) if request.effect() == Effect::Remove => {
                        self.store(router, &request).await?;
                        Err(failure.applied_if(true))
                    }
                    Err(failure) => Err(failure),
                }
            }
        }
    }

    async fn refill(&self, router: &Router, request: &Request, key: &Key, grant: Grant) -> Outcome {
        let mut is_stored = false;
        if self.is_held(router, key, grant).await {
            self.remove(router, self.stale_key(key)).await?;
            let reply = self.store(router, request).await?;
            is_stored =
                reply.status() == Status::Done && Value::of(&reply) != Some(Value::Integer(0));
            if self.is_held(router, key, grant).await {
                self.release(router, key).await;
                if let Some(expiries) = &self.expiries
                    && let Some(time) = lifetime(router, request)
                {
                    let refill = router.host().now() - grant.at;
                    expiries.record(key.name(), router.host().unix_time() + time, refill);
                }
                return Ok(reply);
            }
        }
        self.voided.add();
        // The connection may be a pooled one, and this a new value and no refill. Then what is
        // there now is the stale one, so neither is kept. An `add` replaces nothing.
        if is_stored || !request.is_add() {
            self.remove(router, [key.clone()]).await?;
            self.remove(router, self.stale_key(key)).await?;
        }
        Ok(nothing_here(request))
    }

    /// Sends the write, and keeps a longer-lived copy of a whole value that expires.
    async fn store(&self, router: &Router, request: &Request) -> Outcome {
        match self.stale_copy(router, request) {
            Some(copy) => {
                write_with_copy(router, self.route, request, copy, self.stale_copies, self).await
            }
            None => write_through(router, self.route, request, self).await,
        }
    }

    fn stale_copy(&self, router: &Router, request: &Request) -> Option<Request> {
        let extra = self.stale_for?;
        if request.effect() != Effect::Replace {
            return None;
        }
        let key = request.subjects().pop()?.beside(STALE_SUFFIX);
        let copy = request.with_keys(|_| key.name().to_vec()).ok()?;
        let extend =
            |expiry| if let Expiry::After(time) = expiry { Some(time + extra) } else { None };
        match copy.retimed(router.host().unix_time(), extend) {
            Retimed::Changed(copy) => Some(copy),
            _ => None,
        }
    }

    async fn is_held(&self, router: &Router, key: &Key, grant: Grant) -> bool {
        let lease = key.beside(LEASE_SUFFIX);
        let outcome = self.leases.call(router, self.route, &lease, lease.read()).await;
        outcome.is_ok_and(|reply| reply.shows_claim(grant.token))
    }

    /// A lease that can't be removed is reported, and runs out by itself.
    pub(super) async fn release(&self, router: &Router, key: &Key) {
        let _ = self.remove(router, [key.beside(LEASE_SUFFIX)]).await;
    }

    async fn remove(
        &self,
        router: &Router,
        keys: impl IntoIterator<Item = Key>,
    ) -> Result<(), Failure> {
        let deletes = keys.into_iter().map(|key| (self.route, key));
        invalidate(router, self.invalidations, deletes).await.map_err(Failure::unapplied)
    }
}

/// How long the value that a write stores is sure to live, unless that is for ever.
fn lifetime(router: &Router, request: &Request) -> Option<Duration> {
    let found = Cell::new(None);
    request.retimed(router.host().unix_time(), |expiry| {
        found.set(Some(expiry));
        None
    });
    let Expiry::After(time) = found.get()? else { return None };
    Some(time.saturating_sub(request.protocol().expiry_slack()))
}
