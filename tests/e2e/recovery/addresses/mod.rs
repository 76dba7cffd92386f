//! Servers whose addresses change, and reads that another node can answer.

mod cluster;
mod names;
mod reads;
mod service;
mod undiscovered;

use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use cacheway_tests::{
    Address, Client, Config, Endpoint, Listener, Pool, Protocol, Proxy, Server, hit, wait_until,
};
use socket2::{Domain, Socket, Type};

use crate::security::dns::NameServer;

/// A `dns.refresh` that leaves it to failures to have names looked up.
const NEVER: &str = "60m";
const DEFAULT_REFRESH: &str = "10s";

/// Keeps an address from answering new connections at all: Linux drops them while the queue of its
/// listener is full.
struct Silence {
    _queued: Vec<TcpStream>,
    _listener: Option<Socket>,
}

impl Silence {
    /// For an address at which nothing listens.
    fn at(address: &Address) -> Silence {
        let listener = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        listener.set_reuse_address(true).unwrap();
        wait_until("the address is free", || listener.bind(&address.tcp().into()).is_ok());
        listener.listen(1).unwrap();
        Silence { _queued: fill_queue(address.tcp()), _listener: Some(listener) }
    }

    /// For a server from [`start_on`], whose open connections go silent too.
    fn of(server: &Server) -> Silence {
        server.process.freeze();
        Silence { _queued: fill_queue(server.address().tcp()), _listener: None }
    }
}

fn fill_queue(address: SocketAddr) -> Vec<TcpStream> {
    std::iter::from_fn(|| TcpStream::connect_timeout(&address, Duration::from_millis(200)).ok())
        .collect()
}

/// A server on the endpoint's port of 127.0.0.`last`, whose queue of connections is short.
fn start_on(protocol: Protocol, endpoint: &Endpoint, last: u8, options: &str) -> Server {
    let options = format!("{} 8 {options}", protocol.pick("-b", "--tcp-backlog"));
    let options: Vec<&str> = options.split_whitespace().collect();
    Server::start_with(protocol, endpoint.on([127, 0, 0, last]), &options)
}

fn named(name: &str, endpoint: &Endpoint) -> String {
    format!("{name}:{}", endpoint.address().tcp().port())
}

/// A pool with the product's own timeouts.
fn default_pool(protocol: Protocol) -> Pool {
    Pool::new(protocol).with("timeout", "1s").with("connect_timeout", "1s")
}

fn start_proxy(protocol: Protocol, pool: Pool, names: &NameServer, refresh: &str) -> Proxy {
    let listener = Listener::new(protocol, "main");
    let mut config = Config { workers: 2, ..Config::default() };
    config.set("dns", &format!("{{servers: ['{}'], refresh: {refresh}}}", names.address));
    Proxy::start(config.listener("app", listener).pool("main", pool))
}

/// Whether a new key can be stored and read. One that was written in the outage may still be held.
fn is_served(client: &mut Client) -> bool {
    let key = format!("served:{}", fastrand::u64(..));
    client.set(&key, &key).is_ok() && client.get(&key) == hit(key)
}
