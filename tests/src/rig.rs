//! The usual arrangement: one listener, `app`, routed to one pool, `main`.

use crate::{Address, Client, Config, Listener, Pool, Protocol, Proxy, Server};

pub struct Setup {
    protocol: Protocol,
    config: Config,
    listener: Listener,
    pool: Pool,
}

impl Setup {
    pub fn new(protocol: Protocol) -> Self {
        let listener = Listener::new(protocol, "main");
        let pool = Pool::new(protocol);
        Self { protocol, config: Config::default(), listener, pool }
    }

    pub fn workers(self, workers: usize) -> Self {
        Self { config: Config { workers, ..self.config }, ..self }
    }

    /// Sets a top-level option to some YAML.
    pub fn setting(mut self, name: &str, value: &str) -> Self {
        self.config.set(name, value);
        self
    }

    /// Sets an option of the listener, `route` included, to some YAML.
    pub fn listener(self, name: &str, value: &str) -> Self {
        Self { listener: self.listener.with(name, value), ..self }
    }

    /// Sets an option of the pool to some YAML.
    pub fn pool(self, name: &str, value: &str) -> Self {
        Self { pool: self.pool.with(name, value), ..self }
    }

    /// Starts this many real servers, and the proxy in front of them.
    pub fn start(self, servers: usize) -> Rig {
        let servers = Server::start_many(self.protocol, servers);
        let rig = self.start_before(servers.iter().map(Server::address));
        Rig { servers, ..rig }
    }

    /// Starts only the proxy, in front of servers or relays that the caller keeps.
    pub fn start_before<'a>(self, addresses: impl IntoIterator<Item = &'a Address>) -> Rig {
        let pool = self.pool.servers(addresses);
        let proxy = Proxy::start(self.config.listener("app", self.listener).pool("main", pool));
        Rig { proxy, servers: Vec::new() }
    }
}

pub struct Rig {
    pub proxy: Proxy,
    pub servers: Vec<Server>,
}

impl Rig {
    /// Three real servers behind a proxy with no special settings.
    pub fn start(protocol: Protocol) -> Self {
        Setup::new(protocol).start(3)
    }

    pub fn address(&self) -> &Address {
        self.proxy.address("app")
    }

    #[track_caller]
    pub fn client(&self) -> Client {
        self.proxy.client("app")
    }
}
