//! `kafka`: a topic, as a target of `delete_stream`. It serves no requests.

use crate::settings::Kafka;
use crate::tree::{Builder, RouteNode, Spec};
use crate::yaml::Path;

impl Spec for Kafka {
    fn build(&self, builder: &mut Builder, path: &Path) -> RouteNode {
        let hint = "list it under `to` of a `delete_stream`";
        builder.findings.error_at_key(path, "a Kafka topic can't serve requests", hint);
        RouteNode::placeholder()
    }
}
