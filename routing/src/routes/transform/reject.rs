//! `reject`: every request fails with the operator's message.
//!
//! An invalidation succeeds, since nothing is stored here.

use cacheway_protocol::Request;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::tree::{Branch, Builder, Route, RouteNode, Spec, Step, View, nothing_here};
use crate::yaml::Path;

const MAX_MESSAGE: usize = 1000;

/// Always answers with this error.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[schemars(rename = "Reject")]
pub(crate) struct Config(String);

impl Spec for Config {
    fn build(&self, builder: &mut Builder, path: &Path) -> RouteNode {
        if !(1..=MAX_MESSAGE).contains(&self.0.len()) {
            let message = format!("a message takes 1 to {MAX_MESSAGE} bytes");
            builder.findings.error(path, message, "say in a line why the request is refused");
        }
        RouteNode::route(self.clone())
    }
}

impl Route for Config {
    fn step(&self, _: View, request: &Request) -> Step {
        if request.is_invalidation() {
            return Step::Answer(Ok(nothing_here(request)));
        }
        Step::error(request, self.0.trim())
    }

    fn branches(&self, _: &Request) -> Vec<Branch> {
        Vec::new()
    }
}
