//! `hash`: every request goes to the child that its key is placed on, as if the children were the
//! servers of a pool.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::routing_prefix::without_routing_prefix;
use crate::placement::{Algorithm, KeyHash, KeyRule, Member, Placement};
use crate::tree::{
    Branch, Builder, Choice, Chooser, Description, Hashing, Placing, RouteNode, RouteSpec,
    Selector, Spec, Target, View,
};
use crate::yaml::Path;

/// Places keys on routes by their position in the list, as mcrouter's `HashRoute` does.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Hash")]
pub(crate) struct Config {
    to: Vec<RouteSpec>,
    /// `ch3`, `mcrouter_crc32` or `jump`.
    placement: Algorithm,
    /// For `ch3`: one for each route, from 0 to 1.
    weights: Option<Vec<f64>>,
    /// Only what comes before this text in a key is hashed.
    hash_stop: Option<String>,
    /// Appended to what is hashed.
    #[serde(default)]
    salt: String,
    /// Hashes what follows a key's `/region/cluster/`, if it has that.
    #[serde(default)]
    skip_routing_prefix: bool,
}

impl Spec for Config {
    fn build(&self, builder: &mut Builder, path: &Path) -> RouteNode {
        let targets = builder.children(&self.to, &path.key("to"));
        let hashing = Hashing {
            placement: self.placement,
            weights: self.weights.clone().unwrap_or_else(|| vec![1.0; self.to.len()]),
            hash_stop: self.hash_stop.clone(),
            salt: self.salt.clone(),
            skip_routing_prefix: self.skip_routing_prefix,
        };
        match Hash::new(&hashing, targets.clone()) {
            Ok(hash) => RouteNode::selector(hash)
                .described(Description::placing(Placing::Choice(Choice::Hash(hashing), targets))),
            Err(message) => {
                let hint = "use `ch3`, `mcrouter_crc32` or `jump`; only `ch3` takes `weights`";
                builder.findings.error_at_key(path, message, hint);
                RouteNode::placeholder()
            }
        }
    }
}

pub(crate) struct Hash {
    placement: Placement,
    targets: Vec<Target>,
    skip_routing_prefix: bool,
}

impl Hash {
    pub fn new(options: &Hashing, targets: Vec<Target>) -> Result<Hash, String> {
        let algorithm = options.placement;
        if !matches!(algorithm, Algorithm::Ch3 | Algorithm::McrouterCrc32 | Algorithm::Jump) {
            return Err("this placement goes by name, and routes have only positions".into());
        }
        if options.weights.len() != targets.len() {
            return Err("`weights` and `to` differ in length".into());
        }
        let member = |&weight| Member { address: String::new(), name: None, weight };
        let members: Vec<Member> = options.weights.iter().map(member).collect();
        let stop = options.hash_stop.clone().map(String::into_bytes);
        let rule = KeyRule { tag: None, stop, salt: options.salt.clone().into_bytes() };
        let placement = Placement::new(algorithm, KeyHash::default(), rule, &members)
            .map_err(|error| error.message)?;
        Ok(Hash { placement, targets, skip_routing_prefix: options.skip_routing_prefix })
    }

    fn position(&self, key: &[u8]) -> usize {
        let key = if self.skip_routing_prefix { without_routing_prefix(key) } else { key };
        self.placement.owner(key)
    }
}

impl Chooser for Hash {
    fn choose(&self, key: &[u8], follow: &mut dyn FnMut(Target, &[u8])) {
        follow(self.targets[self.position(key)], key);
    }
}

impl Selector for Hash {
    fn select(&self, _: View, key: &[u8]) -> Target {
        self.targets[self.position(key)]
    }

    fn branch(&self, key: &[u8]) -> Branch {
        let position = self.position(key);
        Branch::new(format!("position {}", position + 1), self.targets[position])
    }
}
