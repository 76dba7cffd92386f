//! `discard`: reads miss, deletes find nothing, and writes are not stored.

use cacheway_protocol::Request;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::tree::{Branch, Builder, Route, RouteNode, Spec, Step, View, nothing_here};
use crate::yaml::Path;

/// Always answers with a miss.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Discard")]
pub(crate) struct Config {}

impl Spec for Config {
    fn build(&self, _: &mut Builder, _: &Path) -> RouteNode {
        RouteNode::route(Discard)
    }
}

struct Discard;

impl Route for Discard {
    fn step(&self, _: View, request: &Request) -> Step {
        Step::Answer(Ok(nothing_here(request)))
    }

    fn branches(&self, _: &Request) -> Vec<Branch> {
        Vec::new()
    }
}
