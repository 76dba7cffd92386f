//! `reject`: every request fails with the operator's message.
//!
//! An invalidation succeeds, since nothing is stored here.

use cacheway_protocol::{Cause, Failure, Request};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Spec;
use super::discard::Discard;
use crate::tree::{Branch, Builder, Route, Router, Step};
use crate::yaml::Path;

const MAX_MESSAGE: usize = 1000;

/// Always answers with this error.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[schemars(rename = "Reject")]
pub(crate) struct Config(String);

impl Spec for Config {
    fn build(&self, builder: &mut Builder, path: &Path) -> Box<dyn Route> {
        if !(1..=MAX_MESSAGE).contains(&self.0.len()) {
            builder.findings.error(
                path,
                format!("a message takes 1 to {MAX_MESSAGE} bytes"),
                "say in a line why the request is refused",
            );
        }
        Box::new(self.clone())
    }
}

impl Route for Config {
    fn step(&self, router: &Router, request: &Request) -> Step {
        if request.is_invalidation() {
            return Discard.step(router, request);
        }
        Step::Answer(Err(Failure::new(request.protocol(), Cause::Error, self.0.trim())))
    }

    fn branches(&self, _: &Request) -> Vec<Branch> {
        Vec::new()
    }
}
