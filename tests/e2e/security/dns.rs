//! Host names and discovered pools, against a name server on loopback.

use std::collections::HashMap;
use std::net::UdpSocket;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use cacheway_tests::Protocol::Memcached;
use cacheway_tests::{Client, Config, Endpoint, Listener, Pool, Proxy, Server, hit, wait_until};

use crate::support::{assert_server_error, keys, own_names, store_own_names};

pub const A: u8 = 1;
pub const AAAA: u8 = 28;
pub const SRV: u8 = 33;

/// What the name server does with the questions for one type of record.
#[derive(Clone, Copy, PartialEq)]
pub enum Trouble {
    Fails,
    IsSilent,
    /// It gives only the first record, says so, and takes no TCP.
    CutsShort,
}

#[derive(Default)]
struct Zone {
    /// The data of each record, by name and type.
    records: HashMap<(String, u8), Vec<Vec<u8>>>,
    is_failing: bool,
    troubles: HashMap<u8, Trouble>,
    questions: usize,
}

/// Answers for as long as it is alive.
pub struct NameServer {
    zone: Arc<Mutex<Zone>>,
    pub address: std::net::SocketAddr,
}

impl NameServer {
    pub fn start() -> NameServer {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        let zone = Arc::<Mutex<Zone>>::default();
        socket.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
        let address = socket.local_addr().unwrap();
        let shared = Arc::downgrade(&zone);
        std::thread::spawn(move || {
            let mut query = [0; 512];
            while let Some(zone) = shared.upgrade() {
                if let Ok((_, peer)) = socket.recv_from(&mut query)
                    && let Some(answer) = answer(&mut zone.lock().unwrap(), &query)
                {
                    socket.send_to(&answer, peer).unwrap();
                }
            }
        });
        NameServer { zone, address }
    }

    pub fn set_addresses(&self, name: &str, last_bytes: &[u8]) {
        self.zone.lock().unwrap().records.insert(
            (name.into(), A),
            last_bytes.iter().map(|&last| vec![127, 0, 0, last]).collect(),
        );
    }

    pub fn set_ipv6_loopback(&self, name: &str) {
        let record = std::net::Ipv6Addr::LOCALHOST.octets().to_vec();
        self.zone.lock().unwrap().records.insert((name.into(), AAAA), vec![record]);
    }

    pub fn set_trouble(&self, kind: u8, trouble: Option<Trouble>) {
        let troubles = &mut self.zone.lock().unwrap().troubles;
        match trouble {
            Some(trouble) => troubles.insert(kind, trouble),
            None => troubles.remove(&kind),
        };
    }

    fn set_services(&self, name: &str, targets: &[(&str, u16)]) {
        self.set_ranked_services(name, targets.iter().map(|&(it, port)| (it.into(), [0, 1, port])));
    }

    /// Each target has its priority, weight and port.
    pub fn set_ranked_services(
        &self,
        name: &str,
        targets: impl Iterator<Item = (String, [u16; 3])>,
    ) {
        let labels = |name: &str| {
            name.split('.')
                .flat_map(|label| [&[label.len() as u8], label.as_bytes()].concat())
                .chain([0])
                .collect::<Vec<_>>()
        };
        let record = |(target, numbers): (String, [u16; 3])| {
            [numbers.map(u16::to_be_bytes).concat(), labels(&target)].concat()
        };
        self.zone.lock().unwrap().records.insert((name.into(), SRV), targets.map(record).collect());
    }

    pub fn wait_for_questions(&self) {
        let goal = self.zone.lock().unwrap().questions + 8;
        wait_until("the proxy has asked again", || self.zone.lock().unwrap().questions > goal);
    }

    fn proxy(&self, pool: Pool) -> Proxy {
        let mut config = Config::default()
            .listener("app", Listener::new(Memcached, "main"))
            .pool("main", pool.with("health", "{probe_every: 50ms}"));
        config.set("dns", &format!("{{servers: ['{}'], refresh: 50ms}}", self.address));
        Proxy::start(config)
    }
}

fn answer(zone: &mut Zone, query: &[u8]) -> Option<Vec<u8>> {
    let mut labels = Vec::new();
    let mut at = 12;
    while let length @ 1.. = usize::from(query[at]) {
        labels.push(String::from_utf8_lossy(&query[at + 1..=at + length]).to_lowercase());
        at += length + 1;
    }
    zone.questions += 1;
    let trouble = zone.troubles.get(&query[at + 2]).copied();
    let is_failing = zone.is_failing || trouble == Some(Trouble::Fails);
    let mut records = if is_failing {
        Vec::new()
    } else {
        zone.records.get(&(labels.join("."), query[at + 2])).cloned().unwrap_or_default()
    };
    match trouble {
        Some(Trouble::IsSilent) => return None,
        Some(Trouble::CutsShort) => records.truncate(1),
        _ => {}
    }
    let header = [
        query[0],
        query[1],
        if trouble == Some(Trouble::CutsShort) { 0x87 } else { 0x85 },
        if is_failing { 0x82 } else { 0x80 },
        0,
        1,
        0,
        records.len() as u8,
        0,
        0,
        0,
        0,
    ];
    let record = |data: Vec<u8>| {
        [vec![0xc0, 12, 0, query[at + 2], 0, 1, 0, 0, 0, 0, 0, data.len() as u8], data].concat()
    };
    let start = [&header[..], &query[12..at + 5]].concat();
    Some(start.into_iter().chain(records.into_iter().flat_map(record)).collect())
}

/// Servers on one port of 127.0.0.1, 127.0.0.2 and so on.
fn neighbours(count: u8) -> (u16, Vec<Server>) {
    let first = Endpoint::ipv4();
    (
        first.address().tcp().port(),
        (1..=count)
            .map(|last| Server::start_with(Memcached, first.on([127, 0, 0, last]), &[]))
            .collect(),
    )
}

#[track_caller]
fn wait_for_servers(proxy: &Proxy, count: usize) {
    wait_until("the pool has changed", || {
        proxy.admin().series("cacheway_server_queue", &[]).len() == count
    });
}

#[test]
fn a_name_may_fail_at_start_and_move_later_without_moving_keys() {
    let names = NameServer::start();
    let (port, servers) = neighbours(3);
    let keys = keys("key", 40);
    names.set_addresses("fixed.test", &[1]);
    let proxy = names.proxy(
        Pool::new(Memcached).servers([format!("fixed.test:{port}"), format!("moving.test:{port}")]),
    );
    let mut client = proxy.client("app");
    assert_server_error(Memcached, client.get_many(&keys));

    let serve_from = |client: &mut Client, last: u8| {
        names.set_addresses("moving.test", &[last]);
        let server = &servers[usize::from(last) - 1];
        wait_until("the address gets traffic", || {
            keys.iter().all(|key| client.set(key, key).is_ok()) && !server.holds(&keys).is_empty()
        });
        store_own_names(client, &keys);
        server.holds(&keys)
    };
    assert_eq!(serve_from(&mut client, 2), serve_from(&mut client, 3));
    names.zone.lock().unwrap().is_failing = true;
    names.wait_for_questions();
    assert_eq!(client.get_many(&keys), own_names(&keys));
}

#[test]
fn a_pool_follows_its_a_records_and_keeps_the_last_good_list() {
    let names = NameServer::start();
    let (port, servers) = neighbours(3);
    let keys = keys("key", 60);
    let proxy = names
        .proxy(Pool::new(Memcached).with("discover", &format!("{{dns: 'cache.test:{port}'}}")));
    let mut client = proxy.client("app");
    assert_server_error(Memcached, client.get("k"));
    for members in [&[2, 1][..], &[1, 2, 3]] {
        names.set_addresses("cache.test", members);
        wait_for_servers(&proxy, members.len());
        names.wait_for_questions();
        store_own_names(&mut client, &keys);
        assert_eq!(
            servers.iter().filter(|server| !server.holds(&keys).is_empty()).count(),
            members.len()
        );
    }
    names.set_addresses("cache.test", &[]);
    for is_failing in [false, true] {
        names.zone.lock().unwrap().is_failing = is_failing;
        names.wait_for_questions();
        assert_eq!(client.get_many(&keys), own_names(&keys));
    }
}

#[test]
fn a_pool_follows_its_srv_records() {
    let names = NameServer::start();
    let servers = Server::start_many(Memcached, 2);
    let targets = [
        ("a.test", servers[0].address().tcp().port()),
        ("b.test", servers[1].address().tcp().port()),
    ];
    for (name, _) in &targets {
        names.set_addresses(name, &[1]);
    }
    names.set_services("_cache._tcp.test", &targets);
    let proxy = names.proxy(Pool::new(Memcached).with("discover", "{srv: _cache._tcp.test}"));
    let mut client = proxy.client("app");
    let keys = keys("key", 40);
    store_own_names(&mut client, &keys);
    let staying = servers[1].holds(&keys);
    assert!(!staying.is_empty() && staying.len() < keys.len());
    names.set_services("_cache._tcp.test", &targets[1..]);
    wait_for_servers(&proxy, 1);
    assert_eq!(client.get(&staying[0]), hit(&staying[0]));
}
