//! `warm_up`: `cold` serves, and fills itself from `warm` as keys are asked for.
//!
//! - A read that misses copies the key, with its remaining TTL, unless `cold` has it by then.
//!   `warm` answers for a key that can't be copied.
//! - A whole-value write goes to `cold`, and then invalidates `warm`.
//! - A delete goes to both.
//! - A conditional or partial write copies the key first, so it never starts from nothing. A key that
//!   can't be copied is written in `warm`.
//!
//! Writes and deletes hold the key's lock, so a copy can't land after one.

use std::sync::Arc;
use std::time::Duration;

use cacheway_protocol::{Cause, Effect, Failure, Key, Origin, Outcome, Request, Restore};
use futures_util::future::try_join_all;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::consistency::{Ack, Copied, Copies, Move, Quorum, exclusively, is_plain_read};
use crate::tree::{
    Branch, Builder, Event, Need, Route, RouteNode, RouteSpec, Router, Serving, Spec, Step, Target,
    Tried, View,
};
use crate::yaml::{Path, Span};

const COLD: usize = 0;
const WARM: usize = 1;

/// How often a read is tried, if its keys' copies keep expiring under it.
const READ_ATTEMPTS: usize = 3;

/// Reads a miss in `cold` from `warm`, and copies it over.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "WarmUp")]
pub(crate) struct Config {
    cold: RouteSpec,
    warm: RouteSpec,
    /// The longest that a copy made for a read lives. Its remaining TTL if left out.
    ttl: Option<Span>,
}

impl Spec for Config {
    fn build(&self, builder: &mut Builder, path: &Path) -> RouteNode {
        let ttl = self.ttl.map(|ttl| ttl.0);
        if let Some(ttl) = ttl {
            builder.findings.require_time(&path.key("ttl"), ttl);
        }
        let cold = builder.child("cold", &self.cold, &path.key("cold"));
        let warm = builder.child("warm", &self.warm, &path.key("warm"));
        let copies = Copies::new(&[cold, warm], builder, path);
        builder.needs("warm_up", &[Need::Probes, Need::CopiesTo], &[cold]);
        builder.needs("warm_up", &[Need::CopiesFrom], &[warm]);
        let description = copies.description();
        RouteNode::route(WarmUp { cold, warm, copies, ttl, copied: builder.event("warm_up_copy") })
            .described(description)
    }
}

struct WarmUp {
    cold: Target,
    warm: Target,
    copies: Copies,
    ttl: Option<Duration>,
    copied: Arc<Event>,
}

impl WarmUp {
    /// Copies `key` if `warm` has it and `cold` doesn't, to live no longer than `ttl`.
    async fn copy(
        &self,
        router: &Router,
        key: &Key,
        ttl: Option<Duration>,
    ) -> Result<Copied, Failure> {
        let way = Move { max_ttl: ttl, ..Move::new(key, self.warm, self.cold, Restore::IfAbsent) };
        let copied = self.copies.transfer.copy(router, way).await?;
        if copied == Copied::Stored {
            self.copied.add();
        }
        Ok(copied)
    }

    /// Gives `cold` the current state of `key`, with all its remaining time, and returns the place to
    /// write at. That is `warm` if the key is there, can't be copied, and is the request's only one.
    async fn bring_for_write(
        &self,
        router: &Router,
        request: &Request,
        key: &Key,
    ) -> Result<usize, Failure> {
        let is_there = self.is_in_cold(router, key).await?;
        if is_there && self.ttl.is_none() {
            return Ok(COLD);
        }
        let result = match self.copy(router, key, None).await {
            // A read's short-lived copy is about to become the only one.
            Ok(Copied::Kept(expiry)) if self.ttl.is_some() => {
                let retime = key.retime(expiry, router.host().unix_time());
                let retimed = self.copies.transfer.requests.call(router, self.cold, key, retime);
                retimed.await.map(drop).map_err(Failure::unapplied)
            }
            copied => copied.map(drop),
        };
        match result {
            Err(failure) if !is_there && failure.cause == Cause::Error => {
                if !self.copies.holds(router, WARM, key).await.map_err(Failure::unapplied)? {
                    return Ok(COLD);
                }
                if request.subjects().len() == 1 { Ok(WARM) } else { Err(failure) }
            }
            Err(failure) if !is_there => Err(failure),
            _ => Ok(COLD),
        }
    }

    /// A plain read, for which a miss is always a right answer.
    async fn read_value(&self, router: &Router, request: Request, cold: Outcome) -> Outcome {
        let keys = request.subjects();
        let can_copy = cold.as_ref().err().is_none_or(|failure| failure.cause == Cause::Stale);
        // If the key is locked, it is being copied or written already.
        if can_copy
            && let [key] = &keys[..]
            && let Some(locked) = router.try_lock(&keys)
        {
            match self.copy(&locked, key, self.ttl).await {
                Ok(Copied::Nothing) => return cold,
                Ok(_) => match locked.call(self.cold, request.clone()).await {
                    Ok(reply) if !request.may_have_missed(&reply) => return Ok(reply),
                    _ => {}
                },
                Err(failure) if failure.cause == Cause::Timeout => return cold,
                Err(_) => {}
            }
        }
        match self.copies.call(router, WARM, &request).await {
            Ok(reply) if !request.may_have_missed(&reply) => Ok(reply),
            // The write that held the lock may just have moved the key.
            Ok(_) if can_copy => router.call(self.cold, request).await,
            _ => cold,
        }
    }

    /// A read that must not take a key that is only in `warm` for absent.
    async fn read_state(&self, router: &Router, request: Request) -> Outcome {
        let keys = request.subjects();
        for _ in 0..READ_ATTEMPTS {
            let locked = router.lock(&keys).await?;
            let mut present = Vec::new();
            for key in &keys {
                if self.is_in_cold(&locked, key).await? {
                    present.push(key);
                    continue;
                }
                match self.copy(&locked, key, self.ttl).await {
                    Ok(Copied::Nothing) => {}
                    Ok(_) => present.push(key),
                    Err(failure) if failure.cause == Cause::Error && can_read_warm(&request) => {
                        return self.copies.call(&locked, WARM, &request).await;
                    }
                    Err(failure) => return Err(failure),
                }
            }
            if self.ttl.is_none() || request.blocking().is_some() {
                drop(locked);
                return router.call(self.cold, request).await;
            }
            // A short-lived copy may expire first. Under the lock, one that is there afterwards didn't.
            let reply = locked.call(self.cold, request.clone()).await?;
            let lasted =
                try_join_all(present.iter().map(|key| self.is_in_cold(&locked, key))).await?;
            if !lasted.contains(&false) {
                return Ok(reply);
            }
        }
        let message = "the key's copy expires before it can be read: raise warm_up's ttl";
        Err(Failure::new(request.protocol(), Cause::Error, message))
    }

    /// Another route's look at a key. That route may write the key before this has answered, under
    /// the same lock, so nothing is copied.
    async fn read_in_place(&self, router: &Router, request: Request) -> Outcome {
        let keys = request.subjects();
        let locked = router.lock(&keys).await?;
        match (locked.call(self.cold, request.clone()).await, &keys[..]) {
            (Ok(reply), _) if !request.may_have_missed(&reply) => Ok(reply),
            // Some replies, such as that to `XINFO`, can't show that the key was there.
            (Ok(_), [key]) if request.miss().is_none() && self.is_in_cold(&locked, key).await? => {
                locked.call(self.cold, request).await
            }
            (Err(failure), _) if failure.cause != Cause::Stale => Err(failure),
            _ => locked.call(self.warm, request).await,
        }
    }

    async fn is_in_cold(&self, router: &Router, key: &Key) -> Result<bool, Failure> {
        self.copies.holds(router, COLD, key).await.map_err(Failure::unapplied)
    }

    async fn write(&self, router: &Router, request: &Request) -> Outcome {
        if request.effect() == Effect::Remove {
            return self.copies.write_all(router, request, &Ack::new(Quorum::Count(1))).await;
        }
        let mut place = COLD;
        if request.effect() != Effect::Replace {
            for key in &request.subjects() {
                place = self.bring_for_write(router, request, key).await?;
            }
        }
        self.copies.write_at(router, place, request).await
    }
}

/// Whether `warm` can answer a read of a key that can't be copied. Other keys may be in `cold`, a
/// cursor may be used there next, and no read may block with the lock.
fn can_read_warm(request: &Request) -> bool {
    !request.is_multi_key() && !request.has_cursor() && request.blocking().is_none()
}

impl Route for WarmUp {
    fn step(&self, _: View, request: &Request) -> Step {
        // With several keys, a reply can't show that none was missing.
        if request.effect().writes() || request.is_multi_key() || request.blocking().is_some() {
            return Step::Serve;
        }
        Step::Try { target: self.cold, on_miss: true }
    }

    fn serve<'a>(&'a self, router: &'a Router, request: Request, tried: Tried) -> Serving<'a> {
        match tried {
            _ if request.effect().writes() => {
                let write =
                    async |router: &Router, request: &Request| self.write(router, request).await;
                Box::pin(exclusively(router, request, write))
            }
            Some((_, cold)) if is_plain_read(&request) => {
                Box::pin(self.read_value(router, request, cold))
            }
            Some((_, Err(failure))) if failure.cause != Cause::Stale => {
                Box::pin(std::future::ready(Err(failure)))
            }
            _ if request.origin() == Origin::Copy => Box::pin(self.read_in_place(router, request)),
            _ => Box::pin(self.read_state(router, request)),
        }
    }

    fn branches(&self, request: &Request) -> Vec<Branch> {
        let warm = match request.effect() {
            Effect::Read | Effect::Inspect => "warm, copied from on a miss",
            Effect::Remove => "warm, also",
            Effect::Replace => "warm, invalidated",
            Effect::Retime | Effect::Update => "warm, copied from first, then invalidated",
        };
        self.copies.branches("cold", warm)
    }
}
