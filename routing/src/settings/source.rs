//! Kafka topics, and the sources that read invalidations from them.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::forms::{List, written_as_text};
use super::{Address, Findings, Secret, ServerTls};
use crate::yaml::{Path, Span};

/// A Kafka topic.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Kafka {
    pub brokers: List<Address>,
    pub topic: String,
    pub tls: Option<ServerTls>,
    pub sasl: Option<Sasl>,
    /// Further settings of librdkafka. They show in `/config`, so keep secrets out of them.
    #[serde(default)]
    pub options: IndexMap<String, String>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Sasl {
    #[serde(default)]
    pub mechanism: Mechanism,
    pub user: String,
    pub password: Secret,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
pub enum Mechanism {
    #[default]
    #[serde(rename = "plain")]
    Plain,
    #[serde(rename = "scram-sha-256")]
    ScramSha256,
    #[serde(rename = "scram-sha-512")]
    ScramSha512,
}

/// Deletes the keys that a topic's messages name.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Source {
    pub kafka: Kafka,
    /// The pool or named route that the deletes go to.
    pub route: String,
    pub format: Format,
    /// For `debezium`: the keys of a row, such as `user:{id}`.
    #[serde(default)]
    pub keys: Vec<Template>,
    /// For `debezium`: keys by table, for a topic that has several.
    #[serde(default)]
    pub tables: IndexMap<String, Vec<Template>>,
    /// The consumer group. `cacheway-SOURCE` if left out, or `cacheway-SOURCE.REGION`.
    pub group: Option<String>,
    /// Give each proxy a group of its own, so that every `local_cache` hears every message.
    #[serde(default)]
    pub per_proxy: bool,
    /// The Redis database that keys are in, unless a message says otherwise.
    #[serde(default)]
    pub database: u16,
    /// Delete each key a second time after this long, for a database replica that lags.
    pub again_after: Option<Span>,
    /// Reads on `route` are not served while the source is further behind than this.
    pub max_lag: Option<Span>,
    #[serde(default)]
    pub when_behind: WhenBehind,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Format {
    /// Each message's value is one key.
    Keys,
    /// What a `delete_stream` writes.
    Cacheway,
    /// Change events in JSON, with or without the schema envelope.
    Debezium,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum WhenBehind {
    #[default]
    Miss,
    Error,
}

/// A key with `{column}` in it. `{{` and `}}` stand for the braces themselves.
#[derive(Clone, Debug, PartialEq)]
pub struct Template {
    text: String,
    /// Each piece of fixed text, and the column after it.
    pieces: Vec<(String, String)>,
    /// The fixed text after the last column.
    end: String,
}

impl Template {
    /// Each piece of fixed text with what is in the braces after it, and the text after the last.
    pub fn pieces(&self) -> (&[(String, String)], &str) {
        (&self.pieces, &self.end)
    }

    /// The key, unless `column` lacks one of its columns.
    pub fn fill(&self, column: impl Fn(&str) -> Option<String>) -> Option<String> {
        let mut key = String::new();
        for (text, name) in &self.pieces {
            key += text;
            key += &column(name)?;
        }
        Some(key + &self.end)
    }
}

impl FromStr for Template {
    type Err = String;

    fn from_str(text: &str) -> Result<Template, String> {
        let mut pieces = Vec::new();
        let mut fixed = String::new();
        let mut rest = text;
        while let Some(at) = rest.find(['{', '}']) {
            let (brace, after) = rest[at..].split_at(1);
            fixed += &rest[..at];
            rest = match (after.strip_prefix(brace), after.split_once('}')) {
                (Some(after), _) => {
                    fixed += brace;
                    after
                }
                (None, Some((name, after))) if brace == "{" && !name.is_empty() && !name.contains('{') => {
                    pieces.push((std::mem::take(&mut fixed), name.to_owned()));
                    after
                }
                _ => return Err("a column goes in braces, as in `user:{id}`; for a brace itself, write it twice".into()),
            };
        }
        Ok(Template { text: text.to_owned(), pieces, end: fixed + rest })
    }
}

impl fmt::Display for Template {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.text.fmt(formatter)
    }
}

written_as_text!(Template, {"type": "string", "description": "A key with columns in braces, such as `user:{id}`"});

impl Kafka {
    pub(crate) fn check(&self, path: &Path, findings: &mut Findings) {
        if !cfg!(feature = "kafka") {
            let hint = "use a release package, or build with `--features kafka`";
            findings.error_at_key(path, "this Cacheway was built without Kafka", hint);
        }
        let brokers = &self.brokers.0;
        if brokers.is_empty() || brokers.iter().any(|broker| matches!(broker, Address::Unix(_))) {
            let message = "Kafka needs brokers with a host and a port";
            let hint = "write `[10.0.0.1:9092]`";
            findings.error(&path.key("brokers"), message, hint);
        }
        let is_name_byte = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
        if !(1..=249).contains(&self.topic.len()) || !self.topic.bytes().all(is_name_byte) {
            let hint = "use up to 249 letters, digits, dots, dashes and underscores";
            findings.error(&path.key("topic"), "this is not the name of a topic", hint);
        }
        self.check_options(&path.key("options"), findings);
        if let Some(tls) = &self.tls {
            let path = path.key("tls");
            if tls.server_name.is_some() {
                let message = "`server_name` has no effect here";
                let hint = "brokers are checked against their own names";
                findings.error_at_key(&path.key("server_name"), message, hint);
            }
            tls.check(&path, findings);
        }
    }
}

impl Source {
    pub(crate) fn check(&self, path: &Path, findings: &mut Findings) {
        self.kafka.check(&path.key("kafka"), findings);
        let has_templates = !self.keys.is_empty() || !self.tables.is_empty();
        if has_templates != (self.format == Format::Debezium) {
            let message = "`keys` or `tables` go with `format: debezium`, and only with that";
            let hint = "write `keys: [\"user:{id}\"]`";
            findings.error(&path.key("format"), message, hint);
        }
        let delay = self.again_after.map_or(Duration::ZERO, |delay| delay.0);
        let least = delay + Duration::from_secs(1);
        if self.max_lag.is_some_and(|lag| lag.0 < least) {
            let hint = format!("use {} or more", Span(least));
            findings.error(&path.key("max_lag"), "a source could never keep within this", hint);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn templates_take_columns_and_doubled_braces() {
        let fill = |text: &str| {
            text.parse::<Template>()
                .map(|template| template.fill(|name| (name != "none").then(|| name.to_uppercase())))
        };
        assert_eq!(fill("user:{id}:{é}"), Ok(Some("user:ID:É".into())));
        assert_eq!(fill("{{u{id}}}:x"), Ok(Some("{uID}:x".into())));
        assert_eq!(fill("a:{none}"), Ok(None));
        assert!(["a{", "a}b", "{}", "{a{b}"].iter().all(|text| fill(text).is_err()));
    }
}
