//! Commands whose keys live on different servers.

use cacheway_tests::Protocol::Redis;
use cacheway_tests::{Resp, Rig, hit};

use super::scripts;
use crate::comparison::{WHOLE, compare};
use crate::support::{keys, own_names, store_own_names};

#[test]
fn split_commands_answer_as_one_server_would() {
    let table = scripts(&[
        (
            "in order",
            "MSET a 1 b 2 c 3 d 4 e 5 f 6 g 7 h 8; MGET h x g f y e d c z b a; MGET x y z; MGET a",
        ),
        (
            "counted",
            "MSET a 1 b 2 c 3 d 4 e 5 f 6; EXISTS a b x c d; TOUCH f e x d; DEL a x b c; UNLINK c d e y; MGET a d f",
        ),
        (
            "repeated keys",
            "MSET a 1 b 2 a 3 c 4 b 5; MGET a b a c b; EXISTS a a b a; TOUCH a a; DEL a a b b; MGET a b c",
        ),
        (
            "mixed types",
            "MSET a 1 b 2; RPUSH c x; HSET d f v; MGET a c b d; GET c; EXISTS a c d; DEL a b c d",
        ),
    ]);
    compare(Redis, WHOLE, &table);
}

#[test]
fn a_split_command_is_one_request_for_each_server() {
    let rig = Rig::start(Redis);
    let mut client = rig.client();
    let keys = keys("key", 60);
    store_own_names(&mut client, &keys);
    assert_eq!(client.get_many(&keys), own_names(&keys));
    let delete: Vec<&str> = ["UNLINK"].into_iter().chain(keys.iter().map(String::as_str)).collect();
    assert_eq!(client.call(&delete), Resp::Integer(60));
    for server in &rig.servers {
        let calls = server.client().call(&["INFO", "commandstats"]).text();
        assert!(calls.contains("cmdstat_mget:calls=1,"), "{calls}");
        assert!(calls.contains("cmdstat_unlink:calls=1,"), "{calls}");
    }
}

#[test]
fn other_commands_need_their_keys_on_one_server() {
    let rig = Rig::start(Redis);
    let mut client = rig.client();
    let keys = keys("key", 60);
    store_own_names(&mut client, &keys);
    let here = rig.servers[0].holds(&keys);
    let there = rig.servers[1].holds(&keys);
    let a = &here[0];
    let b = &there[0];
    for command in [
        format!("RENAME {a} {b}"),
        format!("COPY {a} {b} REPLACE"),
        format!("MSETNX {a} 1 {b} 2"),
        format!("SUNION {a} {b}"),
        format!("BITOP OR {a} {b}"),
        format!("ZUNIONSTORE {a} 1 {b}"),
        format!("SORT {a} STORE {b}"),
        format!("XREAD STREAMS {a} {b} 0 0"),
        format!("EVAL return(1) 2 {a} {b}"),
    ] {
        let refusal = "-CROSSSLOT Keys in request don't hash to the same slot\r\n";
        client.exchange(command + "\r\n", refusal);
    }
    assert_eq!(client.get_many(&keys), own_names(&keys));

    // Sharing a server is enough: they need no common tag.
    client.exchange(format!("RENAME {a} {}\r\n", here[1]), "+OK\r\n");
    assert_eq!(client.get(&here[1]), hit(a));
}
