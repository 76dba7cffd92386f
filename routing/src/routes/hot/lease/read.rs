//! A read that has missed: taking the lease, or waiting for its holder.

use std::time::Duration;

use cacheway_protocol::{Cause, Failure, Key, Outcome, Reply, Request, Status};

use super::Lease;
use super::holders::Grant;
use crate::consistency::{LEASE_SUFFIX, STALE_SUFFIX};
use crate::tree::Router;

const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(25);

fn is_miss(outcome: &Outcome) -> bool {
    match outcome {
        Ok(reply) => reply.status() == Status::Miss,
        Err(failure) => failure.cause == Cause::Stale,
    }
}

impl Lease {
    pub(super) async fn after_miss(
        &self,
        router: &Router,
        request: Request,
        miss: Outcome,
    ) -> Outcome {
        if !is_miss(&miss) {
            return miss;
        }
        let Some(key) = request.subjects().pop() else { return miss };
        let host = router.host();
        let started = host.now();
        let mut pause = FIRST_PAUSE;
        loop {
            // Without a lease to be had, every client gets its miss, as it would without this route.
            let Ok(claim) = self.claim(router, &key).await else { return miss };
            if let Some(grant) = claim {
                // The last holder may have refilled and let go since the miss.
                let again = router.call(self.route, request.clone()).await;
                if is_miss(&again) {
                    self.grant(router, &key, grant);
                } else {
                    self.release(router, &key).await;
                }
                return again;
            }
            if pause == FIRST_PAUSE {
                if let Some(stale) = self.stale_value(router, &request, &key).await {
                    self.served_stale.add();
                    return Ok(stale);
                }
                self.waited.add();
            }
            // Two multi-key reads could each wait for a key that the other has to refill.
            let since = started.checked_sub(self.wait).unwrap_or(started);
            let left = (started + self.wait).saturating_duration_since(host.now());
            if left.is_zero()
                || self.holders.is_refilling(router.client(), &key, since, host.now(), self.ttl)
            {
                return miss;
            }
            host.sleep(pause.min(left)).await;
            pause = (pause * 2).min(LONGEST_PAUSE);
            let again = router.call(self.route, request.clone()).await;
            if !is_miss(&again) {
                return again;
            }
        }
    }

    /// A read that has been picked to miss while the value is still there. Of several that were picked
    /// at once, only the first does.
    pub(super) async fn refresh_early(&self, router: &Router, request: Request) -> Outcome {
        if self.expiries.as_ref().is_some_and(|expiries| expiries.forget(request.key()))
            && let Some(key) = request.subjects().pop()
            && let Some(miss) = request.miss()
            && let Ok(Some(grant)) = self.claim(router, &key).await
        {
            self.grant(router, &key, grant);
            return Ok(miss);
        }
        let outcome = router.call(self.route, request.clone()).await;
        self.after_miss(router, request, outcome).await
    }

    /// `None` if somebody has the lease already.
    async fn claim(&self, router: &Router, key: &Key) -> Result<Option<Grant>, Failure> {
        let grant = Grant { token: fastrand::u64(..), at: router.host().now() };
        let lease = key.beside(LEASE_SUFFIX);
        let claim = lease.claim(grant.token, self.ttl, router.host().unix_time());
        let reply = self.leases.call(router, self.route, &lease, claim).await?;
        Ok((reply.status() == Status::Done).then_some(grant))
    }

    fn grant(&self, router: &Router, key: &Key, grant: Grant) {
        self.granted.add();
        self.holders.add(router.client(), key, grant, self.ttl);
    }

    async fn stale_value(&self, router: &Router, request: &Request, key: &Key) -> Option<Reply> {
        // The token of the stale copy would mean nothing to the key itself.
        if self.stale_for.is_none() || request.uses_cas() {
            return None;
        }
        let stale = key.beside(STALE_SUFFIX);
        let name = |_: &[u8]| stale.name().to_vec();
        let read = request.with_keys(name).ok()?;
        let reply = self.stale_copies.call(router, self.route, &stale, read).await.ok()?;
        (reply.status() == Status::Done).then(|| request.restore_keys(reply, name))
    }
}
