//! twemproxy's YAML. Each of its pools becomes a listener and a pool of the same name.

use indexmap::IndexMap;
use serde::{Deserialize, Deserializer};
use serde_json::{Value, json};

use super::draft::{Draft, Section, literal, milliseconds};
use super::{Fallible, Imported, refuse};
use crate::placement::KeyHash;
use crate::settings::Address;
use crate::yaml::{Document, Path, Position, Problem, decode};

/// Stands in for twemproxy's default, which is to wait forever.
const LONG_TIMEOUT_MS: u32 = 10_000;
const DEFAULT_RETRY_TIMEOUT_MS: u32 = 30_000;
const DEFAULT_FAILURE_LIMIT: u32 = 2;

/// twemproxy refuses unknown keys too.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Settings {
    listen: String,
    servers: Vec<String>,
    #[serde(default)]
    hash: KeyHash,
    hash_tag: Option<String>,
    #[serde(default)]
    distribution: Distribution,
    timeout: Option<u32>,
    #[serde(default)]
    redis: bool,
    #[serde(default, deserialize_with = "any_text")]
    redis_auth: Option<String>,
    #[serde(default)]
    redis_db: u16,
    #[serde(default)]
    client_connections: u32,
    #[serde(default)]
    auto_eject_hosts: bool,
    server_retry_timeout: Option<u32>,
    server_failure_limit: Option<u32>,
    backlog: Option<u32>,
    preconnect: Option<bool>,
    tcpkeepalive: Option<bool>,
    reuseport: Option<bool>,
    server_connections: Option<u32>,
}

/// To twemproxy, `null` is a password like any other.
fn any_text<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<String>, D::Error> {
    String::deserialize(deserializer).map(Some)
}

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Distribution {
    #[default]
    Ketama,
    Modula,
    Random,
}

/// Imports the bytes of a `nutcracker.yml`.
pub fn twemproxy(bytes: &[u8]) -> Result<Imported, Problem> {
    let document = Document::parse(literal(&decode(bytes)?).as_bytes(), &|_| None)?;
    let mut draft = Draft::default();
    for (name, settings) in &document.read::<IndexMap<String, Settings>>()? {
        let path = Path::root().key(name);
        Pool { settings, path, document: &document, draft: &mut draft }.import(name)?;
    }
    draft.finish("twemproxy")
}

struct Pool<'a> {
    settings: &'a Settings,
    path: Path,
    document: &'a Document,
    draft: &'a mut Draft,
}

impl Pool<'_> {
    /// Where `key` is set, or else where the pool starts.
    fn at(&self, key: &str) -> Position {
        self.document.key_position(&self.path.key(key))
    }

    fn warn(&mut self, key: &str, message: impl Into<String>, hint: &str) {
        self.draft.warnings.add(self.at(key), message, hint);
    }

    fn import(mut self, name: &str) -> Fallible<()> {
        let protocol = if self.settings.redis { "redis" } else { "memcached" };
        let mut pool = json!({"protocol": protocol, "servers": self.servers()?});
        self.placement(&mut pool)?;
        self.timing(&mut pool);
        self.login(&mut pool)?;
        let route =
            self.draft.add(Section::Pools, name, pool, self.document.key_position(&self.path));

        let mut listener = json!({"protocol": protocol, "address": self.listen()?, "route": route});
        if let Some(password) = &self.settings.redis_auth {
            // twemproxy asks its clients for the servers' password.
            listener["users"] = json!({"default": {"password": password}});
        }
        if self.settings.client_connections > 0 {
            listener["limits"] = json!({"clients": self.settings.client_connections});
            let message = "Cacheway enforces `client_connections`, which twemproxy doesn't";
            self.warn("client_connections", message, "check the listener's `limits.clients`");
        }
        self.draft.add(Section::Listeners, name, listener, self.at("listen"));
        self.report_tuning();
        Ok(())
    }

    fn listen(&mut self) -> Fallible<Address> {
        let mut text = self.settings.listen.as_str();
        if text.starts_with('/')
            && let Some((path, _mode)) = text.rsplit_once(' ')
        {
            let hint = "set them with the umask that Cacheway starts with, or on the folder";
            self.warn("listen", "the socket's permissions are not carried over", hint);
            text = path;
        }
        address(text).or_else(|why| refuse(self.at("listen"), why, "write `host:port` or `/path`"))
    }

    fn servers(&self) -> Fallible<Vec<Value>> {
        let hint = "write `host:port:weight` or `/path:weight`, and then any name";
        let convert = |(index, text): (usize, &String)| {
            let at = self.document.key_position(&self.path.key("servers").index(index));
            server(text).or_else(|why| refuse(at, why, hint))
        };
        self.settings.servers.iter().enumerate().map(convert).collect()
    }

    fn placement(&self, pool: &mut Value) -> Fallible<()> {
        pool["placement"] = match self.settings.distribution {
            Distribution::Ketama => "ketama".into(),
            Distribution::Modula => "modula".into(),
            Distribution::Random => {
                let hint = "import it as `ketama`; if the servers hold the same data, route to \
                    `{replicate: {pool: NAME, copies: all, read: spread}}`";
                return refuse(self.at("distribution"), "`random` gives a key no server", hint);
            }
        };
        pool["hash"] = json!(self.settings.hash);
        match &self.settings.hash_tag {
            Some(tag) if tag.len() != 2 => {
                let hint = "write it in quotes, as in `\"{}\"`";
                return refuse(self.at("hash_tag"), "a hash tag is two characters", hint);
            }
            Some(tag) => pool["hash_tag"] = tag.as_str().into(),
            // Our Redis pools would take `{}`.
            None if self.settings.redis => pool["hash_tag"] = "none".into(),
            None => {}
        }
        Ok(())
    }

    fn timing(&mut self, pool: &mut Value) {
        let settings = self.settings;
        let timeout = settings.timeout.filter(|&timeout| timeout > 0).unwrap_or_else(|| {
            let message = "twemproxy waits forever for these servers, and Cacheway will wait 10s";
            self.warn("timeout", message, "set the pool's `timeout` and `connect_timeout`");
            LONG_TIMEOUT_MS
        });
        pool["timeout"] = milliseconds(timeout);
        pool["connect_timeout"] = milliseconds(timeout);

        let failures = settings.server_failure_limit;
        let retry = settings.server_retry_timeout;
        if settings.auto_eject_hosts {
            pool["rehash"] = true.into();
            pool["health"] = json!({
                "failures": failures.unwrap_or(DEFAULT_FAILURE_LIMIT).max(1),
                "probe_every": milliseconds(retry.unwrap_or(DEFAULT_RETRY_TIMEOUT_MS).max(1)),
            });
            let message = "`auto_eject_hosts` becomes `rehash: true`: old values can come back \
                after an outage, and during one the two proxies may pick different stand-ins";
            self.warn("auto_eject_hosts", message, "remove `rehash`, and use a `gutter` route");
            return;
        }
        for (key, value) in [("server_failure_limit", failures), ("server_retry_timeout", retry)] {
            if value.is_some() {
                let message =
                    format!("`{key}` is left out: it does nothing without `auto_eject_hosts`");
                self.warn(key, message, "the pool's `health` says when a server counts as down");
            }
        }
    }

    fn login(&mut self, pool: &mut Value) -> Fallible<()> {
        let settings = self.settings;
        if let Some(password) = &settings.redis_auth {
            if !settings.redis {
                let message = "`redis_auth` is for Redis pools";
                return refuse(self.at("redis_auth"), message, "add `redis: true`, or remove it");
            }
            pool["password"] = password.as_str().into();
            let message = "the output holds this password, for the pool and for the listener";
            let hint = "replace both with `${VAR}` or `{file: PATH}`";
            self.warn("redis_auth", message, hint);
        }
        match settings.redis_db {
            0 => {}
            _ if settings.redis_auth.is_some() => {
                let message = "`redis_db` is left out: twemproxy 0.5.0 selects it before it logs \
                    in, which Redis refuses, so the keys are in database 0";
                let hint = "if `INFO keyspace` shows them elsewhere, set the pool's `database`";
                self.warn("redis_db", message, hint);
            }
            database if settings.redis => pool["database"] = database.into(),
            _ => self.warn("redis_db", "`redis_db` is left out", "it is for Redis pools"),
        }
        Ok(())
    }

    /// The settings for which Cacheway has one fixed way.
    fn report_tuning(&mut self) {
        let Settings { backlog, preconnect, tcpkeepalive, reuseport, .. } = *self.settings;
        let has_own_count = self.settings.server_connections.is_some_and(|count| count != 1);
        let keepalive = "TCP keepalive is always on; a pool's `keepalive` sets its time";
        let connections = "each of the `workers` has its own connection to each server";
        for (key, differs, instead) in [
            ("backlog", backlog.is_some(), "Cacheway asks for the kernel's limit, `somaxconn`"),
            ("preconnect", preconnect == Some(true), "Cacheway opens connections as it needs them"),
            ("tcpkeepalive", tcpkeepalive == Some(false), keepalive),
            ("reuseport", reuseport == Some(true), "one process uses every core: see `workers`"),
            ("server_connections", has_own_count, connections),
        ] {
            if differs {
                self.warn(key, format!("`{key}` is left out"), instead);
            }
        }
    }
}

/// `/path`, or `host:port` where an IPv6 host has no brackets.
fn address(text: &str) -> Result<Address, String> {
    match text.rsplit_once(':') {
        _ if text.starts_with('/') => format!("unix:{text}").parse(),
        Some((host, port)) if host.contains(':') && !host.starts_with('[') => {
            format!("[{host}]:{port}").parse()
        }
        _ => text.parse(),
    }
}

/// `ADDRESS:weight`, and perhaps a space and a name. twemproxy reads it from the end.
fn server(text: &str) -> Result<Value, String> {
    let (text, name) =
        text.rsplit_once(' ').map_or((text, None), |(text, name)| (text, Some(name)));
    let (written, weight) = text
        .rsplit_once(':')
        .filter(|(written, _)| written.contains(':') || written.starts_with('/'))
        .ok_or("this server lacks its port or its weight")?;
    let weight = weight.parse::<u32>().ok().filter(|&weight| weight > 0);
    let weight = weight.ok_or("a weight is a whole number from 1 up")?;
    let address = address(written)?;
    // An unnamed server is placed by its address as written, and ours would lose a leading zero.
    let is_respelled = matches!(address, Address::Tcp { port, .. }
        if port != 11211 && !written.ends_with(&format!(":{port}")));
    let mut server = json!({"address": address});
    match name.or(is_respelled.then_some(written)) {
        None if weight == 1 => return Ok(json!(address)),
        None => {}
        Some(name) => server["name"] = name.into(),
    }
    if weight != 1 {
        server["weight"] = weight.into();
    }
    Ok(server)
}
