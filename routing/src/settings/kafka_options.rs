//! Which of librdkafka's settings a topic's `options` may change.

use super::{Findings, Kafka};
use crate::yaml::Path;

/// Each alias, and the setting that it stands for. A client gets its settings in no fixed order, so
/// each must come under one name.
const ALIASES: [(&str, &str); 9] = [
    ("acks", "request.required.acks"),
    ("bootstrap.servers", "metadata.broker.list"),
    ("compression.type", "compression.codec"),
    ("delivery.timeout.ms", "message.timeout.ms"),
    ("linger.ms", "queue.buffering.max.ms"),
    ("max.in.flight", "max.in.flight.requests.per.connection"),
    ("max.partition.fetch.bytes", "fetch.message.max.bytes"),
    ("retries", "message.send.max.retries"),
    ("sasl.mechanism", "sasl.mechanisms"),
];

/// The settings that delivery depends on.
const RESERVED: [&str; 11] = [
    "auto.commit.enable",
    "auto.offset.reset",
    "delivery.report.only.error",
    "enable.auto.commit",
    "group.id",
    "message.timeout.ms",
    "offset.store.method",
    "queue.buffering.max.ms",
    "request.required.acks",
    "test.mock.num.brokers",
    "transactional.id",
];

fn main_name(name: &str) -> &str {
    ALIASES.iter().find(|(alias, _)| *alias == name).map_or(name, |(_, main)| main)
}

/// librdkafka also takes each setting of a topic with `topic.` in front.
fn is_reserved(name: &str) -> bool {
    RESERVED.contains(&main_name(name.strip_prefix("topic.").unwrap_or(name)))
}

impl Kafka {
    /// The `options` that take effect, each under librdkafka's main name for it.
    pub fn effective_options(&self) -> impl Iterator<Item = (&str, &str)> {
        let allowed = self.options.iter().filter(|(name, _)| !is_reserved(name));
        allowed.map(|(name, value)| (main_name(name), value.as_str()))
    }

    pub(super) fn check_options(&self, path: &Path, findings: &mut Findings) {
        for name in self.options.keys().filter(|name| is_reserved(name)) {
            let hint = "remove it: Cacheway decides the group, commits and acknowledgements";
            findings.warning(&path.key(name), format!("`{name}` has no effect here"), hint);
        }
    }
}
