//! The files in `configs/` work as they are written, but for their ports.

use std::fs;

use cacheway_tests::Protocol::{Memcached, Redis};
use cacheway_tests::{
    Address, Config, Endpoint, Listener, Process, Protocol, Proxy, Release, Server, cacheway, hit,
    repository_path, run_to_end, wait_until,
};

use crate::lab::{call, ok};
use crate::support::{assert_error, assert_server_error, keys, own_names, store_own_names};

const LOOPBACK: &str = "127.0.0.1:";

/// Serves an example, with each of its loopback ports replaced by an address of the test's.
fn start<'a>(name: &str, servers: impl IntoIterator<Item = (u16, &'a Address)>) -> Proxy {
    let config = Config::default()
        .listener("memcached", Listener::new(Memcached, "unused"))
        .listener("redis", Listener::new(Redis, "unused"));
    let listener = |name: &str| config.listeners[name].endpoint.address().to_string();
    let mut ports = vec![
        (11211, listener("memcached")),
        (6379, listener("redis")),
        (11280, config.admin.address().to_string()),
    ];
    ports.extend(servers.into_iter().map(|(port, address)| (port, address.to_string())));

    let written = fs::read_to_string(repository_path("configs").join(name)).unwrap();
    let mut pieces = written.split(LOOPBACK);
    let mut text = pieces.next().unwrap().to_owned();
    for piece in pieces {
        let (port, rest) = piece.split_at(piece.bytes().take_while(u8::is_ascii_digit).count());
        let found = ports.iter().find(|(known, _)| known.to_string() == port);
        let (_, address) = found.unwrap_or_else(|| panic!("nothing stands for {port} in {name}"));
        text.push_str(address);
        text.push_str(rest);
    }
    Proxy::start_from_text(&text, config)
}

/// Has the servers stand for consecutive ports.
fn from_port(first: u16, servers: &[Server]) -> impl Iterator<Item = (u16, &Address)> {
    (first..).zip(servers.iter().map(Server::address))
}

fn events(proxy: &Proxy, event: &str) -> f64 {
    proxy.admin().metric("cacheway_route_events_total", &[("event", event)])
}

#[test]
fn every_example_passes_check() {
    let files =
        fs::read_dir(repository_path("configs")).unwrap().map(|entry| entry.unwrap().path());
    let examples: Vec<_> =
        files.filter(|file| file.extension().is_some_and(|e| e == "yaml")).collect();
    assert!(!examples.is_empty());
    for file in examples {
        run_to_end(cacheway().arg("check").arg(file));
    }
}

#[test]
fn sharded() {
    let memcached = Server::start_many(Memcached, 3);
    let redis = Server::start_many(Redis, 3);
    let proxy = start("sharded.yaml", from_port(11212, &memcached).chain(from_port(6380, &redis)));

    let keys = keys("key", 100);
    for (listener, servers) in [("memcached", memcached), ("redis", redis)] {
        let mut client = proxy.client(listener);
        store_own_names(&mut client, &keys);
        assert_eq!(client.get_many(&keys), own_names(&keys));
        assert!(servers.iter().all(|server| !server.holds(&keys).is_empty()));
    }
    proxy.admin().wait_for_metric("cacheway_requests_total", &[("class", "write")], 200);
}

#[test]
fn prefix() {
    let servers = Server::start_many(Memcached, 3);
    let proxy = start("prefix.yaml", from_port(11212, &servers));
    let mut client = proxy.client("memcached");

    let stored = ["session:1", "page:home", "batch:1", "other"].map(String::from);
    store_own_names(&mut client, &stored);
    assert_eq!(client.get_many(&stored), own_names(&stored));
    assert_eq!(servers[0].holds(&stored), ["session:1"]);
    assert_eq!(client.get("login:1"), hit("session:1"));

    let reply = client.status_of("mg page:home t\r\n").unwrap();
    let seconds: i64 = reply.strip_prefix("HD t").unwrap().trim().parse().unwrap();
    assert!((1..=300).contains(&seconds), "{reply}");

    client.exchange(Memcached.set("page:draft:1", "v"), "NOT_STORED\r\n");
    assert_eq!(client.get("page:draft:1"), Ok(None));
    assert_error("SERVER_ERROR reports are read-only", client.set("report:1", "v"));
    assert_eq!(client.get("report:1"), Ok(None));
}

#[test]
fn gutter() {
    let mut servers = Server::start_many(Memcached, 3);
    let proxy = start("gutter.yaml", from_port(11212, &servers));
    let mut client = proxy.client("memcached");
    let keys = keys("key", 40);
    store_own_names(&mut client, &keys);
    assert!(servers[2].holds(&keys).is_empty());

    let lost = servers[0].holds(&keys).remove(0);
    servers[0].process.kill();
    assert_eq!(client.get(&lost), Ok(None));
    assert_eq!(client.set(&lost, "1"), Ok(()));
    assert_eq!((client.get(&lost), servers[2].client().get(&lost)), (hit("1"), hit("1")));
    assert_server_error(Memcached, client.increment(&lost));
}

#[test]
fn failover() {
    let mut servers = Server::start_many(Redis, 2);
    let proxy = start("failover.yaml", from_port(6380, &servers));
    let mut client = proxy.client("redis");
    assert_eq!(client.set("key", "1"), Ok(()));
    assert_eq!(servers[0].client().get("key"), hit("1"));

    servers[0].process.kill();
    assert_eq!(client.get("key"), Ok(None));
    assert_eq!(client.set("key", "2"), Ok(()));
    assert_eq!((client.get("key"), servers[1].client().get("key")), (hit("2"), hit("2")));
    assert_server_error(Redis, client.increment("key"));
}

#[test]
fn replicated() {
    let memcached = Server::start_many(Memcached, 3);
    let redis = Server::start_many(Redis, 2);
    let proxy =
        start("replicated.yaml", from_port(11212, &memcached).chain(from_port(6380, &redis)));

    let keys = keys("key", 40);
    for (listener, mut servers) in [("memcached", memcached), ("redis", redis)] {
        let mut client = proxy.client(listener);
        store_own_names(&mut client, &keys);
        let copies: usize = servers.iter().map(|server| server.holds(&keys).len()).sum();
        assert_eq!(copies, 2 * keys.len());
        servers[0].process.kill();
        assert_eq!(client.get_many(&keys), own_names(&keys));
    }
}

#[test]
fn migration() {
    let servers = Server::start_many(Memcached, 3);
    let proxy = start("migration.yaml", from_port(11212, &servers));
    let old = &servers[0];
    let new = &servers[1];
    let trial = &servers[2];
    let mut client = proxy.client("memcached");
    let keys = keys("key", 200);
    store_own_names(&mut old.client(), &keys);

    assert_eq!(client.get_many(&keys), own_names(&keys));
    let moved = new.holds(&keys).len();
    assert!((25..=75).contains(&moved), "{moved} of 200 keys were copied");

    store_own_names(&mut client, &keys);
    assert_eq!(old.holds(&keys).len(), keys.len() - moved);
    wait_until("the trial pool has its copies", || !trial.holds(&keys).is_empty());
    assert!(trial.holds(&keys).len() < keys.len() / 4);
}

#[test]
fn hot_keys() {
    let servers = Server::start_many(Memcached, 4);
    let proxy = start("hot-keys.yaml", from_port(11212, &servers));
    let mut client = proxy.client("memcached");
    let hot = ["front-page", "image:logo"].map(String::from);
    store_own_names(&mut client, &hot);

    wait_until("a hot key is answered by the proxy", || {
        client.get_many(&["front-page"; 500]).is_ok() && events(&proxy, "local_hit") > 0.0
    });
    wait_until("a hot image is read from a copy", || {
        client.get_many(&["image:logo"; 500]).is_ok() && servers[2].hits() + servers[3].hits() > 0
    });
    assert_eq!(client.get_many(&hot), own_names(&hot));

    assert_eq!(client.get("report:1"), Ok(None));
    assert_eq!(client.set("report:1", "done"), Ok(()));
    assert_eq!(proxy.client("memcached").get("report:1"), hit("done"));
    wait_until("the refill had a lease", || events(&proxy, "lease_granted") > 0.0);
}

/// One seed is up, and has every slot. `redis::cluster` has the clusters of several nodes.
#[test]
fn redis_cluster() {
    let bus = Endpoint::ipv4();
    let dead = [Endpoint::ipv4(), Endpoint::ipv4()];
    let bus_port = bus.address().tcp().port().to_string();
    let options = ["--cluster-enabled", "yes", "--cluster-port", bus_port.as_str()];
    let node = Server::start_with(Redis, Endpoint::ipv4(), &options);
    assert_eq!(call(&mut node.client(), "CLUSTER ADDSLOTSRANGE 0 16383"), ok());
    wait_until("the cluster is whole", || {
        call(&mut node.client(), "CLUSTER INFO").text().contains("cluster_state:ok")
    });
    let seeds = [(7000, dead[0].address()), (7001, node.address()), (7002, dead[1].address())];
    let proxy = start("redis-cluster.yaml", seeds);

    let mut client = proxy.client("redis");
    let keys = keys("key", 40);
    assert_eq!(client.get_once_served(&keys[0]), Ok(None));
    store_own_names(&mut client, &keys);
    assert_eq!(client.get_many(&keys), own_names(&keys));
    assert_error("-CROSSSLOT", node.client().status_of(Redis.get(&keys)));
}

/// One sentinel is up. `redis::sentinel` has the failovers.
#[test]
fn redis_sentinel() {
    let masters = Server::start_many(Redis, 2);
    let folder = tempfile::tempdir().unwrap();
    let sentinels = [Endpoint::ipv4(), Endpoint::ipv4(), Endpoint::ipv4()];
    let mut settings = format!("bind 127.0.0.1\nport {}\n", sentinels[1].address().tcp().port());
    for (name, master) in ["one", "two"].into_iter().zip(&masters) {
        let port = master.address().tcp().port();
        settings += &format!("sentinel monitor {name} 127.0.0.1 {port} 1\n");
    }
    fs::write(folder.path().join("sentinel.conf"), settings).unwrap();
    let mut sentinel = Process::spawn(
        Release::Default(Protocol::Redis)
            .command()
            .args(["sentinel.conf", "--sentinel"])
            .current_dir(&folder),
    );
    sentinel.wait_until_listening(sentinels[1].address());
    let proxy =
        start("redis-sentinel.yaml", (26379..).zip(sentinels.iter().map(Endpoint::address)));

    let mut client = proxy.client("redis");
    let keys = keys("key", 40);
    wait_until("both masters are found", || client.get_many(&keys).is_ok());
    store_own_names(&mut client, &keys);
    assert_eq!(client.get_many(&keys), own_names(&keys));
    assert!(masters.iter().all(|master| !master.holds(&keys).is_empty()));
}

#[test]
fn multi_region() {
    let east = Server::start_many(Memcached, 2);
    let west = Server::start_many(Memcached, 1);
    let proxy = start("multi-region.yaml", from_port(11212, &east).chain(from_port(11311, &west)));
    west[0].client().set("k", "old").unwrap();
    let mut client = proxy.client("memcached");
    client.set("k", "new").unwrap();
    wait_until("the other region forgets", || west[0].client().get("k") == Ok(None));
    assert_eq!(client.get("k"), hit("new"));
}
