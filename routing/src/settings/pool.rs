//! Groups of servers: who they are, how keys are placed on them, and when they count as down.

use std::borrow::Cow;
use std::fmt;
use std::time::Duration;

use cacheway_protocol::{Protocol, ReplyLimits};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize};

use super::forms::text_or_map;
use super::{Address, Discovery, Handoff, Secret, ServerTls};
use crate::placement::{Algorithm, KeyHash, KeyRule, Member, Placement, PlacementError};
use crate::yaml::{Size, Span};

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Pool {
    pub protocol: PoolProtocol,
    /// For `redis_cluster`, seed nodes. For `redis_sentinel`, the sentinels.
    #[serde(default)]
    pub servers: Vec<Server>,
    /// Instead of `servers`: take them from DNS.
    pub discover: Option<Discovery>,
    /// `discover.weighted`, for which a `Discovery` has no room. `config/discovery.rs` reads and shows it.
    #[serde(skip)]
    pub(crate) is_weighted: bool,
    /// Instead of `servers`: keep up to this many bytes of keys inside the proxy.
    pub memory: Option<Size>,
    /// For a memory pool: keep its content across a clean stop, in a file in `state_dir`.
    #[serde(default)]
    pub snapshot: bool,
    /// For `redis_sentinel`, the names of the masters, which are the shards.
    #[serde(default)]
    pub masters: Vec<String>,
    #[serde(default)]
    pub(crate) placement: Algorithm,
    /// For `ketama` and `modula`. `fnv1a_64` if left out.
    pub(crate) hash: Option<KeyHash>,
    /// Two characters around the part of a key that is hashed, or `none`. `{}` in Redis pools.
    pub hash_tag: Option<String>,
    /// Only what comes before this text in a key is hashed.
    pub hash_stop: Option<String>,
    /// Appended to what is hashed.
    #[serde(default)]
    pub salt: String,
    /// How long a server has to answer.
    #[serde(default = "Span::milliseconds::<1000>")]
    pub timeout: Span,
    #[serde(default = "Span::milliseconds::<1000>")]
    pub connect_timeout: Span,
    /// How long a connection is idle before TCP checks that the server is still there.
    #[serde(default = "Span::milliseconds::<30000>")]
    pub keepalive: Span,
    /// What a client sees when a read fails.
    #[serde(default)]
    pub read_errors: ReadErrors,
    #[serde(default)]
    pub health: Health,
    /// Keep and replay the invalidations that a server missed.
    #[serde(default = "yes")]
    pub journal: bool,
    /// Let the proxy flush a server whose backlog overflowed, instead of waiting for an operator.
    #[serde(default)]
    pub flush_on_overflow: bool,
    /// What is done about the keys that a change of servers or routes moves.
    #[serde(default)]
    pub(crate) handoff: Handoff,
    /// What is done about a server that has restarted with older data.
    #[serde(default)]
    pub when_restored: WhenRestored,
    /// How long a write that timed out is feared to land late.
    #[serde(default = "Span::milliseconds::<5000>")]
    pub late_write_window: Span,
    /// The same for a write whose connection broke. Half of `timeout`, up to 500ms, if left out.
    pub(crate) lost_write_window: Option<Span>,
    /// Send a down server's keys to the living ones. Old values can then come back.
    #[serde(default)]
    pub rehash: bool,
    /// Follow each write of requests with a fence, which proves whose the replies are.
    #[serde(default = "yes")]
    pub fences: bool,
    /// Speak TLS to the servers. `{}` verifies them against the system's authorities.
    pub tls: Option<ServerTls>,
    /// The user to log in as. memcached needs one with its password.
    pub user: Option<String>,
    pub password: Option<Secret>,
    /// The password of the sentinels themselves.
    pub sentinel_password: Option<Secret>,
    /// The only Redis database that this pool uses. Clients see it as database 0.
    pub database: Option<u16>,
    /// For `redis_cluster`: send reads to replicas, which can lag behind writes.
    #[serde(default)]
    pub replica_reads: bool,
    #[serde(default)]
    pub limits: PoolLimits,
}

fn yes() -> bool {
    true
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum PoolProtocol {
    Memcached,
    Redis,
    RedisCluster,
    RedisSentinel,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum ReadErrors {
    #[default]
    Error,
    Miss,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum WhenRestored {
    #[default]
    Warn,
    Flush,
    Wait,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Health {
    /// A server is down after this many failures in a row.
    pub failures: u32,
    /// It is also down when this share of its requests fails within `window`.
    pub error_rate: f64,
    pub window: Span,
    /// With fewer requests than this in `window`, `error_rate` doesn't apply.
    pub min_requests: u64,
    /// How often a down server is probed.
    pub probe_every: Span,
    /// How long a server that answers again stays out, so that other proxies can replay too.
    pub readmit_after: Span,
    /// A server that answers more slowly than this loses its reads to a much faster replica.
    pub slow_after: Span,
}

impl Default for Health {
    fn default() -> Health {
        Health {
            failures: 3,
            error_rate: 0.5,
            window: Span::milliseconds::<10000>(),
            min_requests: 20,
            probe_every: Span::milliseconds::<500>(),
            readmit_after: Span::milliseconds::<0>(),
            slow_after: Span::milliseconds::<10>(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct PoolLimits {
    /// One reply from a server.
    pub reply: Size,
    /// Levels of arrays in a reply.
    pub nesting: usize,
    /// Connections for `WATCH` and blocking commands, for each server and worker.
    pub private_connections: usize,
}

impl Default for PoolLimits {
    fn default() -> PoolLimits {
        PoolLimits { reply: Size(512 << 20), nesting: 64, private_connections: 256 }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Server(pub ServerFields);

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ServerFields {
    pub address: Address,
    /// Keys are placed by this instead of the address, so the server can move and keep them.
    pub name: Option<String>,
    #[serde(default = "one")]
    pub weight: f64,
    /// Send it nothing, as if it were down. It keeps its keys, and is owed their deletes.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub drained: bool,
}

fn one() -> f64 {
    1.0
}

impl Server {
    pub(crate) fn at(address: Address) -> Server {
        Server(ServerFields { address, name: None, weight: one(), drained: false })
    }
}

impl<'de> Deserialize<'de> for Server {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Server, D::Error> {
        let from_text = |text: &str| text.trim().parse().map(Server::at);
        text_or_map(deserializer, "an address, or a map with an `address`", from_text, Server)
    }
}

impl JsonSchema for Server {
    fn schema_name() -> Cow<'static, str> {
        "Server".into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        json_schema!({"anyOf": [generator.subschema_for::<Address>(), generator.subschema_for::<ServerFields>()]})
    }
}

impl Pool {
    pub fn protocol(&self) -> Protocol {
        if self.protocol == PoolProtocol::Memcached { Protocol::Memcached } else { Protocol::Redis }
    }

    pub fn reply_limits(&self) -> ReplyLimits {
        ReplyLimits { size: self.limits.reply.0, nesting: self.limits.nesting }
    }

    /// By default the window ends before a newer write, which waits for it, runs out of time.
    pub fn lost_write_window(&self) -> Duration {
        let default = (self.timeout.0 / 2).min(Duration::from_millis(500));
        self.lost_write_window.map_or(default, |window| window.0)
    }

    pub fn addresses(&self) -> impl Iterator<Item = &Address> {
        self.servers.iter().map(|server| &server.0.address)
    }

    /// The servers that have `drained: true`.
    pub fn drained(&self) -> impl Iterator<Item = &Address> {
        self.servers.iter().filter(|server| server.0.drained).map(|server| &server.0.address)
    }

    pub fn address_named(&self, name: &str) -> Option<&Address> {
        let server = self.servers.iter().find(|server| server.0.name.as_deref() == Some(name))?;
        Some(&server.0.address)
    }

    /// What keys are placed on. A cluster places keys itself, so it counts as one shard.
    pub(crate) fn shards(&self, pool_name: &str) -> Vec<Location> {
        match self.protocol {
            PoolProtocol::RedisCluster => vec![Location::Cluster(pool_name.to_owned())],
            PoolProtocol::RedisSentinel => {
                let master = |name| Location::Master { pool: pool_name.to_owned(), name };
                self.masters.iter().cloned().map(master).collect()
            }
            _ if self.memory.is_some() => {
                vec![Location::Server(Address::Memory(pool_name.to_owned()))]
            }
            _ => self.addresses().cloned().map(Location::Server).collect(),
        }
    }

    /// Whether the promise holds for the pool, so that a hand-off has something to keep.
    pub(crate) fn hands_off(&self) -> bool {
        self.journal && !self.rehash
    }

    /// Whether writes clear its former owners at all. If not, its keys move at once.
    pub(crate) fn clears_former_owners(&self) -> bool {
        self.hands_off() && !self.handoff.lasts.0.is_zero()
    }

    /// One for each of [`Self::shards`].
    pub(crate) fn members(&self) -> Vec<Member> {
        let named = |name: &str| Member {
            address: name.to_owned(),
            name: Some(name.to_owned()),
            weight: 1.0,
        };
        let listed = |Server(server): &Server| Member {
            address: server.address.to_string(),
            name: server.name.clone(),
            weight: server.weight,
        };
        match self.protocol {
            PoolProtocol::RedisCluster => vec![named("cluster")],
            PoolProtocol::RedisSentinel => self.masters.iter().map(|name| named(name)).collect(),
            _ if self.memory.is_some() => vec![named("memory")],
            _ => self.servers.iter().map(listed).collect(),
        }
    }

    /// Gives each key an index into [`Self::shards`].
    pub(crate) fn place(&self) -> Result<Placement, PlacementError> {
        let tag = match &self.hash_tag {
            Some(tag) => tag.as_bytes().try_into().ok(),
            None => (self.protocol() == Protocol::Redis).then_some(*b"{}"),
        };
        let rule = KeyRule {
            tag,
            stop: self.hash_stop.clone().map(String::into_bytes),
            salt: self.salt.clone().into_bytes(),
        };
        Placement::new(self.placement, self.hash.unwrap_or_default(), rule, &self.members())
    }
}

/// What holds a shard's keys. Its text names the shard's backlog in the journal, so it must not
/// change between releases.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Location {
    Server(Address),
    /// The whole Redis Cluster of the named pool.
    Cluster(String),
    /// Whichever server the pool's sentinels give this name.
    Master {
        pool: String,
        name: String,
    },
}

impl fmt::Display for Location {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Location::Server(address) => address.fmt(formatter),
            Location::Cluster(pool) => write!(formatter, "cluster/{pool}"),
            Location::Master { pool, name } => write!(formatter, "sentinel/{pool}/{name}"),
        }
    }
}
