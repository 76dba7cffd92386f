//! The routes, one to a file. Each file's header says what the route does with each kind of request.
//!
//! To add a route: write its file, with a `Config` that implements [`Spec`], declare it in its
//! folder's `mod.rs`, and add a line to `kinds!` below.

mod choosers;
mod hot;
mod resilience;
mod select;
mod stream;
#[cfg(test)]
mod tests;
mod transform;

use std::borrow::Cow;
use std::sync::Arc;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize};

pub(crate) use choosers::chooser;
pub(crate) use select::routing_prefix::is_alias;
pub use select::routing_prefix::without_routing_prefix;

use crate::settings::forms::text_or_map;
use crate::tree::{InlineRoute, RouteSpec, Spec};

/// Takes each route's key in the config, and the type of its options.
macro_rules! kinds {
    ($($kind:ident: $options:ty,)*) => {
        /// A map with one key, which is the kind of route.
        #[derive(Debug, Deserialize, Serialize, JsonSchema)]
        #[expect(non_camel_case_types, reason = "each variant is spelled as in the config")]
        enum RouteKind {
            $($kind(Box<$options>)),*
        }

        pub(crate) const KINDS: &[&str] = &[$(stringify!($kind)),*];

        impl InlineRoute for RouteKind {
            fn spec(&self) -> (&'static str, &dyn Spec) {
                match self {
                    $(RouteKind::$kind(options) => (stringify!($kind), &**options)),*
                }
            }

            fn to_json(&self) -> serde_json::Value {
                serde_json::to_value(self).unwrap_or_default()
            }
        }
    };
}

kinds! {
    prefix: select::prefix::Config,
    by_command: select::by_command::Config,
    split: select::split::Config,
    failover: resilience::failover::Config,
    gutter: resilience::gutter::Config,
    replicate: resilience::replicate::Config,
    warm_up: resilience::warm_up::Config,
    shadow: resilience::shadow::Config,
    ttl: transform::ttl::Config,
    rewrite: transform::rewrite::Config,
    rate_limit: transform::rate_limit::Config,
    reject: transform::reject::Config,
    discard: transform::discard::Config,
    coalesce: hot::coalesce::Config,
    local_cache: hot::local_cache::Config,
    hot_copies: hot::hot_copies::Config,
    lease: hot::lease::Config,
    delete_stream: stream::delete_stream::Config,
    kafka: crate::settings::Kafka,
    routing_prefix: select::routing_prefix::Config,
    hash: select::hash::Config,
}

impl<'de> Deserialize<'de> for RouteSpec {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<RouteSpec, D::Error> {
        text_or_map(
            deserializer,
            "a route: the name of a pool or of a route, or a map such as `{prefix: ...}`",
            |name| Ok(RouteSpec::Name(name.to_owned())),
            |kind: RouteKind| RouteSpec::Inline(Arc::new(kind)),
        )
    }
}

impl JsonSchema for RouteSpec {
    fn schema_name() -> Cow<'static, str> {
        "Route".into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        let name =
            json_schema!({"type": "string", "description": "The name of a pool or of a route."});
        json_schema!({"anyOf": [name, generator.subschema_for::<RouteKind>()]})
    }
}
