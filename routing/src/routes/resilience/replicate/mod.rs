//! `replicate`: every key is kept in several copies.
//!
//! - A whole-value write, a change of expiry time or a delete goes to every copy.
//! - A conditional or partial write is decided by the leading copy, which is the first that holds
//!   the key. The others are then given the result.
//! - A plain read goes to one copy, and on to the next if that fails.
//! - CAS reads, scans and reads of Redis structures go to the leading copy.
//!
//! Writes hold the key's lock, so all copies see them in the same order.

mod hedge;
mod read;
mod refill;

use std::borrow::Cow;
use std::sync::Arc;

use cacheway_protocol::{Effect, Reply, Request};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use self::hedge::{HedgeAfter, Hedging};
use crate::consistency::{self, Background, Copies, Quorum, Transfer, is_plain_read};
use crate::settings::forms::{All, Count};
use crate::tree::{
    Branch, Builder, CopySet, Description, Event, Need, Placing, Purpose, Route, RouteNode,
    RouteSpec, Router, Serving, Shards, Spec, Step, Target, Tried, View,
};
use crate::yaml::Path;

/// Keeps copies: one in each route of `to`, or on the top `copies` servers of `pool`.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Replicate")]
pub(crate) struct Config {
    to: Option<Vec<RouteSpec>>,
    pool: Option<String>,
    copies: Option<Count<All>>,
    /// How many copies must take a write.
    #[serde(default)]
    ack: Ack,
    /// Answer as soon as `ack` is met. The other copies can then be read before they have the write.
    #[serde(default)]
    background: bool,
    #[serde(default)]
    read: ReadFrom,
    /// Look further on a miss, and refill the copies that lack the key.
    #[serde(default)]
    repair: bool,
    /// With `repair`: the most keys a second that are copied in the background. 0 copies none.
    #[serde(default = "refill::default_per_second")]
    refill_per_second: u32,
    /// When a read is sent to a second copy as well.
    #[serde(default)]
    hedge_after: HedgeAfter,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Ack {
    #[default]
    One,
    Quorum,
    All,
}

/// Which copy a read goes to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum ReadFrom {
    #[default]
    First,
    /// Any, at random.
    Spread,
    /// The one that has answered most quickly of late.
    Fastest,
}

impl Spec for Config {
    fn build(&self, builder: &mut Builder, path: &Path) -> RouteNode {
        let (copies, ranking) = match (&self.to, &self.pool, self.copies) {
            (Some(to), None, None) => {
                (Copies::new(&builder.children(to, &path.key("to")), builder, path), None)
            }
            (None, Some(name), Some(copies)) => {
                let Some((shards, _, count)) = builder.copies_in(name, copies, path) else {
                    return RouteNode::empty_pool(name);
                };
                let servers: Vec<Target> =
                    shards.servers.iter().map(|&server| server.into()).collect();
                (Copies::new(&servers, builder, path), Some((shards, count)))
            }
            _ => {
                let hint = "write `{to: [a, b]}`, or `{pool: a, copies: 2}`";
                let message = "`replicate` takes either `to`, or `pool` and `copies`";
                builder.findings.error_at_key(path, message, hint);
                return RouteNode::placeholder();
            }
        };
        let count = ranking.as_ref().map_or(copies.len(), |(_, count)| *count);
        let needed = match self.ack {
            Ack::One => 1,
            Ack::Quorum => count / 2 + 1,
            Ack::All => count,
        };
        builder.needs("replicate", Need::OF_A_COPY, &copies.targets);
        let background = Background::new(builder);
        let moved = builder.event("replica_failover");
        let placing = self.copies.map(|copies| Placing::Copies(copies.0));
        let description = Description { placing, ..copies.description() };
        RouteNode::route(Replicate {
            copies,
            ranking,
            ack: consistency::Ack {
                background: self.background.then_some(background),
                moved: Some(moved.clone()),
                ..consistency::Ack::new(Quorum::Count(needed))
            },
            read_from: self.read,
            repair: self.repair,
            hedging: Hedging::new(self.hedge_after, builder),
            background,
            moved,
            refills: Transfer::new(builder, Purpose::Refill),
            repaired: builder.event("repair"),
            refill_per_second: if self.repair { self.refill_per_second } else { 0 },
        })
        .described(description)
    }
}

struct Replicate {
    copies: Copies,
    /// The pool whose top servers for a key are its copies, and how many.
    ranking: Option<(Arc<Shards>, usize)>,
    ack: consistency::Ack,
    read_from: ReadFrom,
    repair: bool,
    hedging: Option<Hedging>,
    background: Background,
    moved: Arc<Event>,
    refills: Transfer,
    repaired: Arc<Event>,
    refill_per_second: u32,
}

impl Replicate {
    fn copies(&self, key: &[u8]) -> Cow<'_, Copies> {
        match &self.ranking {
            None => Cow::Borrowed(&self.copies),
            Some((shards, count)) => {
                Cow::Owned(self.copies.with_targets(shards.ranked(key, *count)))
            }
        }
    }

    /// Whether all the request's keys have their copies on the same servers.
    fn is_together(&self, copies: &Copies, request: &Request) -> bool {
        let is_alike = |key: &&[u8]| {
            self.copies(key).targets.iter().all(|target| copies.targets.contains(target))
        };
        !request.is_multi_key() || request.keys().iter().all(is_alike)
    }
}

impl Route for Replicate {
    fn step(&self, view: View, request: &Request) -> Step {
        let copies = self.copies(request.key());
        if !self.is_together(&copies, request) {
            Step::Answer(Ok(Reply::cross_slot()))
        } else if is_plain_read(request) && self.hedging.is_none() {
            let target = copies.targets[self.first_to_read(view, &copies, request)];
            Step::Try { target, on_miss: self.repair }
        } else if is_plain_read(request)
            || request.effect().writes()
            || request.is_multi_key()
            || request.has_cursor()
            || request.blocking().is_some()
        {
            Step::Serve
        } else {
            Step::Try { target: copies.targets[0], on_miss: true }
        }
    }

    fn serve<'a>(&'a self, router: &'a Router, request: Request, tried: Tried) -> Serving<'a> {
        if request.effect().writes() {
            let copies = self.copies(request.key());
            return Box::pin(async move { copies.write(router, request, &self.ack).await });
        }
        Box::pin(async move {
            let copies = &*self.copies(request.key());
            let tried = tried.and_then(|(target, outcome)| {
                Some((copies.targets.iter().position(|&copy| copy == target)?, outcome))
            });
            if is_plain_read(&request) {
                self.read(router, copies, &request, tried).await
            } else {
                self.read_leader(router, copies, &request, tried).await
            }
        })
    }

    fn copy_set(&self) -> Option<&dyn CopySet> {
        if self.refill_per_second > 0 { Some(self) } else { None }
    }

    fn branches(&self, request: &Request) -> Vec<Branch> {
        let (first, later) = match request.effect() {
            _ if is_plain_read(request) && self.read_from != ReadFrom::First => {
                ("any one", "any one")
            }
            _ if is_plain_read(request) => ("first", "on a failure"),
            Effect::Read | Effect::Inspect => ("leader", "leader if earlier copies lack the key"),
            Effect::Update => ("leader", "given the result"),
            _ => ("copy", "copy"),
        };
        self.copies(request.key()).branches(first, later)
    }
}
