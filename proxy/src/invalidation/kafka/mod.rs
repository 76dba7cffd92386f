//! Kafka, through librdkafka: as a target of delete streams, and as a source.

mod consumer;
mod producer;
mod progress;

use cacheway_routing::config::{Kafka, Mechanism};
use rdkafka::error::KafkaError;
use rdkafka::{ClientConfig, ClientContext};

pub(super) use consumer::consume;
pub(super) use producer::Producer;

/// `own` are the settings that the promise depends on, which `options` can't change.
fn client_config(kafka: &Kafka, own: &[(&str, &str)]) -> ClientConfig {
    let mut config = ClientConfig::new();
    let brokers: Vec<String> = kafka.brokers.0.iter().map(ToString::to_string).collect();
    config
        .set("bootstrap.servers", brokers.join(","))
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
        config.set("sasl.mechanism", mechanism);
        config.set("sasl.username", &sasl.user).set("sasl.password", sasl.password.reveal());
    }
    if let Some(tls) = &kafka.tls {
        for (name, path) in [("ca", &tls.ca), ("certificate", &tls.cert), ("key", &tls.key)] {
            if let Some(path) = path {
                config.set(format!("ssl.{name}.location"), path.display().to_string());
            }
        }
    }
    config.extend(kafka.options.clone());
    config.extend(own.iter().map(|(name, value)| ((*name).to_owned(), (*value).to_owned())));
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
