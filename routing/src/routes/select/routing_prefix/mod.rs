//! `routing_prefix`: a key's `/region/cluster/` picks the route, and is removed from the key.
//!
//! - A key without one goes to `default`.
//! - With a `*`, it names every alias that matches. They are led by the default route if that is
//!   among them, or else by the first. A read goes to the leader only.
//! - A write or delete goes to all of them, and the leader answers. The others are invalidated if
//!   they didn't take it. With `background`, the client doesn't wait for them.

mod alias;

use cacheway_protocol::{Outcome, Reply, Request};
use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use smallvec::{SmallVec, smallvec};

pub(crate) use self::alias::is_alias;
use self::alias::routing_prefix;
pub use self::alias::without_routing_prefix;
use crate::consistency::{Ack, Background, Copies, Quorum};
use crate::tree::{
    Branch, Builder, Choice, Chooser, Description, Placing, Route, RouteNode, RouteSpec, Router,
    Serving, Spec, Step, Target, Tried, View, nothing_here, with_original_keys,
};
use crate::yaml::Path;

/// Routes by the `/region/cluster/` at the start of a key, as mcrouter does.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "RoutingPrefix")]
pub(crate) struct Config {
    /// For keys without a routing prefix.
    default: RouteSpec,
    /// By alias, such as `/eu/main/`.
    #[serde(default)]
    routes: IndexMap<String, RouteSpec>,
    /// For a prefix that names no route.
    #[serde(default)]
    unknown: Unknown,
    /// Answer a write to several routes once their leader has. The others can then be read before
    /// they have it.
    #[serde(default)]
    background: bool,
    /// Leaves the prefix on the key.
    #[serde(default)]
    keep: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Unknown {
    #[default]
    Reject,
    Default,
}

impl Spec for Config {
    fn build(&self, builder: &mut Builder, path: &Path) -> RouteNode {
        let default = builder.child("default", &self.default, &path.key("default"));
        let mut targets = vec![default];
        for (alias, spec) in &self.routes {
            let path = path.key("routes").key(alias);
            if !is_alias(alias) || alias.contains('*') {
                let hint = "write `/region/cluster/`, with all three slashes and no `*`";
                builder.findings.error_at_key(&path, "this is not an alias", hint);
            }
            targets.push(builder.child(alias, spec, &path));
        }
        let copies = Copies::new(&distinct(targets[1..].iter()), builder, path);
        let names: Vec<String> = self.routes.keys().cloned().collect();
        let unknown_is_default = self.unknown == Unknown::Default;
        let keep = self.keep;
        let aliases = Aliases::new(&names, &targets, unknown_is_default, keep);
        let choice = Choice::RoutingPrefix { aliases: names, unknown_is_default, keep };
        let placing = Some(Placing::Choice(choice, targets));
        let description = Description { renames_keys: !keep, placing, ..copies.description() };
        let ack = Ack {
            background: self.background.then(|| Background::new(builder)),
            missed: Some(builder.event("broadcast_missed")),
            ..Ack::new(Quorum::First)
        };
        RouteNode::route(RoutingPrefix { aliases, copies, ack }).described(description)
    }
}

fn distinct<'a>(all: impl Iterator<Item = &'a Target>) -> Targets {
    let mut targets = Targets::new();
    for target in all {
        if !targets.contains(target) {
            targets.push(*target);
        }
    }
    targets
}

type Targets = SmallVec<[Target; 4]>;

/// Which routes a key names.
pub(crate) struct Aliases {
    default: Target,
    routes: IndexMap<Vec<u8>, Target>,
    unknown_is_default: bool,
    keep: bool,
}

impl Aliases {
    /// `targets` has the default route, and then one for each of `names`.
    pub fn new(names: &[String], targets: &[Target], unknown_is_default: bool, keep: bool) -> Self {
        let names = names.iter().map(|name| name.clone().into_bytes());
        let routes = names.zip(targets[1..].iter().copied()).collect();
        Aliases { default: targets[0], routes, unknown_is_default, keep }
    }

    fn rename<'a>(&self, key: &'a [u8]) -> &'a [u8] {
        if self.keep { key } else { without_routing_prefix(key) }
    }

    /// The routes that `prefix` names, once each, with their leader first.
    fn named_by(&self, prefix: &[u8]) -> Targets {
        let mut targets = Targets::new();
        if prefix.is_empty() {
            return smallvec![self.default];
        } else if prefix.contains(&b'*') {
            let matching = self.routes.iter().filter(|(name, _)| alias::matches(prefix, name));
            targets = distinct(matching.map(|(_, target)| target));
            targets.sort_by_key(|target| *target != self.default);
        } else {
            let fallback = || self.routes.get(&alias::fallback(prefix));
            targets.extend(self.routes.get(prefix).or_else(fallback).copied());
        }
        if targets.is_empty() && self.unknown_is_default {
            targets.push(self.default);
        }
        targets
    }
}

impl Chooser for Aliases {
    fn choose(&self, key: &[u8], follow: &mut dyn FnMut(Target, &[u8])) {
        for target in self.named_by(routing_prefix(key)) {
            follow(target, self.rename(key));
        }
    }
}

struct RoutingPrefix {
    aliases: Aliases,
    copies: Copies,
    ack: Ack,
}

impl RoutingPrefix {
    /// Where the request goes, and in what form. An error is the reply that refuses it.
    fn resolve(&self, request: &Request) -> Result<(Targets, Request), Reply> {
        let mut targets = self.aliases.named_by(routing_prefix(request.key()));
        let goes_elsewhere = |key: &&[u8]| self.aliases.named_by(routing_prefix(key)) != targets;
        if request.keys().iter().skip(1).any(goes_elsewhere) {
            return Err(Reply::cross_slot());
        }
        if !request.effect().writes() {
            targets.truncate(1);
        }
        Ok((targets, request.with_keys(|key| self.aliases.rename(key).to_vec())?))
    }

    /// A write whose prefix names several routes. It takes no lock: no value is copied between them, and
    /// to a client each has keys of its own.
    async fn write_all(&self, router: &Router, request: Request) -> Outcome {
        let (targets, renamed) = match self.resolve(&request) {
            Ok(way) => way,
            Err(refusal) => return Ok(refusal),
        };
        let outcome =
            self.copies.with_targets(targets).write_all(router, &renamed, &self.ack).await;
        with_original_keys(&request, &renamed, outcome)
    }
}

impl Route for RoutingPrefix {
    fn step(&self, _: View, request: &Request) -> Step {
        if !request.is_multi_key() && routing_prefix(request.key()).is_empty() {
            return Step::To(self.aliases.default);
        }
        let (targets, renamed) = match self.resolve(request) {
            Ok(way) => way,
            Err(refusal) => return Step::Answer(Ok(refusal)),
        };
        match targets[..] {
            // Nothing is stored under an unknown prefix.
            [] if request.is_invalidation() => Step::Answer(Ok(nothing_here(request))),
            [] => Step::error(request, "no route has this key's routing prefix"),
            [only] => Step::Renamed(only, renamed),
            _ if request.blocking().is_some() => {
                Step::error(request, "a blocking command takes only one route")
            }
            _ => Step::Serve,
        }
    }

    fn serve<'a>(&'a self, router: &'a Router, request: Request, _: Tried) -> Serving<'a> {
        Box::pin(self.write_all(router, request))
    }

    fn merges_names(&self) -> bool {
        !self.aliases.keep
    }

    fn names_before(&self, name: &[u8]) -> Vec<Vec<u8>> {
        let aliased = self.aliases.routes.keys().map(|alias| [alias, name].concat());
        [name.to_vec()].into_iter().chain(aliased).collect()
    }

    fn branches(&self, request: &Request) -> Vec<Branch> {
        let Ok((targets, renamed)) = self.resolve(request) else { return Vec::new() };
        let leader = match routing_prefix(request.key()) {
            [] => "default".to_owned(),
            _ => format!("as {:?}", String::from_utf8_lossy(renamed.key())),
        };
        let reasons = [leader.as_str()].into_iter().chain(std::iter::repeat("also"));
        let branch = |(reason, target): (&str, Target)| Branch {
            request: Some(renamed.clone()),
            ..Branch::new(reason.to_owned(), target)
        };
        reasons.zip(targets).map(branch).collect()
    }
}
