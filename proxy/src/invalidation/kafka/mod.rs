//! Kafka, through librdkafka: as a target of delete streams, and as a source.

mod applied;
mod consumer;
mod ledger;
mod offsets;
mod producer;
mod progress;
mod stored;
mod truncation;

use cacheway_routing::config::{Kafka, Mechanism};
use rdkafka::error::KafkaError;
use rdkafka::{ClientConfig, ClientContext};

pub(super) use consumer::consume;
pub(super) use producer::Producer;

/// The journal is the queue. librdkafka's own gives up quickly, and the key is sent again.
fn producer_config(kafka: &Kafka) -> ClientConfig {
    let mut config = client_config(kafka);
    config
        .set("request.required.acks", "all")
        .set("message.timeout.ms", "5000")
        .set("queue.buffering.max.ms", "1");
    config
}

fn member_config(kafka: &Kafka, group: &str) -> ClientConfig {
    let mut config = client_config(kafka);
    config
        .set("group.id", group)
        .set("enable.auto.commit", "false")
        .set("auto.offset.reset", "earliest");
    // A dead proxy's partitions, and a topic made later, should be taken up soon.
    for (name, value) in [
        ("session.timeout.ms", "10000"),
        ("topic.metadata.refresh.interval.ms", "10000"),
        ("fetch.wait.max.ms", "100"),
    ] {
        if config.get(name).is_none() {
            config.set(name, value);
        }
    }
    config
}

/// With `read_committed`, a partition would seem to end at its oldest open transaction, and the
/// messages that wait behind that would not count as lag.
fn observer_config(kafka: &Kafka, group: &str) -> ClientConfig {
    let mut config = member_config(kafka, group);
    config.set("isolation.level", "read_uncommitted");
    config
}

/// Every setting goes by its main name, as in [`Kafka::effective_options`].
fn client_config(kafka: &Kafka) -> ClientConfig {
    let mut config = ClientConfig::new();
    let brokers: Vec<String> = kafka.brokers.0.iter().map(ToString::to_string).collect();
    config
        .set("metadata.broker.list", brokers.join(","))
        .set("client.id", "cacheway")
        .set("reconnect.backoff.max.ms", "1000");
    let protocol = match (&kafka.sasl, &kafka.tls) {
        (None, None) => "plaintext",
        (None, Some(_)) => "ssl",
        (Some(_), None) => "sasl_plaintext",
        (Some(_), Some(_)) => "sasl_ssl",
    };
    config.set("security.protocol", protocol);
    if let Some(sasl) = &kafka.sasl {
        let mechanism = match sasl.mechanism {
            Mechanism::Plain => "PLAIN",
            Mechanism::ScramSha256 => "SCRAM-SHA-256",
            Mechanism::ScramSha512 => "SCRAM-SHA-512",
        };
        config.set("sasl.mechanisms", mechanism);
        config.set("sasl.username", &sasl.user).set("sasl.password", sasl.password.reveal());
    }
    if let Some(tls) = &kafka.tls {
        for (name, path) in [("ca", &tls.ca), ("certificate", &tls.cert), ("key", &tls.key)] {
            if let Some(path) = path {
                config.set(format!("ssl.{name}.location"), path.display().to_string());
            }
        }
    }
    for (name, value) in kafka.effective_options() {
        config.set(name, value);
    }
    config
}

/// Sends librdkafka's errors to the log.
struct Logged;

impl ClientContext for Logged {
    fn error(&self, _: KafkaError, reason: &str) {
        tracing::warn!(reason, "trouble with Kafka");
    }
}

impl rdkafka::consumer::ConsumerContext for Logged {}

/// librdkafka's own message quotes the setting's value, which may be a secret.
fn describe(error: KafkaError) -> String {
    match error {
        KafkaError::ClientConfig(_, _, name, _) => {
            format!("librdkafka doesn't take the setting `{name}` with this value")
        }
        error => error.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn with_option(name: &str, value: &str) -> Kafka {
        let kafka = json!({"brokers": "127.0.0.1:1", "topic": "t", "options": {name: value}});
        serde_json::from_value(kafka).unwrap()
    }

    /// What librdkafka itself makes of the settings.
    fn in_effect(config: &ClientConfig, name: &str) -> String {
        config.create_native_config().unwrap().get(name).unwrap()
    }

    #[test]
    fn no_alias_or_prefix_changes_what_delivery_depends_on() {
        let producer = producer_config as fn(&Kafka) -> ClientConfig;
        let member = |kafka: &Kafka| member_config(kafka, "g");
        for (config, setting, right, names, wrong) in [
            (producer, "acks", "-1", &["acks", "request.required.acks"][..], "0"),
            (producer, "message.timeout.ms", "5000", &["delivery.timeout.ms"], "0"),
            (producer, "linger.ms", "1", &["linger.ms", "queue.buffering.max.ms"], "9000"),
            (producer, "delivery.report.only.error", "false", &[], "true"),
            (producer, "test.mock.num.brokers", "0", &[], "1"),
            (member, "auto.offset.reset", "smallest", &[], "latest"),
            (member, "enable.auto.commit", "false", &["auto.commit.enable"], "true"),
            (member, "group.id", "g", &[], "other"),
        ] {
            for name in names.iter().chain([&setting]) {
                for name in [format!("topic.{name}"), (*name).to_owned()] {
                    // The settings are applied in an order that differs from one map to the next.
                    for _ in 0..20 {
                        let config = config(&with_option(&name, wrong));
                        assert_eq!(in_effect(&config, setting), right, "{name}");
                    }
                }
            }
        }
    }

    #[test]
    fn other_options_override_the_defaults_under_any_name() {
        for _ in 0..20 {
            let config = producer_config(&with_option("bootstrap.servers", "127.0.0.1:2"));
            assert_eq!(in_effect(&config, "metadata.broker.list"), "127.0.0.1:2");
        }
        let name = "topic.metadata.refresh.interval.ms";
        assert_eq!(in_effect(&member_config(&with_option(name, "77"), "g"), name), "77");
    }

    #[test]
    fn lag_is_measured_past_open_transactions_which_the_reader_waits_for() {
        let level = "isolation.level";
        for kafka in [with_option("client.id", "c"), with_option(level, "read_committed")] {
            assert_eq!(in_effect(&observer_config(&kafka, "g"), level), "read_uncommitted");
            assert_eq!(in_effect(&member_config(&kafka, "g"), level), "read_committed");
        }
    }
}
