//! memcached before 1.6.18, whose meta commands differ or are missing.

use std::collections::BTreeMap;
use std::thread;

use cacheway_tests::Protocol::Memcached;
use cacheway_tests::Release::{Memcached1_6_9, Memcached1_6_38};
use cacheway_tests::{Client, Config, Listener, Pool, Proxy, Rig, Server, Setup, Twemproxy, hit};

use super::{first_node, start};
use crate::lab::{Lab, Site, try_lock};
use crate::support::{assert_server_error, keys, store_own_names};

/// What any server can do, in a meta command's spelling.
const CLASSIC: &[&str] = &[
    "mg k v O1 k",
    "ms k 2 F7 T100 O2\r\nhi",
    "mg k s v f k O3",
    "mg k",
    "mg k q",
    "mg absent q",
    "ms k 1 ME k\r\nx",
    "ms k 1 MA q\r\n!",
    "ms k 1 MP\r\n>",
    "ms k 1 C99999 O4\r\nx",
    "ms absent 1 C1\r\nx",
    "ms absent 1 MR\r\nx",
    "mg aw== b v",
    "ms Zm9v 1 b k\r\nx",
    "mg k T200 O5",
    "mg absent T200 O5",
    "ms k 11 T0\r\nflush_all\r\n",
    "mg k v",
    "mg IGsg b v k",
    "md IGsg b O6",
    "md k Pcacheway-stream O7",
    "md k k",
];

const META: &[&str] = &[
    "ma n N0 J5 v O1",
    "ma n D2 v t",
    "ma n q",
    "ma absent O2 k",
    "mg new N30 v",
    "mg new v",
    "md new I O3",
    "ms n 1 Y\r\nx",
];

fn transcript(client: &mut Client, requests: &[&str]) -> Vec<String> {
    let answer = |request: &&str| {
        client.send(format!("{request}\r\nmn\r\n"));
        let mut reply = Vec::new();
        while !reply.ends_with(b"MN\r\n") {
            assert!(client.read_more(&mut reply).unwrap());
        }
        format!("{request} -> {}", reply.escape_ascii())
    };
    requests.iter().map(answer).collect()
}

fn assert_answers_as_a_new_server(rig: &Rig, requests: &[&str]) {
    let new = start(Memcached1_6_38, &[]);
    assert_eq!(transcript(&mut rig.client(), requests), transcript(&mut new.client(), requests));
}

#[test]
fn meta_commands_work_on_1_6_9() {
    let old = start(Memcached1_6_9, &[]);
    let rig = Setup::new(Memcached).start_before([old.address()]);
    assert_answers_as_a_new_server(&rig, &[CLASSIC, META].concat());
    assert_server_error(Memcached, rig.client().status_of("ms IGsg 1 b\r\nx\r\n"));
    assert_eq!(rig.proxy.admin().metric("cacheway_server_out_of_step_total", &[]), 0.0);
    assert_eq!(old.stat("cmd_flush"), 0);
}

/// twemproxy stands for memcached 1.5 too, since it has only the classic commands.
pub fn without_meta_commands() -> (Twemproxy, Server) {
    let server = Server::start(Memcached);
    (Twemproxy::start(Memcached, &[format!("{}:1", server.address())], &[]), server)
}

#[test]
fn meta_commands_become_classic_ones_where_there_are_no_others() {
    let (twemproxy, _server) = without_meta_commands();
    let rig = Setup::new(Memcached).start_before([twemproxy.address()]);
    assert_answers_as_a_new_server(&rig, CLASSIC);
}

#[test]
fn what_a_server_lacks_is_refused_and_said_once() {
    let (twemproxy, _server) = without_meta_commands();
    let rig = Setup::new(Memcached).start_before([twemproxy.address()]);
    let mut client = rig.client();
    client.set("n", "1").unwrap();
    for request in ["ma n\r\n", "ma n\r\n", "mg n t\r\n", "gat 1 n\r\n", "ms n 2 I\r\nhi\r\n"] {
        client.send([request.as_bytes(), b"incr n 0\r\n"].concat());
        let error = client.read_line().unwrap();
        assert!(error.contains("is twemproxy, which lacks"), "{request}: {error}");
        client.expect("1\r\n");
    }
    let node = first_node(&rig.proxy);
    assert_eq!(node["lacking_commands"], serde_json::json!(["gat", "ma", "mg", "ms"]));
    rig.proxy.process.wait_for_log("command=\"ms\"");
    assert_eq!(rig.proxy.process.log().matches("lacks a command").count(), 4);
}

fn replicated(first: Server, second: Server) -> Lab {
    let sites = BTreeMap::from([("a", Site::of(first)), ("b", Site::of(second))]);
    Lab::start_on(Memcached, sites, "{replicate: {to: [a, b]}}", |_| {})
}

#[test]
fn replicate_copies_to_and_from_1_6_9_and_crosses_no_reply() {
    for (first, second) in [(Memcached1_6_9, Memcached1_6_38), (Memcached1_6_38, Memcached1_6_9)] {
        let lab = replicated(start(first, &[]), start(second, &[]));
        let own = keys("own", 4);
        store_own_names(&mut lab.client(), &own);
        thread::scope(|scope| {
            for key in &own {
                let mut client = lab.client();
                scope.spawn(move || {
                    for _ in 0..300 {
                        client.exchange(format!("mg {key} v\r\n"), format!("VA 5\r\n{key}\r\n"));
                    }
                });
            }
            let mut client = lab.client();
            for key in keys("lock", 100) {
                assert_eq!(try_lock(Memcached, &mut client, &key), Ok(true));
                assert_eq!(lab.server("b").client().get(&key), hit("x"));
            }
        });
        lab.client().set("n", "1").unwrap();
        assert_eq!(lab.client().increment("n"), Ok(2));
        assert_eq!(lab.value("b", "n").as_deref(), Some("2"));
    }
}

/// A proxy whose pool `old` has only the classic commands, and the servers `old` and `new`.
fn with_classic_pool(route: &str) -> (Proxy, [Server; 2], Twemproxy) {
    let (twemproxy, old) = without_meta_commands();
    let new = start(Memcached1_6_38, &[]);
    let config = Config::default()
        .listener("app", Listener::new(Memcached, route))
        .pool("old", Pool::new(Memcached).servers([twemproxy.address()]))
        .pool("new", Pool::new(Memcached).servers([new.address()]));
    (Proxy::start(config), [old, new], twemproxy)
}

fn refused_copies(proxy: &Proxy) -> f64 {
    let labels = [("request", "copy"), ("reason", "refused")];
    proxy.admin().metric("cacheway_route_own_failures_total", &labels)
}

#[test]
fn a_server_without_meta_commands_is_given_copies() {
    let (proxy, [old, _new], _twemproxy) = with_classic_pool("{replicate: {to: [new, old]}}");
    let mut client = proxy.client("app");
    client.exchange("add n 7 100 1\r\n1\r\nincr n 1\r\n", "STORED\r\n2\r\n");
    old.client().exchange("get n\r\n", "VALUE n 7 1\r\n2\r\nEND\r\n");
    assert_eq!(refused_copies(&proxy), 0.0);
}

#[test]
fn a_leader_that_cannot_be_copied_from_keeps_the_only_counter() {
    let (proxy, [old, new], _twemproxy) = with_classic_pool("{replicate: {to: [old, new]}}");
    let mut client = proxy.client("app");
    client.set("n", "1").unwrap();
    assert_eq!((client.increment("n"), client.increment("n")), (Ok(2), Ok(3)));
    assert_eq!((old.client().get("n"), new.client().get("n")), (hit("3"), Ok(None)));
    let locks = [(); 2].map(|()| try_lock(Memcached, &mut client, "lock"));
    assert_eq!(locks, [Ok(true), Ok(false)]);
    // An `add` shows its own result.
    let copy = new.client().status_of("mg lock s t\r\n").unwrap();
    assert!(copy.starts_with("HD s1 t9") || copy == "HD s1 t100", "{copy}");
    assert_eq!(refused_copies(&proxy), 3.0);
}

#[test]
fn warm_up_uses_a_key_where_it_is_if_it_cannot_be_copied() {
    let (proxy, [old, new], _twemproxy) = with_classic_pool("{warm_up: {cold: new, warm: old}}");
    let mut client = proxy.client("app");
    for key in ["n", "lock", "text"] {
        old.client().set(key, "1").unwrap();
    }
    assert_eq!((client.get("n"), client.increment("n")), (hit("1"), Ok(2)));
    assert_eq!(try_lock(Memcached, &mut client, "lock"), Ok(false));
    assert_eq!(try_lock(Memcached, &mut client, "free"), Ok(true));
    assert_eq!((new.client().get("free"), new.client().get("n")), (hit("x"), Ok(None)));

    let line = client.status_of("gets text\r\n").unwrap();
    client.expect("1\r\nEND\r\n");
    let swap = format!("cas text 0 0 1 {}\r\n2\r\n", line.rsplit(' ').next().unwrap());
    client.exchange(swap.repeat(2), "STORED\r\nEXISTS\r\n");
    client.set("text", "new").unwrap();
    assert_eq!((client.get("text"), old.client().get("text")), (hit("new"), Ok(None)));
}
