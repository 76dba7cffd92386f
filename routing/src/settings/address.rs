//! Where something listens: `host:port`, `[v6]:port` or `unix:/path`.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};
use std::path::PathBuf;
use std::str::FromStr;

/// The shortest limit among the platforms' `sun_path`.
const MAX_SOCKET_PATH: usize = 103;
const MAX_HOST: usize = 253;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Address {
    /// `host` is a name or an IP address, as written but without brackets.
    Tcp {
        host: String,
        port: u16,
    },
    Unix(PathBuf),
    /// The named memory pool's server, inside this process. No text is read as this.
    Memory(String),
}

impl Address {
    pub fn ip(&self) -> Option<IpAddr> {
        match self {
            Address::Tcp { host, .. } if host.eq_ignore_ascii_case("localhost") => {
                Some([127, 0, 0, 1].into())
            }
            Address::Tcp { host, .. } => host.parse().ok(),
            Address::Unix(_) | Address::Memory(_) => None,
        }
    }

    /// Whether only this machine can reach it.
    pub fn is_local(&self) -> bool {
        matches!(self, Address::Unix(_)) || self.ip().is_some_and(|ip| ip.is_loopback())
    }

    /// Whether both can't be listened on at once.
    pub fn overlaps(&self, other: &Address) -> bool {
        match (self, other, self.ip().zip(other.ip())) {
            (Address::Tcp { port, .. }, Address::Tcp { port: other_port, .. }, Some((a, b))) => {
                let covers =
                    a.is_ipv4() == b.is_ipv4() && (a.is_unspecified() || b.is_unspecified());
                port == other_port && (a == b || covers)
            }
            _ => self == other,
        }
    }
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Address, String> {
        if let Some(path) = text.strip_prefix("unix:") {
            return match path.len() {
                1..=MAX_SOCKET_PATH if !path.contains('\0') => Ok(Address::Unix(path.into())),
                _ => Err(format!("a Unix socket's path takes 1 to {MAX_SOCKET_PATH} bytes")),
            };
        }
        // The text isn't repeated in these messages, since a URL may hold a password.
        if text.starts_with('/') {
            return Err("write a Unix socket as `unix:/path`".into());
        }
        if text.contains("://") {
            return Err("write an address as `host:port`, not as a URL".into());
        }
        let Some((host, port)) = text.rsplit_once(':').filter(|(_, port)| !port.ends_with(']'))
        else {
            return Err("an address needs a host and a port, as in `127.0.0.1:11211`".into());
        };
        let Ok(port @ 1..) = port.parse::<u16>() else {
            return Err("the port must be a number from 1 to 65535".into());
        };
        let is_name_byte = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
        let host = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
            Some(ip) if ip.parse::<Ipv6Addr>().is_ok() => ip,
            None if (1..=MAX_HOST).contains(&host.len()) && host.bytes().all(is_name_byte) => host,
            _ if host.contains(':') => {
                return Err("expected `host:port`; an IPv6 address goes in brackets and quotes, as in `\"[::1]:11211\"`, and a weight in `{address, weight}`".into());
            }
            _ => {
                let why =
                    "expected a host name or an IP address before the port, such as `127.0.0.1`";
                return Err(why.into());
            }
        };
        Ok(Address::Tcp { host: host.to_owned(), port })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Address::Tcp { host, port } if host.contains(':') => {
                write!(formatter, "[{host}]:{port}")
            }
            Address::Tcp { host, port } => write!(formatter, "{host}:{port}"),
            Address::Unix(path) => write!(formatter, "unix:{}", path.display()),
            Address::Memory(pool) => write!(formatter, "memory/{pool}"),
        }
    }
}

super::forms::written_as_text!(Address, {"type": "string", "description": "`host:port`, `[v6]:port` or `unix:/path`"});
