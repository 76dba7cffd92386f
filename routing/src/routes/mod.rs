//! The routes, one to a file. Each file's header says what the route does with each kind of request.
//!
//! To add a route: write its file, with a `Config` that implements [`Spec`], and add its name
//! to `routes!` below.

mod background;
mod copies;
mod fresh;
mod named;
mod pool;
mod reuse;
mod share;
#[cfg(test)]
mod tests;

use std::borrow::Cow;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize};

pub(crate) use fresh::Fresh;
pub(crate) use named::named;
pub(crate) use pool::{Shards, empty_pool, pool};
pub(crate) use routing_prefix::is_alias;
pub use routing_prefix::without_routing_prefix;

use crate::config::forms::text_or_map;
use crate::tree::{Builder, Route, Target};
use crate::yaml::Path;

/// A route's options, as the config has them.
trait Spec {
    /// Whether one request may go to more than one child.
    const FANS_OUT: bool = false;

    /// Reports what is wrong through `builder`. The route isn't used then, but is still returned.
    fn build(&self, builder: &mut Builder, path: &Path) -> Box<dyn Route>;
}

/// `cargo fmt` doesn't find the modules that this declares, so `.ci/format` names their files.
macro_rules! routes {
    ($($module:ident),* $(,)?) => {
        $(mod $module;)*

        /// A map with one key, which is the kind of route.
        #[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
        #[expect(non_camel_case_types, reason = "each variant is spelled as in the config")]
        pub(crate) enum RouteKind {
            $($module($module::Config)),*
        }

        pub(crate) const KINDS: &[&str] = &[$(stringify!($module)),*];

        impl RouteKind {
            pub fn build(&self, builder: &mut Builder, path: &Path) -> Target {
                match self {
                    $(RouteKind::$module(config) => {
                        let (kind, fans_out) = (stringify!($module), <$module::Config as Spec>::FANS_OUT);
                        let path = path.key(kind);
                        builder.node(kind, &path, fans_out, |builder| config.build(builder, &path))
                    })*
                }
            }
        }
    };
}

routes! {
    prefix, by_command, split, failover, gutter, replicate, warm_up, shadow, ttl, rewrite,
    rate_limit, reject, discard, coalesce, local_cache, hot_copies, lease,
    delete_stream, kafka, routing_prefix, hash,
}

/// A route as the config has it: the name of a pool or a route, or a map with one key.
#[derive(Clone, Debug, Serialize)]
#[serde(untagged)]
pub(crate) enum RouteSpec {
    Name(String),
    Inline(Box<RouteKind>),
}

impl RouteSpec {
    fn as_kafka(&self) -> Option<&crate::config::Kafka> {
        let RouteSpec::Inline(kind) = self else { return None };
        if let RouteKind::kafka(kafka) = &**kind { Some(kafka) } else { None }
    }
}

impl<'de> Deserialize<'de> for RouteSpec {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<RouteSpec, D::Error> {
        let expected =
            "a route: the name of a pool or of a route, or a map such as `{prefix: ...}`";
        text_or_map(
            deserializer,
            expected,
            |name| Ok(RouteSpec::Name(name.to_owned())),
            RouteSpec::Inline,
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

/// Stands in for a route that couldn't be built, so that the rest can still be checked.
pub(crate) fn placeholder() -> Box<dyn Route> {
    Box::new(discard::Discard)
}
