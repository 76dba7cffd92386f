//! Kinds of socket, several listeners, and how connections are shared.

use cacheway_tests::Protocol::{Memcached, Redis};
use cacheway_tests::{
    Client, Config, Endpoint, Listener, Pool, Protocol, Proxy, Server, Setup, hit, wait_until,
};

use crate::support::{assert_served, behind_relay, keys, own_names, store_own_names};

for_both_protocols!(
    every_kind_of_listener_reaches_every_kind_of_server,
    clients_share_one_server_connection,
    replies_follow_a_half_close,
    closed_clients_leave_no_descriptors,
);

fn every_kind() -> [(&'static str, Endpoint); 3] {
    [("ipv4", Endpoint::ipv4()), ("ipv6", Endpoint::ipv6()), ("unix", Endpoint::unix())]
}

fn every_kind_of_listener_reaches_every_kind_of_server(protocol: Protocol) {
    let servers = every_kind().map(|(_, endpoint)| Server::start_with(protocol, endpoint, &[]));
    let pool = Pool::new(protocol).servers(servers.iter().map(Server::address));
    let mut config = Config::default().pool("main", pool);
    for (name, endpoint) in every_kind() {
        config = config.listener(name, Listener::new(protocol, "main").at(endpoint));
    }
    let proxy = Proxy::start(config);
    for name in proxy.config.listeners.keys() {
        let mut client = proxy.client(name);
        let keys = keys(name, 60);
        store_own_names(&mut client, &keys);
        assert_eq!(client.get_many(&keys), own_names(&keys));
        assert!(servers.iter().all(|server| !server.holds(&keys).is_empty()));
    }
}

#[test]
fn each_listener_has_its_own_protocol_and_pool() {
    let apps = [("sessions", Memcached), ("pages", Memcached), ("counters", Redis)];
    let servers = apps.map(|(_, protocol)| Server::start(protocol));
    let mut config = Config::default();
    for (&(name, protocol), server) in apps.iter().zip(&servers) {
        let pool = Pool::new(protocol).servers([server.address()]);
        config = config.pool(name, pool).listener(name, Listener::new(protocol, name));
    }
    let proxy = Proxy::start(config);
    for (name, _) in apps {
        proxy.client(name).set("owner", name).unwrap();
    }
    for ((name, _), server) in apps.into_iter().zip(&servers) {
        assert_eq!(proxy.client(name).get("owner"), hit(name));
        assert_eq!(server.client().get("owner"), hit(name));
    }
}

#[test]
fn workers_share_clients_evenly() {
    let rig = Setup::new(Memcached).workers(4).start(1);
    let mut clients: Vec<Client> = (0..40).map(|_| rig.client()).collect();
    for client in &mut clients {
        assert_served(client);
    }
    let admin = rig.proxy.admin();
    admin.wait_for_metric("cacheway_worker_clients", &[], 40);
    let shares = admin.series("cacheway_worker_clients", &[]);
    assert!(
        shares.len() == 4 && shares.iter().all(|share| (9.0..=11.0).contains(share)),
        "{shares:?}"
    );
}

fn clients_share_one_server_connection(protocol: Protocol) {
    let (rig, relay, _server) = behind_relay(protocol);
    let mut clients: Vec<Client> = (0..50).map(|_| rig.client()).collect();
    for client in &mut clients {
        assert_served(client);
    }
    // One more is allowed for a health probe.
    assert!(relay.accepted() <= 2, "{} server connections", relay.accepted());
}

/// As `printf ... | nc` does.
fn replies_follow_a_half_close(protocol: Protocol) {
    let rig = Setup::new(protocol).start(1);
    let mut client = rig.client();
    client.send([protocol.set("a", "x"), protocol.get(&["a"])].concat());
    client.finish_sending();
    client.expect(protocol.stored());
    client.expect(protocol.found(&[("a", "x")]));
    assert_eq!(client.read_until_closed(), "");
}

fn closed_clients_leave_no_descriptors(protocol: Protocol) {
    let rig = Setup::new(protocol).start(1);
    let usage = rig.proxy.process.usage();
    let mut first = rig.client();
    assert_served(&mut first);
    let at_rest = usage.descriptors();
    let mut clients: Vec<Client> = (0..200).map(|_| rig.client()).collect();
    for client in &mut clients {
        assert_served(client);
    }
    assert!(usage.descriptors() > at_rest + 100);
    drop(clients);
    wait_until("the descriptors are closed", || usage.descriptors() <= at_rest);
}
