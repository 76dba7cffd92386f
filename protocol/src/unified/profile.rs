//! What a server is and can do, as its answers to a new connection's first questions show.

use std::fmt;

use super::fence::{Fence, Kind};
use crate::codec::Adapted;
use crate::command::Protocol;
use crate::memcached::older::{self, Level};
use crate::request::{Reply, Request, Status};
use crate::resp::Value;

/// The most characters of a server's own name or version that are kept.
const MAX_TEXT: usize = 40;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Profile {
    product: String,
    version: Option<String>,
    commands: Commands,
    fence: Option<Kind>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Commands {
    Memcached(Level),
    Redis { has_resp3: bool },
    RedisThroughTwemproxy,
}

impl Profile {
    /// A memory pool, which has every command and keeps its replies in order.
    pub fn memory(protocol: Protocol) -> Profile {
        let commands = match protocol {
            Protocol::Memcached => Commands::Memcached(Level::Current),
            Protocol::Redis => Commands::Redis { has_resp3: true },
        };
        Profile { product: "memory".into(), version: None, commands, fence: None }
    }

    /// From the lines, without their ends, that answered `version` and `mn`.
    pub fn of_memcached(version: &[u8], no_op: &[u8]) -> Profile {
        let text = version.strip_prefix(b"VERSION ").map(printable);
        let (product, version) = text.as_deref().map_or(("unknown", None), name_and_version);
        let number = version.and_then(numbers).filter(|_| product == "memcached");
        let (level, fence) = match (no_op, &text) {
            (b"MN", Some(_)) => {
                (number.map_or(Level::Current, Level::of_version), Some(Kind::NoOp(0)))
            }
            (b"MN", None) => (Level::Current, None),
            (_, Some(_)) => (Level::Classic, Some(Kind::Version)),
            (_, None) => (Level::Classic, None),
        };
        Profile {
            product: product.into(),
            version: version.map(String::from),
            commands: Commands::Memcached(level),
            fence,
        }
    }

    /// From the replies to `HELLO` and to an `ECHO`, and to `PING` if that was refused. A user may
    /// be denied either. `seed` must be hard for a client to guess.
    pub fn of_redis(hello: &Reply, echo: &Reply, ping: Option<&Reply>, seed: u32) -> Profile {
        let fields = Value::of(hello).unwrap_or(Value::Nil);
        let field = |name| fields.field(name)?.text().map(printable);
        let fence = if echo.frame.starts_with(b"$") {
            Some(Kind::Echo(seed))
        } else {
            ping.is_some_and(|ping| ping.frame.starts_with(b"+PONG\r")).then_some(Kind::Ping)
        };
        Profile {
            product: field("server").unwrap_or_else(|| "unknown".into()),
            version: field("version"),
            commands: Commands::Redis { has_resp3: hello.status != Status::Refused },
            fence,
        }
    }

    /// A server that answers reads, and closes the connection on a command that it doesn't know.
    pub fn twemproxy(protocol: Protocol) -> Profile {
        let (commands, fence) = match protocol {
            // It forwards `version`, if it knows that at all.
            Protocol::Memcached => (Commands::Memcached(Level::Basic), None),
            Protocol::Redis => (Commands::RedisThroughTwemproxy, Some(Kind::Ping)),
        };
        Profile { product: "twemproxy".into(), version: None, commands, fence }
    }

    pub fn product(&self) -> &str {
        &self.product
    }

    pub fn version(&self) -> Option<&str> {
        self.version.as_deref()
    }

    /// Whether it closes the connection on a command that it doesn't know.
    pub fn hangs_up(&self) -> bool {
        matches!(self.product(), "twemproxy" | "mcrouter")
    }

    /// Whether a write may yet land after an [upstream failure](crate::Failure::is_upstream).
    /// Cacheway, which also answers as Redis, holds such keys itself.
    pub fn may_write_late(&self) -> bool {
        !matches!(self.product(), "cacheway" | "redis" | "valkey" | "memory")
    }

    /// Whether it is a memcached before 1.5 or a Redis before 6.2.
    pub fn is_too_old(&self) -> bool {
        let oldest = match self.product() {
            "memcached" => [1, 5, 0],
            "redis" => [6, 2, 0],
            _ => return false,
        };
        self.version().and_then(numbers).is_some_and(|version| version < oldest)
    }

    /// Each ability that some servers of its protocol lack, and whether it has that.
    pub fn abilities(&self) -> Vec<(&'static str, bool)> {
        let mut abilities = vec![("fences", self.fence.is_some() || self.product == "memory")];
        match self.commands {
            Commands::Memcached(level) => abilities.extend([
                ("meta_commands", level >= Level::FirstMeta),
                ("binary_keys", level >= Level::BinaryKeys),
            ]),
            commands => {
                abilities.push(("resp3", commands == Commands::Redis { has_resp3: true }));
            }
        }
        abilities
    }

    /// A connection's first fence, if the server answers any.
    pub fn fence(&self) -> Option<Fence> {
        self.fence.map(Fence)
    }

    /// Whether [`Self::adapt`] leaves every request as it is.
    pub fn is_current(&self) -> bool {
        matches!(self.commands, Commands::Memcached(Level::Current) | Commands::Redis { .. })
    }

    /// What is to be sent for `request`.
    pub fn adapt(&self, request: &Request) -> Adapted {
        match self.commands {
            Commands::Memcached(level) => older::adapt(level, request),
            Commands::Redis { .. } => Adapted::Same,
            Commands::RedisThroughTwemproxy => {
                let arguments = if request.is_part() { 0 } else { request.args().len() };
                let passes = !request.is_keyless() && request.command.passes_twemproxy(arguments);
                if passes { Adapted::Same } else { Adapted::Lacking }
            }
        }
    }

    /// The reply to `request`, from that to what it was [respelled](Adapted::Respelled) as.
    pub fn restore(&self, request: &Request, reply: Reply) -> Reply {
        match self.commands {
            Commands::Memcached(level) => older::restore(level, request, reply),
            _ => reply,
        }
    }
}

impl fmt::Display for Profile {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match &self.version {
            Some(version) => write!(formatter, "{} {version}", self.product),
            None => formatter.write_str(&self.product),
        }
    }
}

fn printable(text: &[u8]) -> String {
    let shown = |&byte: &u8| if matches!(byte, b' '..=b'~') { char::from(byte) } else { '?' };
    text.iter().take(MAX_TEXT).map(shown).collect()
}

/// Reads what follows `VERSION`. Distributions add to memcached's number, as in `1.5.6 Ubuntu`.
fn name_and_version(text: &str) -> (&'static str, Option<&str>) {
    if let Some((_, version)) = text.split_once("-cacheway-") {
        return ("cacheway", Some(version));
    }
    if text.contains("mcrouter") {
        return ("mcrouter", text.split(' ').find(|word| numbers(word).is_some()));
    }
    match text.split_once(' ').unwrap_or((text, "")) {
        (number, "" | "Ubuntu" | "(Ubuntu)") if numbers(number).is_some() => {
            ("memcached", Some(number))
        }
        _ => ("unknown", Some(text)),
    }
}

/// The three numbers that a version starts with.
fn numbers(version: &str) -> Option<[u32; 3]> {
    let mut parts = version.split(|letter: char| !letter.is_ascii_digit());
    let mut next = || parts.next()?.parse().ok();
    Some([next()?, next()?, next()?])
}
