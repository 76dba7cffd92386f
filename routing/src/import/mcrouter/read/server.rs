//! How a server is reached: `host:port[:protocol[:security[:compression]]]`, or `unix:path[:...]`.

use super::super::json::Json;
use super::pools::Lineage;
use crate::import::{Fallible, refuse};
use crate::settings::Address;
use crate::yaml::quoted;

const FORMS: &str = "write `host:port`, `[v6]:port` or `unix:/path`, then any `:ascii:plain`";

/// What a pool says for all its servers.
pub(super) struct Transport<'a> {
    protocol: &'a str,
    security: &'a str,
    port: Option<u32>,
}

impl<'a> Transport<'a> {
    pub fn of(pool: &Lineage<'a>) -> Fallible<Transport<'a>> {
        let uses_ssl = pool.optional("use_ssl", Json::switch)? == Some(true);
        let security = pool.optional("security_mech", Json::text)?;
        Ok(Transport {
            protocol: pool.optional("protocol", Json::text)?.unwrap_or("ascii"),
            security: security.unwrap_or(if uses_ssl { "ssl" } else { "plain" }),
            port: pool.optional("port_override", |port| port.whole(1..=u16::MAX.into()))?,
        })
    }

    /// The server's address, and whether it takes TLS.
    pub fn server(&self, json: &Json) -> Fallible<(Address, bool)> {
        let text = json.text()?;
        let is_unix = text.starts_with("unix:");
        let searched_from = if is_unix { "unix:".len() } else { text.find(']').unwrap_or(0) };
        let colon = text[searched_from..].find(':').map(|colon| searched_from + colon);
        let (host, rest) = text.split_at(colon.unwrap_or(text.len()));
        let mut fields = rest.split(':').skip(1);
        let mut address = host.to_owned();
        if !is_unix {
            let written = fields.next().unwrap_or_default().to_owned();
            address = format!("{host}:{}", self.port.map_or(written, |port| port.to_string()));
        }
        let address = address.parse().or_else(|why: String| refuse(json.at, why, FORMS))?;
        let mut field = |usual| fields.next().filter(|field| !field.is_empty()).unwrap_or(usual);
        let protocol = field(self.protocol);
        let security = field(self.security);
        if !protocol.eq_ignore_ascii_case("ascii") {
            let message = format!("Cacheway doesn't speak the protocol {}", quoted(protocol));
            let hint =
                "Meta's own protocols can't be imported; memcached and mcrouter both take `ascii`";
            return refuse(json.at, message, hint);
        }
        // Only the private protocols compress.
        if !["compressed", "notcompressed"].contains(&field("notcompressed"))
            || !field("").is_empty()
        {
            return refuse(json.at, "this server has fields that mcrouter doesn't know", FORMS);
        }
        match security {
            "plain" => Ok((address, false)),
            "ssl" | "tls" => Ok((address, true)),
            _ => refuse(
                json.at,
                format!("the security mechanism {} can't be imported", quoted(security)),
                "use `plain`, or `ssl` for ordinary TLS",
            ),
        }
    }
}
