//! Where clients connect, and what they may send.

use cacheway_protocol::{Protocol, RequestLimits};
use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::settings::{Address, ListenerTls, User};
use crate::tree::RouteSpec;
use crate::yaml::{Size, Span};

/// memcached's own limit.
pub(super) const MEMCACHED_KEY: Size = Size(250);
const REDIS_KEY: Size = Size(64 << 10);

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Listener {
    pub protocol: ListenerProtocol,
    pub address: Address,
    /// Where this listener's requests go.
    pub(crate) route: RouteSpec,
    /// Lets `flush_all` and `FLUSHALL` reach every server.
    #[serde(default)]
    pub allow_flush: bool,
    pub tls: Option<ListenerTls>,
    /// If there are any, clients must log in as one.
    #[serde(default)]
    pub users: IndexMap<String, User>,
    #[serde(default)]
    pub limits: ListenerLimits,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum ListenerProtocol {
    Memcached,
    Redis,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct ListenerLimits {
    /// Connections at one time.
    pub clients: usize,
    /// 250B for Memcached and 64KiB for Redis if left out.
    pub key: Option<Size>,
    pub value: Size,
    /// A Memcached command line or an inline Redis command.
    pub line: Size,
    /// Arguments of a Redis command, or keys of a Memcached `get`.
    pub arguments: usize,
    /// Requests held for a client that isn't reading its replies; also one command or transaction.
    pub unread_requests: Size,
    /// Replies and messages held for a client that isn't reading them.
    pub unread_replies: Size,
    /// How long a client has for TLS and for logging in.
    pub handshake: Span,
    /// A client that does nothing for this long is closed. Never if left out.
    pub idle: Option<Span>,
}

impl Default for ListenerLimits {
    fn default() -> ListenerLimits {
        ListenerLimits {
            clients: 50_000,
            key: None,
            value: Size(32 << 20),
            line: Size(1 << 20),
            arguments: 1 << 20,
            unread_requests: Size(128 << 20),
            unread_replies: Size(128 << 20),
            handshake: Span::milliseconds::<10_000>(),
            idle: None,
        }
    }
}

impl Listener {
    pub fn protocol(&self) -> Protocol {
        match self.protocol {
            ListenerProtocol::Memcached => Protocol::Memcached,
            ListenerProtocol::Redis => Protocol::Redis,
        }
    }

    pub fn request_limits(&self) -> RequestLimits {
        let default_key =
            if self.protocol() == Protocol::Redis { REDIS_KEY } else { MEMCACHED_KEY };
        RequestLimits {
            key: self.limits.key.unwrap_or(default_key).0,
            value: self.limits.value.0,
            line: self.limits.line.0,
            arguments: self.limits.arguments,
            request: self.limits.unread_requests.0,
        }
        .for_protocol(self.protocol())
    }
}
