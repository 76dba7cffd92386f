//! Looking up host names, and pools' members.

use std::borrow::Cow;
use std::fmt;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::{Error, MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};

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
#[derive(Clone, Debug, PartialEq, Eq, Hash, Deserialize, Serialize)]
#[serde(rename_all = "snake_case", from = "DiscoveryFields")]
pub enum Discovery {
    /// `name:port`: each A or AAAA record is a server, placed by its address.
    Dns(Address),
    /// Each SRV record is a server, placed by its target and port, so it can change its address.
    Srv(String),
}

impl fmt::Display for Discovery {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Discovery::Dns(address) => address.fmt(formatter),
            Discovery::Srv(name) => name.fmt(formatter),
        }
    }
}

/// One server that a lookup has found.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[non_exhaustive]
pub struct Found {
    pub address: Address,
    /// As in its SRV record, where the lowest comes first. Without one, both are 0.
    pub priority: u16,
    pub weight: u16,
}

impl Found {
    pub fn new(address: Address, priority: u16, weight: u16) -> Found {
        Found { address, priority, weight }
    }
}

/// `discover` as it is written.
pub(crate) struct DiscoveryFields {
    discovery: Discovery,
    pub weighted: bool,
}

impl From<DiscoveryFields> for Discovery {
    fn from(fields: DiscoveryFields) -> Discovery {
        fields.discovery
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Field {
    Dns,
    Srv,
    Weighted,
}

struct FieldsVisitor;

impl<'de> Visitor<'de> for FieldsVisitor {
    type Value = DiscoveryFields;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("`{dns: \"name:port\"}` or `{srv: name}`")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<DiscoveryFields, A::Error> {
        let mut discoveries = Vec::new();
        let mut weighted = false;
        while let Some(field) = map.next_key()? {
            match field {
                Field::Dns => discoveries.push(Discovery::Dns(map.next_value()?)),
                Field::Srv => discoveries.push(Discovery::Srv(map.next_value()?)),
                Field::Weighted => weighted = map.next_value()?,
            }
        }
        match <[Discovery; 1]>::try_from(discoveries) {
            Ok([discovery]) => Ok(DiscoveryFields { discovery, weighted }),
            Err(_) => Err(Error::custom("`discover` takes exactly one of `dns` and `srv`")),
        }
    }
}

impl<'de> Deserialize<'de> for DiscoveryFields {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(FieldsVisitor)
    }
}

impl JsonSchema for Discovery {
    fn schema_name() -> Cow<'static, str> {
        "Discovery".into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        json_schema!({
            "description": "Where a pool's servers come from, in place of a list.",
            "oneOf": [{
                "description": "`name:port`: each A or AAAA record is a server, placed by its address.",
                "type": "object",
                "properties": {"dns": generator.subschema_for::<Address>(), "weighted": {"const": false}},
                "required": ["dns"],
                "additionalProperties": false,
            }, {
                "description": "Each SRV record is a server, placed by its target and port, so it can change its address.",
                "type": "object",
                "properties": {
                    "srv": {"type": "string"},
                    "weighted": {
                        "description": "Use only the records of the lowest priority, and share keys out by their weights.",
                        "type": "boolean",
                        "default": false,
                    },
                },
                "required": ["srv"],
                "additionalProperties": false,
            }],
        })
    }
}
