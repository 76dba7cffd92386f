//! A topic on librdkafka's mock cluster, or on the real broker that `CACHEWAY_KAFKA` names.

use std::future::Future;
use std::task::{Context, Poll, Waker};

use cacheway_tests::{PATIENCE, wait_for};
use rdkafka::ClientConfig;
use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, TopicReplication};
use rdkafka::mocking::MockCluster;
use rdkafka::producer::{BaseProducer, BaseRecord, DefaultProducerContext, Producer};
use rdkafka::types::RDKafkaApiKey::{self, ApiVersion, Fetch, Heartbeat, ListOffsets, Produce};
use rdkafka::types::RDKafkaRespErr::RD_KAFKA_RESP_ERR__TRANSPORT as HANG_UP;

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
        let mock = MockCluster::new(1).unwrap();
        let topic = Topic::at(mock.bootstrap_servers(), Some(mock));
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
}
