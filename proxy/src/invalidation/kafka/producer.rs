//! Writing a delete stream's keys to a topic.

use cacheway_protocol::Protocol;
use cacheway_routing::config::Kafka;
use rdkafka::producer::{FutureProducer, FutureRecord};

use super::{Logged, describe, producer_config};
use crate::invalidation::messages;
use crate::journal::{StoredKey, key_of};
use crate::state::JobResults;

#[derive(Default)]
pub struct Producer(Option<(Kafka, FutureProducer<Logged>)>);

impl Producer {
    pub async fn send(&mut self, kafka: &Kafka, region: &str, keys: &[StoredKey]) -> JobResults {
        let producer = match self.0.take_if(|(settings, _)| settings == kafka) {
            Some((_, producer)) => producer,
            None => match producer_config(kafka).create_with_context(Logged) {
                Ok(producer) => producer,
                Err(error) => return vec![Err(describe(error)); keys.len()],
            },
        };
        let (_, producer) = self.0.insert((kafka.clone(), producer));
        let send = |stored: &StoredKey| {
            // The protocol makes no difference to a key's name.
            let key = key_of(Protocol::Redis, stored);
            let message = messages::write(region, key.database(), key.name());
            producer
                .send_result(FutureRecord::to(&kafka.topic).key(key.name()).payload(&message))
                .map_err(|(error, _)| error.to_string())
        };
        let deliveries: Vec<_> = keys.iter().map(send).collect();
        let mut results = Vec::new();
        for delivery in deliveries {
            let delivered = async {
                let report = delivery?.await.map_err(|error| error.to_string())?;
                report.map(drop).map_err(|(error, _)| error.to_string())
            };
            results.push(delivered.await);
        }
        results
    }
}
