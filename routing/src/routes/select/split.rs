//! `split`: every request goes to the child that owns its key's share.
//!
//! Children own neighbouring ranges, in order, so weight shifted between two neighbours moves
//! exactly that share of the keys.

use cacheway_protocol::Protocol;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::placement::Positions;
use crate::tree::{
    Branch, Builder, Choice, Chooser, Description, Placing, RouteNode, RouteSpec, Selector, Spec,
    Target, View,
};
use crate::yaml::Path;

/// Gives each route a stable share of the keys.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Split")]
pub(crate) struct Config {
    to: Vec<Share>,
    /// Makes this split independent of another one, above or below it.
    #[serde(default)]
    salt: String,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Share {
    route: RouteSpec,
    weight: f64,
}

impl Spec for Config {
    fn build(&self, builder: &mut Builder, path: &Path) -> RouteNode {
        let total: f64 = self.to.iter().map(|share| share.weight).sum();
        let mut targets = Vec::new();
        for (index, share) in self.to.iter().enumerate() {
            let path = path.key("to").index(index);
            builder.findings.require_range(&path.key("weight"), "weight", share.weight, 0.0..=1e9);
            let label = format!("{:.1}%", share.weight / total * 100.0);
            let target = builder.child(&label, &share.route, &path.key("route"));
            if builder.has_share_salt(target, &self.salt) {
                let message = "a `split` under this one would divide keys in the same way";
                builder.findings.error(&path.key("route"), message, "give one of them a `salt`");
            }
            targets.push(target);
        }
        if total == 0.0 {
            let hint = "give at least one a weight above 0";
            builder.findings.error(&path.key("to"), "`split` has no route with a weight", hint);
        }
        let weights: Vec<f64> = self.to.iter().map(|share| share.weight).collect();
        let split = Split::new(&self.salt, &weights, &targets, builder.protocol());
        let choice = Choice::Split { salt: self.salt.clone(), weights };
        RouteNode::selector(split).described(Description {
            share_salt: Some(self.salt.clone()),
            ..Description::placing(Placing::Choice(choice, targets))
        })
    }
}

pub(crate) struct Split {
    positions: Positions,
    /// Where each child's range ends. The last ends at exactly 1.
    ranges: Vec<(f64, Target)>,
}

impl Split {
    pub fn new(salt: &str, weights: &[f64], to: &[Target], protocol: Option<Protocol>) -> Split {
        let total: f64 = weights.iter().sum();
        let mut ranges = Vec::new();
        let mut sum = 0.0;
        for (weight, target) in weights.iter().zip(to) {
            sum += weight;
            ranges.push((sum / total, *target));
        }
        Split { positions: Positions::new(&format!("split{salt}"), protocol), ranges }
    }

    fn owner(&self, key: &[u8]) -> usize {
        let position = self.positions.of(key);
        self.ranges.partition_point(|(end, _)| *end <= position)
    }
}

impl Chooser for Split {
    fn choose(&self, key: &[u8], follow: &mut dyn FnMut(Target, &[u8])) {
        follow(self.ranges[self.owner(key)].1, key);
    }
}

impl Selector for Split {
    fn select(&self, _: View, key: &[u8]) -> Target {
        self.ranges[self.owner(key)].1
    }

    fn branch(&self, key: &[u8]) -> Branch {
        let owner = self.owner(key);
        Branch::new(format!("share {}", owner + 1), self.ranges[owner].1)
    }
}
