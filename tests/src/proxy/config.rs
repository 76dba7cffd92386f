//! Writing config files. Values are YAML text, so any option can be set without being known here.

use std::collections::BTreeMap;
use std::fmt::{self, Display};

use crate::{Endpoint, Protocol};

type Settings = BTreeMap<String, String>;

/// Starts with an admin port and one worker, so that all clients share server connections.
#[derive(Clone)]
pub struct Config {
    pub workers: usize,
    pub admin: Endpoint,
    pub listeners: BTreeMap<String, Listener>,
    pub pools: BTreeMap<String, Pool>,
    pub routes: Settings,
    /// Any other top-level settings.
    pub settings: Settings,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            workers: 1,
            admin: Endpoint::ipv4(),
            listeners: BTreeMap::new(),
            pools: BTreeMap::new(),
            routes: BTreeMap::new(),
            settings: Settings::new(),
        }
    }
}

impl Config {
    pub fn set(&mut self, name: &str, value: &str) {
        self.settings.insert(name.into(), value.into());
    }

    pub fn listener(mut self, name: &str, listener: Listener) -> Self {
        self.listeners.insert(name.into(), listener);
        self
    }

    pub fn pool(mut self, name: &str, pool: Pool) -> Self {
        self.pools.insert(name.into(), pool);
        self
    }

    pub fn route(mut self, name: &str, route: &str) -> Self {
        self.routes.insert(name.into(), route.into());
        self
    }
}

impl Display for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "workers: {}", self.workers)?;
        writeln!(f, "admin: {{address: \"{}\"}}", self.admin.address())?;
        for (name, value) in &self.settings {
            writeln!(f, "{name}: {value}")?;
        }
        write_section(f, "listeners", &self.listeners)?;
        write_section(f, "pools", &self.pools)?;
        write_section(f, "routes", &self.routes)
    }
}

#[derive(Clone)]
pub struct Listener {
    pub protocol: Protocol,
    pub endpoint: Endpoint,
    settings: Settings,
}

impl Listener {
    pub fn new(protocol: Protocol, route: &str) -> Self {
        Self { protocol, endpoint: Endpoint::ipv4(), settings: Settings::new() }
            .with("route", route)
    }

    pub fn at(self, endpoint: Endpoint) -> Self {
        Self { endpoint, ..self }
    }

    pub fn with(mut self, name: &str, value: &str) -> Self {
        self.settings.insert(name.into(), value.into());
        self
    }
}

impl Display for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\n    address: \"{}\"", self.endpoint.address())?;
        write_settings(f, self.protocol, &self.settings)
    }
}

#[derive(Clone)]
pub struct Pool {
    protocol: Protocol,
    settings: Settings,
}

impl Pool {
    /// A pool with no servers yet. Its timeouts are long, so that a busy machine trips none.
    pub fn new(protocol: Protocol) -> Self {
        let pool = Self { protocol, settings: Settings::new() };
        pool.with("timeout", "10s").with("connect_timeout", "10s")
    }

    pub fn servers(self, addresses: impl IntoIterator<Item = impl Display>) -> Self {
        let quoted: Vec<String> = addresses.into_iter().map(|one| format!("\"{one}\"")).collect();
        self.with("servers", &format!("[{}]", quoted.join(", ")))
    }

    pub fn with(mut self, name: &str, value: &str) -> Self {
        self.settings.insert(name.into(), value.into());
        self
    }
}

impl Display for Pool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_settings(f, self.protocol, &self.settings)
    }
}

fn write_section(
    f: &mut fmt::Formatter<'_>,
    title: &str,
    entries: &BTreeMap<String, impl Display>,
) -> fmt::Result {
    if !entries.is_empty() {
        writeln!(f, "{title}:")?;
    }
    for (name, entry) in entries {
        writeln!(f, "  {name}: {entry}")?;
    }
    Ok(())
}

fn write_settings(
    f: &mut fmt::Formatter<'_>,
    protocol: Protocol,
    settings: &Settings,
) -> fmt::Result {
    if !settings.contains_key("protocol") {
        write!(f, "\n    protocol: {protocol}")?;
    }
    for (name, value) in settings {
        write!(f, "\n    {name}: {value}")?;
    }
    Ok(())
}
