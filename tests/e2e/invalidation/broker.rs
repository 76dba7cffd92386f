//! A topic on librdkafka's mock cluster, or on the real broker that `CACHEWAY_KAFKA` names.

use std::future::Future;
use std::task::{Context, Poll, Waker};

use cacheway_tests::{PATIENCE, wait_for};
use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, TopicReplication};
use rdkafka::consumer::{BaseConsumer, CommitMode, Consumer};
use rdkafka::mocking::MockCluster;
use rdkafka::producer::{BaseProducer, BaseRecord, DefaultProducerContext, Producer};
use rdkafka::types::RDKafkaApiKey::{self, ApiVersion, Fetch, Heartbeat, ListOffsets, Produce};
use rdkafka::types::RDKafkaRespErr::RD_KAFKA_RESP_ERR__TRANSPORT as HANG_UP;
use rdkafka::{ClientConfig, Offset, TopicPartitionList};

const PARTITIONS: i32 = 3;

/// What a new connection starts with, and what keeps an open one busy.
const CUT_REQUESTS: [RDKafkaApiKey; 5] = [ApiVersion, Produce, Fetch, ListOffsets, Heartbeat];

pub struct Topic {
    pub name: String,
    pub brokers: String,
    producer: BaseProducer,
    mock: Option<MockCluster<'static, DefaultProducerContext>>,
}

impl Topic {
    pub fn create() -> Topic {
        let Ok(brokers) = std::env::var("CACHEWAY_KAFKA") else { return Topic::mocked() };
        let topic = Topic::at(brokers, None);
        let admin: AdminClient<_> =
            ClientConfig::new().set("bootstrap.servers", &topic.brokers).create().unwrap();
        let wanted = [NewTopic::new(&topic.name, PARTITIONS, TopicReplication::Fixed(1))];
        let mut creation = Box::pin(admin.create_topics(&wanted, &AdminOptions::new()));
        let poll = || match creation.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(results) => Some(results),
            Poll::Pending => None,
        };
        assert!(wait_for("the topic is made", poll).unwrap()[0].is_ok());
        drop(creation);
        topic
    }

    /// For outages, which only the mock can be told to have.
    pub fn mocked() -> Topic {
        Topic::mocked_as(&format!("changes-{}", fastrand::u32(..)))
    }

    /// On a cluster of its own, which has no group's offsets.
    pub fn mocked_as(name: &str) -> Topic {
        let mock = MockCluster::new(1).unwrap();
        let topic = Topic { name: name.into(), ..Topic::at(mock.bootstrap_servers(), Some(mock)) };
        if let Some(mock) = &topic.mock {
            mock.create_topic(&topic.name, PARTITIONS, 1).unwrap();
        }
        topic
    }

    fn at(brokers: String, mock: Option<MockCluster<'static, DefaultProducerContext>>) -> Topic {
        let producer = ClientConfig::new().set("bootstrap.servers", &brokers).create().unwrap();
        Topic { name: format!("changes-{}", fastrand::u32(..)), brokers, producer, mock }
    }

    /// Makes the mock hang up on every client, until [`Self::heal`]. Its own `broker_down` binds
    /// the port anew, and aborts every test if a child that is being forked holds the old socket.
    pub fn cut(&self) {
        let mock = self.mock.as_ref().unwrap();
        for kind in CUT_REQUESTS {
            mock.request_errors(kind, &[HANG_UP; 10_000]);
        }
    }

    pub fn heal(&self) {
        let mock = self.mock.as_ref().unwrap();
        for kind in CUT_REQUESTS {
            mock.clear_request_errors(kind);
        }
    }

    /// As a config names it. A restarted proxy rejoins its group quickly with these options.
    pub fn yaml(&self) -> String {
        // The mock takes 3 s to form a group, and Kafka refuses less than 6 s.
        let timeout = if self.mock.is_some() { 4000 } else { 6000 };
        format!(
            "{{brokers: '{}', topic: {}, options: {{session.timeout.ms: {timeout}, heartbeat.interval.ms: 300}}}}",
            self.brokers, self.name
        )
    }

    pub fn publish(&self, messages: &[impl AsRef<[u8]>]) {
        for message in messages.iter().map(AsRef::as_ref) {
            self.producer.send(BaseRecord::to(&self.name).key(message).payload(message)).unwrap();
        }
        self.producer.flush(PATIENCE).unwrap();
    }

    /// As Debezium does: with the row's primary key, and with no value in a tombstone.
    pub fn publish_change(&self, key: &str, value: Option<&str>) {
        let record = BaseRecord { payload: value, ..BaseRecord::to(&self.name).key(key) };
        self.producer.send(record.partition(0)).unwrap();
        self.producer.flush(PATIENCE).unwrap();
    }

    pub fn publish_in_transaction(&self, message: &str) {
        let producer: BaseProducer =
            self.client().set("transactional.id", &self.name).create().unwrap();
        producer.init_transactions(PATIENCE).unwrap();
        producer.begin_transaction().unwrap();
        producer.send(BaseRecord::to(&self.name).key(message).payload(message)).unwrap();
        producer.commit_transaction(PATIENCE).unwrap();
    }

    /// Makes the mock drop what the first partition holds, since it keeps only 5MiB of each.
    pub fn outrun_retention(&self) {
        for _ in 0..8 {
            self.publish_change("filler", Some(&"x".repeat(900_000)));
        }
    }

    /// Commits an offset in the first partition for `group`, which must have had no member.
    pub fn commit(&self, group: &str, offset: i64) {
        let consumer: BaseConsumer = self.client().set("group.id", group).create().unwrap();
        let mut offsets = TopicPartitionList::new();
        offsets.add_partition_offset(&self.name, 0, Offset::Offset(offset)).unwrap();
        consumer.commit(&offsets, CommitMode::Sync).unwrap();
    }

    fn client(&self) -> ClientConfig {
        ClientConfig::new().set("bootstrap.servers", &self.brokers).clone()
    }
}
