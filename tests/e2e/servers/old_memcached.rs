//! memcached before 1.6.18, whose meta commands differ or are missing.

use std::collections::BTreeMap;
use std::thread;

use cacheway_tests::Protocol::Memcached;
use cacheway_tests::Release::{Memcached1_6_9, Memcached1_6_38};
use cacheway_tests::{Client, Rig, Server, Setup, Twemproxy, hit};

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
