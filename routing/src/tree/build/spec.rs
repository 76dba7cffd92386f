//! A route as the config has it. `routes/` lists the kinds, and reads them from the file.

use std::any::Any;
use std::fmt::Debug;
use std::panic::RefUnwindSafe;
use std::sync::Arc;

use serde::{Serialize, Serializer};

use super::Builder;
use crate::tree::RouteNode;
use crate::yaml::Path;

/// The options of one kind of route.
pub(crate) trait Spec: Any {
    /// Reports what is wrong through `builder`. The route isn't used then, but is still returned.
    fn build(&self, builder: &mut Builder, path: &Path) -> RouteNode;
}

/// A map with one key, which is the kind of route.
pub(crate) trait InlineRoute: Debug + Send + Sync + RefUnwindSafe {
    /// That key, and the options under it.
    fn spec(&self) -> (&'static str, &dyn Spec);

    fn to_json(&self) -> serde_json::Value;
}

#[derive(Clone, Debug)]
pub(crate) enum RouteSpec {
    /// The name of a pool or of a route.
    Name(String),
    Inline(Arc<dyn InlineRoute>),
}

impl RouteSpec {
    /// The options, if the route is written in place and is of that kind.
    pub fn options<T: Spec>(&self) -> Option<&T> {
        let RouteSpec::Inline(route) = self else { return None };
        (route.spec().1 as &dyn Any).downcast_ref()
    }
}

impl Serialize for RouteSpec {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            RouteSpec::Name(name) => name.serialize(serializer),
            RouteSpec::Inline(route) => route.to_json().serialize(serializer),
        }
    }
}
