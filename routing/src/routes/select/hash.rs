//! `hash`: every request goes to the child that its key is placed on, as if the children were the
//! servers of a pool.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::routing_prefix::without_routing_prefix;
use crate::placement::{Algorithm, KeyHash, KeyRule, Member, Placement};
use crate::tree::{Branch, Builder, RouteNode, RouteSpec, Selector, Spec, Target, View};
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

impl Config {
    fn place(&self) -> Result<Placement, String> {
        if !matches!(self.placement, Algorithm::Ch3 | Algorithm::McrouterCrc32 | Algorithm::Jump) {
            return Err("this placement goes by name, and routes have only positions".into());
        }
        let weights = self.weights.clone().unwrap_or_else(|| vec![1.0; self.to.len()]);
        if weights.len() != self.to.len() {
            return Err("`weights` and `to` differ in length".into());
        }
        let member = |weight| Member { address: String::new(), name: None, weight };
        let members: Vec<Member> = weights.into_iter().map(member).collect();
        let stop = self.hash_stop.clone().map(String::into_bytes);
        let rule = KeyRule { tag: None, stop, salt: self.salt.clone().into_bytes() };
        Placement::new(self.placement, KeyHash::default(), rule, &members)
            .map_err(|error| error.message)
    }
}

impl Spec for Config {
    fn build(&self, builder: &mut Builder, path: &Path) -> RouteNode {
        let targets = builder.children(&self.to, &path.key("to"));
        match self.place() {
            Ok(placement) => RouteNode::selector(Hash {
                placement,
                targets,
                skip_routing_prefix: self.skip_routing_prefix,
            }),
            Err(message) => {
                let hint = "use `ch3`, `mcrouter_crc32` or `jump`; only `ch3` takes `weights`";
                builder.findings.error_at_key(path, message, hint);
                RouteNode::placeholder()
            }
        }
    }
}

struct Hash {
    placement: Placement,
    targets: Vec<Target>,
    skip_routing_prefix: bool,
}

impl Hash {
    fn position(&self, key: &[u8]) -> usize {
        let key = if self.skip_routing_prefix { without_routing_prefix(key) } else { key };
        self.placement.owner(key)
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
