//! Looking up host names, and pools' members.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Address;
use crate::yaml::Span;

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Dns {
    /// Name servers, as `ip:port`. The system's if left out.
    pub servers: Vec<Address>,
    /// How often names are looked up again.
    pub refresh: Span,
}

impl Default for Dns {
    fn default() -> Dns {
        Dns { servers: Vec::new(), refresh: Span::milliseconds::<10_000>() }
    }
}

/// Where a pool's servers come from, in place of a list.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Discovery {
    /// `name:port`: each A or AAAA record is a server, placed by its address.
    Dns(Address),
    /// Each SRV record is a server, placed by its target and port, so it can change its address.
    Srv(String),
}
