//! `failover`: a request goes to the first child, and to the next if that fails.
//!
//! - Reads move on after a failure that `when` lists.
//! - A whole-value write does too, and then invalidates every other child.
//! - A delete goes to every child.
//! - A conditional or partial write runs only where the current state is. It moves on only with
//!   `allow_stateful`, and never if it may have been applied.

use std::sync::Arc;

use cacheway_protocol::{Cause, Effect, Failure, Origin, Outcome, Request, Status};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::copies::{Copies, exclusively};
use super::{RouteSpec, Spec};
use crate::tree::{Branch, Builder, Event, Route, Router, Serving, Step, Target};
use crate::yaml::Path;

/// Tries the next route when one fails.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Failover")]
pub(crate) struct Config {
    to: Vec<RouteSpec>,
    #[serde(default = "When::failures")]
    when: Vec<When>,
    /// Lets counters, locks and partial writes move on too, and start from nothing there.
    #[serde(default)]
    allow_stateful: bool,
}

/// A reason to try the next route.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(super) enum When {
    /// The server is out, can't be reached, or closed the connection.
    Down,
    Timeout,
    /// The server's own trouble, never the client's mistake.
    Error,
    Miss,
}

impl When {
    pub fn failures() -> Vec<When> {
        vec![When::Down, When::Timeout, When::Error]
    }
}

/// A set of [`When`].
pub(super) struct Reasons(u8);

impl Reasons {
    pub fn new(list: &[When]) -> Reasons {
        Reasons(list.iter().fold(0, |bits, &when| bits | 1 << when as u8))
    }

    fn has(&self, when: When) -> bool {
        self.0 & 1 << when as u8 != 0
    }
}

impl Spec for Config {
    const FANS_OUT: bool = true;

    fn build(&self, builder: &mut Builder, path: &Path) -> Box<dyn Route> {
        let targets = builder.children(&self.to, &path.key("to"));
        Box::new(Failover {
            copies: Copies::new(&targets, builder, path),
            when: Reasons::new(&self.when),
            allow_stateful: self.allow_stateful,
            structures_are_stateful: false,
            moved: builder.event("failover"),
        })
    }
}

pub(super) struct Failover {
    pub copies: Copies,
    pub when: Reasons,
    pub allow_stateful: bool,
    /// Whether reads of Redis structures, too, must not be answered by an empty stand-in.
    pub structures_are_stateful: bool,
    pub moved: Arc<Event>,
}

impl Failover {
    fn on_miss(&self) -> bool {
        self.when.has(When::Miss)
    }

    fn lists(&self, cause: Cause) -> bool {
        match cause {
            Cause::Down => self.when.has(When::Down),
            Cause::Timeout => self.when.has(When::Timeout),
            Cause::Error | Cause::Unavailable => self.when.has(When::Error),
            Cause::Stale => true,
        }
    }

    /// Whether a child that lacks the key would answer wrongly, rather than just miss.
    fn is_stateful(&self, request: &Request) -> bool {
        match request.effect() {
            Effect::Update => true,
            Effect::Retime => !request.is_retiming_read(),
            Effect::Inspect => self.structures_are_stateful,
            // The route above is about to act on what it finds.
            Effect::Read => request.origin() == Origin::Copy,
            Effect::Replace | Effect::Remove => false,
        }
    }

    fn moves_on(&self, request: &Request, failure: &Failure) -> bool {
        let would_repeat = failure.may_have_applied && !request.effect().is_repeatable();
        self.lists(failure.cause)
            && !would_repeat
            && (self.allow_stateful || !self.is_stateful(request))
    }

    async fn read(
        &self,
        router: &Router,
        request: Request,
        tried: Option<(Target, Outcome)>,
    ) -> Outcome {
        // The reply to such a read can't show which child has its keys.
        if self.on_miss()
            && (request.effect() == Effect::Inspect || request.is_multi_key())
            && !matches!(tried, Some((_, Err(_))))
        {
            let may_skip = |failure: &Failure| self.moves_on(&request, failure);
            if let Ok(leader) = self.copies.leader(router, &request, &[], may_skip).await
                && let Ok(reply) = self.copies.call(router, leader, &request).await
            {
                return Ok(reply);
            }
        }
        let mut last = match tried {
            Some((_, outcome)) => outcome,
            None => self.copies.call(router, 0, &request).await,
        };
        let mut best = last.clone();
        for index in 1..self.copies.len() {
            match &last {
                Ok(reply) if self.on_miss() && request.may_have_missed(reply) => {}
                Err(failure) if self.moves_on(&request, failure) => {}
                _ => break,
            }
            self.moved.add();
            last = self.copies.call(router, index, &request).await;
            if last.as_ref().is_ok_and(|reply| best.is_err() || !request.may_have_missed(reply)) {
                best = last.clone();
            }
        }
        best
    }

    async fn write(&self, router: &Router, request: &Request) -> Outcome {
        if request.effect() == Effect::Remove {
            return self.copies.broadcast(router, request, 1).await;
        }
        let mut index = 0;
        // Where reads look further on a miss, the current state can be at any child.
        if self.on_miss() && request.effect() != Effect::Replace {
            index = self
                .copies
                .leader(router, request, &[], |failure| self.moves_on(request, failure))
                .await?;
        }
        let mut may_have_applied = false;
        let reply = loop {
            match self.copies.call(router, index, request).await {
                Ok(reply) => break reply,
                Err(failure)
                    if index + 1 < self.copies.len() && self.moves_on(request, &failure) =>
                {
                    may_have_applied |= failure.may_have_applied;
                }
                Err(failure) => return Err(failure.applied_if(may_have_applied)),
            }
            self.moved.add();
            index += 1;
        };
        // What the first child says of a key is the truth, even that it is absent. A stand-in that
        // found nothing to change must not cost the real copy.
        let is_settled = match index {
            _ if request.only_reads() => false,
            0 => request.may_have_changed(&reply) || reply.status() != Status::Refused,
            _ => {
                request.may_have_changed(&reply)
                    && !(request.effect() == Effect::Retime && request.may_have_missed(&reply))
            }
        };
        if is_settled {
            self.copies
                .invalidate(
                    router,
                    request,
                    &request.subjects(),
                    [index].into_iter(),
                    self.copies.others(index),
                )
                .await?;
        }
        if self.on_miss() {
            self.copies.prepare_retry(router, request, &reply, index).await;
        }
        Ok(reply)
    }
}

impl Route for Failover {
    fn step(&self, _: &Router, request: &Request) -> Step {
        if request.effect().writes()
            || (self.on_miss() && (request.is_multi_key() || request.blocking().is_some()))
        {
            return Step::Serve;
        }
        Step::Try { target: self.copies.targets[0], on_miss: self.on_miss() }
    }

    fn reads_first_from(&self) -> Option<Target> {
        self.copies.targets.first().copied().filter(|_| !self.on_miss())
    }

    fn serve<'a>(
        &'a self,
        router: &'a Router,
        request: Request,
        tried: Option<(Target, Outcome)>,
    ) -> Serving<'a> {
        if !request.effect().writes() {
            return Box::pin(self.read(router, request, tried));
        }
        Box::pin(async move {
            match self.on_miss() {
                true => {
                    exclusively(router, &request, async |router, request| {
                        self.write(router, request).await
                    })
                    .await
                }
                false => self.write(router, &request).await,
            }
        })
    }

    fn branches(&self, request: &Request) -> Vec<Branch> {
        let stays = self.is_stateful(request) && !self.allow_stateful;
        let later = match request.effect() {
            Effect::Remove => "also",
            Effect::Read | Effect::Inspect if self.on_miss() => "on a miss or a failure",
            Effect::Read | Effect::Inspect if stays => {
                return vec![Branch::new("only", self.copies.targets[0])];
            }
            Effect::Read | Effect::Inspect => "on a failure",
            _ if stays => "invalidated",
            _ => "on a failure, else invalidated",
        };
        let reasons = ["first"].into_iter().chain(std::iter::repeat(later));
        reasons
            .zip(&self.copies.targets)
            .map(|(reason, &target)| Branch::new(reason, target))
            .collect()
    }
}
