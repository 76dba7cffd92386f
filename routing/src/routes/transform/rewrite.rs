//! `rewrite`: every key of every request is changed, and replies show the client's own key.

use cacheway_protocol::{Protocol, Request};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::tree::{
    Branch, Builder, Choice, Chooser, Description, Placing, Route, RouteNode, RouteSpec, Spec,
    Step, Target, View,
};
use crate::yaml::Path;

const MAX_PREFIX: usize = 200;

/// Changes keys on their way to the servers.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Rewrite")]
pub(crate) struct Config {
    route: RouteSpec,
    /// Removed from keys that start with it.
    #[serde(default)]
    strip_prefix: String,
    /// Then put in front of every key.
    #[serde(default)]
    add_prefix: String,
}

impl Spec for Config {
    fn build(&self, builder: &mut Builder, path: &Path) -> RouteNode {
        if self.strip_prefix.is_empty() && self.add_prefix.is_empty() {
            let hint = "set `strip_prefix`, `add_prefix` or both";
            builder.findings.error_at_key(path, "`rewrite` changes nothing", hint);
        }
        if self.add_prefix.len() > MAX_PREFIX {
            let hint = format!("use at most {MAX_PREFIX} bytes");
            builder.findings.error(&path.key("add_prefix"), "this prefix is too long", hint);
        }
        if builder.protocol() == Some(Protocol::Memcached)
            && self.add_prefix.contains([' ', '\n', '\0'])
        {
            let message = "a Memcached key can't hold a space, a line break or a NUL";
            builder.findings.error(&path.key("add_prefix"), message, "use `:` or `_`");
        }
        let route = builder.child("", &self.route, &path.key("route"));
        let Config { strip_prefix, add_prefix, .. } = self.clone();
        let rewrite = Rewrite::new(route, &strip_prefix, &add_prefix);
        let choice = Choice::Rewrite { strip_prefix, add_prefix };
        RouteNode::route(rewrite).described(Description {
            renames_keys: true,
            keeps_lifetimes: true,
            ..Description::placing(Placing::Choice(choice, vec![route]))
        })
    }
}

pub(crate) struct Rewrite {
    route: Target,
    strip: Vec<u8>,
    add: Vec<u8>,
}

impl Rewrite {
    pub fn new(route: Target, strip: &str, add: &str) -> Rewrite {
        Rewrite { route, strip: strip.into(), add: add.into() }
    }

    fn rename(&self, key: &[u8]) -> Vec<u8> {
        [&self.add, key.strip_prefix(&self.strip[..]).unwrap_or(key)].concat()
    }
}

impl Chooser for Rewrite {
    fn choose(&self, key: &[u8], follow: &mut dyn FnMut(Target, &[u8])) {
        follow(self.route, &self.rename(key));
    }
}

impl Route for Rewrite {
    fn step(&self, _: View, request: &Request) -> Step {
        match request.with_keys(|key| self.rename(key)) {
            Ok(renamed) => Step::Renamed(self.route, renamed),
            Err(refusal) => Step::Answer(Ok(refusal)),
        }
    }

    fn merges_names(&self) -> bool {
        !self.strip.is_empty()
    }

    fn names_before(&self, name: &[u8]) -> Vec<Vec<u8>> {
        let Some(rest) = name.strip_prefix(&self.add[..]) else { return Vec::new() };
        vec![rest.to_vec(), [&self.strip, rest].concat()]
    }

    fn branches(&self, request: &Request) -> Vec<Branch> {
        let branch = |renamed: Request| Branch {
            reason: format!("as {:?}", String::from_utf8_lossy(renamed.key())).into(),
            target: self.route,
            request: Some(renamed),
        };
        request.with_keys(|key| self.rename(key)).into_iter().map(branch).collect()
    }
}
