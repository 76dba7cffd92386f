//! `gutter`: a failover to a short-lived stand-in.
//!
//! - While the key's server is out, reads and whole-value writes go to `spare`, with a capped TTL.
//! - Deletes go to both, and every write to `primary` invalidates `spare`, so nothing left there
//!   can return in the next outage.
//! - Counters, locks and Redis structures fail, unless `allow_stateful` is set.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::failover::{self, Kind, When};
use crate::routes::transform::ttl;
use crate::tree::{Builder, RouteNode, RouteSpec, Spec};
use crate::yaml::{Path, Span};

/// A short-lived stand-in while a key's server is out.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Gutter")]
pub(crate) struct Config {
    primary: RouteSpec,
    spare: RouteSpec,
    /// The longest that a value lives in `spare`.
    #[serde(default = "Span::milliseconds::<10_000>")]
    ttl: Span,
    #[serde(default = "When::failures")]
    when: Vec<When>,
    /// Lets counters, locks and Redis structures use `spare` too, and start from nothing there.
    #[serde(default)]
    allow_stateful: bool,
}

impl Spec for Config {
    fn build(&self, builder: &mut Builder, path: &Path) -> RouteNode {
        builder.findings.require_time(&path.key("ttl"), self.ttl.0);
        if self.when.contains(&When::Miss) {
            let message = "a gutter stands in for failures, not for misses";
            let hint = "use `failover` to look further on a miss";
            builder.findings.error(&path.key("when"), message, hint);
        }
        let primary = builder.child("primary", &self.primary, &path.key("primary"));
        let spare = builder.node("ttl", path, |builder| {
            let spare = builder.child("", &self.spare, &path.key("spare"));
            ttl::capped(spare, self.ttl.0, builder)
        });
        builder.adopt("spare", spare);
        failover::node(
            Kind::Gutter { ttl: self.ttl.0 },
            &[primary, spare],
            &self.when,
            self.allow_stateful,
            builder,
            path,
        )
    }
}
