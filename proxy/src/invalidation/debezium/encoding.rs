//! How a column's value is written in JSON, as its schema or its template says.

use serde_json::Value;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Encoding {
    /// There is no schema, so only the value's own form tells.
    #[default]
    Unknown,
    Text,
    /// With this many digits after the point.
    Decimal(i32),
    Binary,
    /// Days since 1970.
    Date,
    /// Since midnight, in units that take this many digits after the point of a second.
    Time(u32),
    /// Since 1970, in units as for `Time`.
    Timestamp(u32),
}

impl Encoding {
    /// The column of a template's `{column}` or `{column:type}`, and the type.
    pub fn split(placeholder: &str) -> (&str, Option<Encoding>) {
        let Some((column, name)) = placeholder.rsplit_once(':') else { return (placeholder, None) };
        match Encoding::named(name) {
            Some(encoding) => (column, Some(encoding)),
            None => (placeholder, None),
        }
    }

    fn named(name: &str) -> Option<Encoding> {
        Some(match name {
            "text" => Encoding::Text,
            "binary" => Encoding::Binary,
            "date" => Encoding::Date,
            "time(ms)" => Encoding::Time(3),
            "time(us)" => Encoding::Time(6),
            "time(ns)" => Encoding::Time(9),
            "timestamp(ms)" => Encoding::Timestamp(3),
            "timestamp(us)" => Encoding::Timestamp(6),
            "timestamp(ns)" => Encoding::Timestamp(9),
            _ => Encoding::Decimal(name.strip_prefix("decimal(")?.strip_suffix(')')?.parse().ok()?),
        })
    }

    /// `field` is one of the `fields` of a Kafka Connect schema, or null.
    pub fn of(field: &Value) -> Encoding {
        let name = field["name"].as_str().unwrap_or_default();
        let name = name
            .strip_prefix("io.debezium.time.")
            .or(name.strip_prefix("org.apache.kafka.connect.data."));
        match (name, field["type"].as_str()) {
            (Some("Decimal"), _) => {
                let scale = field["parameters"]["scale"].as_str().and_then(|it| it.parse().ok());
                scale.map_or(Encoding::Unknown, Encoding::Decimal)
            }
            (Some("Date"), _) => Encoding::Date,
            (Some("Time"), _) => Encoding::Time(3),
            (Some("MicroTime"), _) => Encoding::Time(6),
            (Some("NanoTime"), _) => Encoding::Time(9),
            (Some("Timestamp"), _) => Encoding::Timestamp(3),
            (Some("MicroTimestamp"), _) => Encoding::Timestamp(6),
            (Some("NanoTimestamp"), _) => Encoding::Timestamp(9),
            (_, Some("bytes")) => Encoding::Binary,
            (_, Some(_)) => Encoding::Text,
            (_, None) => Encoding::Unknown,
        }
    }
}
