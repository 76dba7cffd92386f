//! Clients can't take the descriptors that servers and the admin port need.

use std::process::Command;

use cacheway_tests::Protocol::Redis;
use cacheway_tests::{
    Client, Connection, Pool, Protocol, Rig, Setup, hit, resp, run_to_end, wait_until,
};

use crate::recovery::recovers_from;
use crate::support::{assert_served, keys};

for_both_protocols!(
    a_lost_server_connection_is_opened_again,
    a_need_that_is_too_large_leaves_clients_half,
    having_no_descriptor_is_not_the_servers_failure,
);

const LIMIT: usize = 256;
const SHORTAGE: &str = "short of file descriptors";

fn limit_descriptors(rig: &Rig, limit: usize) {
    let id = rig.proxy.process.id().to_string();
    run_to_end(Command::new("prlimit").args(["--pid", &id, &format!("--nofile={limit}:")]));
}

/// Connects clients until one is refused. They need no server, so no connection to one is opened.
fn fill(protocol: Protocol, rig: &Rig) -> Vec<Client> {
    let mut clients = Vec::new();
    loop {
        let mut client = rig.client();
        let _ = client.try_send(protocol.pick("mn\r\n", "PING\r\n"));
        match client.read_line().expect("an answer or a refusal").as_str() {
            "MN" | "+PONG" => clients.push(client),
            refusal => {
                assert!(refusal.contains(SHORTAGE), "{refusal}");
                return clients;
            }
        }
    }
}

fn a_lost_server_connection_is_opened_again(protocol: Protocol) {
    let mut rig = Setup::new(protocol).workers(2).start(3);
    limit_descriptors(&rig, LIMIT);
    let mut clients = fill(protocol, &rig);
    assert!(clients.len() > LIMIT / 2, "{} clients", clients.len());
    let keys = keys("key", 50);
    let mut are_served = || clients[..2].iter_mut().all(|client| client.get_many(&keys).is_ok());
    assert!(are_served());

    for server in &mut rig.servers {
        server.process.kill();
    }
    wait_until("the servers are missed", || !are_served());
    // Others take what the lost connections have freed, and callers crowd the admin port.
    let _more = fill(protocol, &rig);
    let admin_port = rig.proxy.config.admin.address();
    let callers: Vec<_> = (0..100).map(|_| Connection::open(admin_port).unwrap()).collect();
    for server in &mut rig.servers {
        server.restart();
    }
    recovers_from("servers restart while clients hold every descriptor", are_served);

    drop(callers);
    wait_until("the admin port has room", || {
        let mut caller = Connection::open(admin_port).unwrap();
        let _ = caller.try_send("GET /healthz HTTP/1.0\r\n\r\n");
        caller.read_until_closed().contains(" 200 ")
    });
    assert!(rig.proxy.admin().metric("cacheway_reserved_descriptors", &[]) > 0.0);
    assert_eq!(rig.proxy.process.log().matches("refusing clients").count(), 1);
    clients.clear();
    wait_until("clients are let in again", || rig.client().get("a") == Ok(None));
}

fn a_need_that_is_too_large_leaves_clients_half(protocol: Protocol) {
    let mut rig = Setup::new(protocol).start(1);
    limit_descriptors(&rig, LIMIT);
    let reserved = |rig: &Rig| rig.proxy.admin().metric("cacheway_reserved_descriptors", &[]);
    assert!(reserved(&rig) < 100.0);

    // A reload adds 200 servers, which no key of the test's reaches.
    let port = rig.servers[0].address().tcp().port();
    let many = (1..=200).map(|host| format!("127.0.1.{host}:{port}"));
    rig.proxy.config.pools.insert("many".into(), Pool::new(protocol).servers(many));
    let listener = rig.proxy.config.listeners.remove("app").unwrap();
    let listener = listener.with("route", "{prefix: {default: main, rules: {unused: many}}}");
    rig.proxy.config.listeners.insert("app".into(), listener);
    rig.proxy.save_config();
    wait_until("the reserve grows", || reserved(&rig) > LIMIT as f64);

    let mut clients = fill(protocol, &rig);
    assert!((LIMIT / 8..=LIMIT / 2).contains(&clients.len()), "{} clients", clients.len());
    assert_served(&mut clients[0]);
}

fn having_no_descriptor_is_not_the_servers_failure(protocol: Protocol) {
    let rig = Setup::new(protocol).start(1);
    rig.servers[0].client().set("a", "x").unwrap();
    let mut client = rig.client();
    client.exchange(protocol.pick("mn\r\n", "PING\r\n"), protocol.pick("MN\r\n", "+PONG\r\n"));
    limit_descriptors(&rig, 3);
    for _ in 0..10 {
        assert!(client.get("a").is_err());
    }
    limit_descriptors(&rig, LIMIT);
    assert_eq!(client.get("a"), hit("x"));
    assert!(!rig.proxy.process.log().contains("server is down"));
}

#[test]
fn blocked_clients_and_subscribers_leave_the_reserve_alone() {
    let rig = Setup::new(Redis).start(1);
    limit_descriptors(&rig, LIMIT);
    let mut clients = fill(Redis, &rig);
    let [plain, subscriber, blocked @ ..] = &mut clients[..] else { panic!("too few clients") };
    for client in blocked.iter_mut() {
        client.send(resp(&["BLPOP", "list", "0"]));
    }
    let refusal = blocked.last_mut().unwrap().read_line().unwrap();
    assert!(refusal.contains(SHORTAGE), "{refusal}");
    wait_until("some are blocked", || rig.servers[0].stat("blocked_clients") > 0);
    assert!(format!("{:?}", subscriber.call(&["SUBSCRIBE", "news"])).contains(SHORTAGE));
    assert_served(plain);
    assert_eq!(rig.proxy.admin().get("/healthz").0, 200);
}
