//! `failover`: a request goes to the first child, and to the next if that fails.
//!
//! - Reads move on after a failure that `when` lists.
//! - A whole-value write does too, and then invalidates every other child.
//! - A delete goes to every child.
//! - A conditional or partial write runs only where the current state is. It moves on only with
//!   `allow_stateful`, and never if it may have been applied.

use std::sync::Arc;
use std::time::Duration;

use cacheway_protocol::{Cause, Effect, Failure, Origin, Outcome, Request};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::consistency::{Holding, StandIns};
use crate::tree::{
    Branch, Builder, Description, Event, Need, Route, RouteNode, RouteSpec, Router, Serving, Spec,
    Step, Target, Tried, View,
};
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

impl Spec for Config {
    fn build(&self, builder: &mut Builder, path: &Path) -> RouteNode {
        let targets = builder.children(&self.to, &path.key("to"));
        node(Kind::Failover, &targets, &self.when, self.allow_stateful, builder, path)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Failover,
    /// The later child is a short-lived stand-in, which is usually empty.
    Gutter {
        ttl: Duration,
    },
}

pub(super) fn node(
    kind: Kind,
    targets: &[Target],
    when: &[When],
    allow_stateful: bool,
    builder: &mut Builder,
    path: &Path,
) -> RouteNode {
    let on_miss = when.contains(&When::Miss);
    let holding = match kind {
        _ if on_miss => Holding::Current,
        Kind::Gutter { .. } if !allow_stateful => Holding::Disposable,
        _ => Holding::Leftovers,
    };
    if on_miss {
        builder.needs("failover", Need::OF_A_COPY, targets);
    }
    let children = StandIns::new(targets, holding, builder, path);
    let reads_first_from = if on_miss { None } else { targets.first().copied() };
    // A Redis structure gets its cap in a second step, which can fail.
    let later_lifetime = match kind {
        Kind::Gutter { ttl } if !allow_stateful => Some(ttl),
        _ => None,
    };
    let description =
        Description { reads_first_from, later_lifetime, ..children.copies.description() };
    let moved = builder.event(if kind == Kind::Failover { "failover" } else { "gutter" });
    RouteNode::route(Failover {
        children,
        when: when.to_vec(),
        on_miss,
        allow_stateful,
        kind,
        moved,
    })
    .described(description)
}

struct Failover {
    children: StandIns,
    when: Vec<When>,
    on_miss: bool,
    allow_stateful: bool,
    kind: Kind,
    moved: Arc<Event>,
}

impl Failover {
    fn lists(&self, cause: Cause) -> bool {
        match cause {
            Cause::Down => self.when.contains(&When::Down),
            Cause::Timeout => self.when.contains(&When::Timeout),
            Cause::Error | Cause::Unavailable => self.when.contains(&When::Error),
            Cause::Stale => true,
        }
    }

    /// Whether a child that lacks the key would answer wrongly, rather than just miss.
    fn is_stateful(&self, request: &Request) -> bool {
        match request.effect() {
            Effect::Update => true,
            Effect::Retime => !request.is_retiming_read(),
            // The route above is about to act on what it finds.
            Effect::Read | Effect::Inspect if request.origin() == Origin::Copy => true,
            Effect::Inspect => self.kind != Kind::Failover,
            Effect::Read | Effect::Replace | Effect::Remove => false,
        }
    }

    fn moves_on(&self, request: &Request, failure: &Failure) -> bool {
        let would_repeat = failure.may_have_applied && !request.effect().is_repeatable();
        self.lists(failure.cause)
            && !would_repeat
            && (self.allow_stateful || !self.is_stateful(request))
    }

    async fn read(&self, router: &Router, request: Request, tried: Tried) -> Outcome {
        let copies = &self.children.copies;
        // The reply to such a read can't show which child has its keys.
        if self.on_miss
            && (request.effect() == Effect::Inspect || request.is_multi_key())
            && !matches!(tried, Some((_, Err(_))))
        {
            let may_skip = |failure: &Failure| self.moves_on(&request, failure);
            if let Ok(leader) = copies.locate(router, &request, &[], may_skip).await
                && let Ok(reply) = copies.call(router, leader.index, &request).await
            {
                return Ok(reply);
            }
        }
        let mut last = match tried {
            Some((_, outcome)) => outcome,
            None => copies.call(router, 0, &request).await,
        };
        let mut best = last.clone();
        for index in 1..copies.len() {
            match &last {
                Ok(reply) if self.on_miss && request.may_have_missed(reply) => {}
                Err(failure) if self.moves_on(&request, failure) => {}
                _ => break,
            }
            self.moved.add();
            last = copies.call(router, index, &request).await;
            let is_better = match &last {
                Ok(reply) => best.is_err() || !request.may_have_missed(reply),
                // A copy that awaits its delete is as good as a miss.
                Err(failure) => best.is_err() && failure.cause == Cause::Stale,
            };
            if is_better {
                best = last.clone();
            }
        }
        best
    }
}

impl Route for Failover {
    fn step(&self, _: View, request: &Request) -> Step {
        if request.effect().writes()
            || request.has_cursor()
            || (self.on_miss && (request.is_multi_key() || request.blocking().is_some()))
        {
            return Step::Serve;
        }
        Step::Try { target: self.children.copies.targets[0], on_miss: self.on_miss }
    }

    fn serve<'a>(&'a self, router: &'a Router, request: Request, tried: Tried) -> Serving<'a> {
        if !request.effect().writes() {
            return Box::pin(self.read(router, request, tried));
        }
        let moves_on = |request: &Request, failure: &Failure| self.moves_on(request, failure);
        Box::pin(self.children.write(router, request, moves_on, &self.moved))
    }

    fn branches(&self, request: &Request) -> Vec<Branch> {
        let stays = self.is_stateful(request) && !self.allow_stateful;
        let later = match request.effect() {
            Effect::Remove => "also",
            Effect::Read | Effect::Inspect if self.on_miss => "on a miss or a failure",
            Effect::Read | Effect::Inspect if stays => {
                return vec![Branch::new("only", self.children.copies.targets[0])];
            }
            Effect::Read | Effect::Inspect => "on a failure",
            _ if stays => "invalidated",
            _ => "on a failure, else invalidated",
        };
        self.children.copies.branches("first", later)
    }
}
