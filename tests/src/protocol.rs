//! The two protocols, and the bytes of the requests and replies that they have in common.

use std::fmt;

use crate::resp;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Protocol {
    Memcached,
    Redis,
}

impl Protocol {
    /// Chooses between the Memcached and the Redis form of something.
    pub fn pick<T>(self, memcached: T, redis: T) -> T {
        match self {
            Self::Memcached => memcached,
            Self::Redis => redis,
        }
    }

    /// A `get`; for Redis, `GET` of one key or `MGET` of several.
    pub fn get(self, keys: &[impl AsRef<str>]) -> Vec<u8> {
        let name = self.pick("get", if keys.len() == 1 { "GET" } else { "MGET" });
        let words: Vec<&str> = [name].into_iter().chain(keys.iter().map(AsRef::as_ref)).collect();
        self.command(&words)
    }

    /// The reply to [`Self::get`] when every key is found.
    pub fn found(self, items: &[(impl AsRef<str>, impl AsRef<str>)]) -> Vec<u8> {
        let mut reply = String::new();
        if self == Self::Redis && items.len() > 1 {
            reply += &format!("*{}\r\n", items.len());
        }
        for (key, value) in items {
            let key = key.as_ref();
            let value = value.as_ref();
            reply += &match self {
                Self::Memcached => format!("VALUE {key} 0 {}\r\n{value}\r\n", value.len()),
                Self::Redis => format!("${}\r\n{value}\r\n", value.len()),
            };
        }
        (reply + self.pick("END\r\n", "")).into_bytes()
    }

    pub fn set(self, key: &str, value: &str) -> Vec<u8> {
        match self {
            Self::Memcached => format!("set {key} 0 0 {}\r\n{value}\r\n", value.len()).into_bytes(),
            Self::Redis => resp(&["SET", key, value]),
        }
    }

    /// The reply to a [`Self::set`] that worked.
    pub fn stored(self) -> &'static str {
        self.pick("STORED\r\n", "+OK\r\n")
    }

    pub fn delete(self, key: &str) -> Vec<u8> {
        self.command(&[self.pick("delete", "DEL"), key])
    }

    /// Adds one to a counter: the simplest request that is not safe to repeat.
    pub fn increment(self, key: &str) -> Vec<u8> {
        self.command(&[self.pick("incr", "INCRBY"), key, "1"])
    }

    /// Any request that consists of words alone.
    pub fn command(self, words: &[&str]) -> Vec<u8> {
        match self {
            Self::Memcached => format!("{}\r\n", words.join(" ")).into_bytes(),
            Self::Redis => resp(words),
        }
    }
}

/// The protocol's name in a config file.
impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.pick("memcached", "redis"))
    }
}
