//! Making a Redis key expire within a time, without lengthening a shorter one.
//!
//! Each way is for servers that refuse those before it:
//!
//! 1. `PEXPIRE ... LT`, which Redis has since 7.0.
//! 2. A script that does the same.
//! 3. `PTTL`, and if the time is too long, a transaction that sets it and tells what it was. A shorter
//!    time that another client has set between the two is put back.
//!
//! A key for which all are refused is deleted, since it would otherwise never expire.

use std::time::Duration;

use cacheway_protocol::resp::Value;
use cacheway_protocol::{Cause, Failure, Key, Protocol, Reply, Status};

use crate::consistency::invalidate;
use crate::tree::{
    Builder, Feature, Need, OwnRequests, Purpose, Refusals, Router, Target, words_of,
};

/// How often the third way sets a time, while other clients keep setting shorter ones.
const MAX_SWAPS: usize = 8;

pub(super) struct Caps {
    route: Target,
    caps: OwnRequests,
    invalidations: OwnRequests,
    refusals: Refusals,
}

enum Capped {
    Done,
    Refused(Reply),
}

impl Capped {
    fn of(reply: Reply) -> Capped {
        if reply.status() == Status::Refused { Capped::Refused(reply) } else { Capped::Done }
    }
}

impl Caps {
    pub fn new(route: Target, builder: &mut Builder) -> Caps {
        builder.needs("ttl", &[Need::Caps], &[route]);
        Caps {
            route,
            caps: builder.own_requests(Purpose::Cap),
            invalidations: builder.own_requests(Purpose::Invalidation),
            refusals: Refusals::new(builder),
        }
    }

    pub async fn cap(&self, router: &Router, key: &Key, max: Duration) -> Result<(), Failure> {
        let there = (self.route, Some(key));
        let capped = self.try_each_way(router, key, max).await;
        let capped = capped.inspect_err(|failure| self.caps.failed(router, there, failure))?;
        let Capped::Refused(refusal) = capped else { return Ok(()) };
        let text =
            format!("the key's time can't be capped, so it is deleted: {}", words_of(&refusal));
        let failure = Failure::new(Protocol::Redis, Cause::Error, &text);
        self.caps.failed(router, there, &failure);
        Box::pin(invalidate(router, self.invalidations, [(self.route, key)].into_iter())).await?;
        Err(failure)
    }

    /// If all are refused, the first refusal says best what is missing.
    async fn try_each_way(
        &self,
        router: &Router,
        key: &Key,
        max: Duration,
    ) -> Result<Capped, Failure> {
        let condition = Feature::ExpiryCondition(self.route);
        let mut first = None;
        if !self.refusals.has(router, condition, key) {
            match Capped::of(router.call(self.route, key.expire_within(max)).await?) {
                Capped::Done => return Ok(Capped::Done),
                Capped::Refused(refusal) => first = Some(refusal),
            }
        }
        match (Box::pin(self.fall_back(router, key, max)).await?, first) {
            (Capped::Done, Some(refusal)) => {
                self.refusals.note(router, condition, key);
                let way = "times are capped without PEXPIRE's LT";
                self.caps.fell_back(router, (self.route, Some(key)), &refusal, way);
            }
            (Capped::Done, None) => self.caps.fell_back_again(router),
            (Capped::Refused(last), first) => return Ok(Capped::Refused(first.unwrap_or(last))),
        }
        Ok(Capped::Done)
    }

    async fn fall_back(
        &self,
        router: &Router,
        key: &Key,
        max: Duration,
    ) -> Result<Capped, Failure> {
        let scripts = Feature::Scripts(self.route);
        if !self.refusals.has(router, scripts, key) {
            let reply = router.call(self.route, key.expire_within_by_script(max)).await?;
            if reply.status() != Status::Refused {
                return Ok(Capped::Done);
            }
            self.refusals.note(router, scripts, key);
        }
        let left = router.call(self.route, key.time_left()).await.ok();
        if left.and_then(|reply| time_of(reply.integer()?)).is_some_and(|left| left <= max) {
            return Ok(Capped::Done);
        }
        self.swap(router, key, max).await
    }

    async fn swap(&self, router: &Router, key: &Key, max: Duration) -> Result<Capped, Failure> {
        let mut time = max;
        for _ in 0..MAX_SWAPS {
            let sent = router.host().now();
            let reply = router.call(self.route, key.swap_time_left(time)).await?;
            let results = Value::of(&reply).unwrap_or(Value::Nil);
            let [Value::Integer(before), Value::Integer(_)] = results.items() else {
                // A miss is from a route that stores nothing.
                let is_absent = reply.status() == Status::Miss;
                return Ok(if is_absent { Capped::Done } else { Capped::Refused(reply) });
            };
            match time_of(*before) {
                Some(before) if before < time => {
                    time = before.saturating_sub(router.host().now() - sent);
                }
                _ => return Ok(Capped::Done),
            }
        }
        Err(Failure::new(Protocol::Redis, Cause::Error, "the key's time keeps changing"))
    }
}

/// `None` for a `PTTL` that says that the key is absent or never expires.
fn time_of(milliseconds: i64) -> Option<Duration> {
    milliseconds.try_into().ok().map(Duration::from_millis)
}
