//! The corners of Redis's string, expiry and key commands, and what lies beyond them.

use std::collections::BTreeSet;

use cacheway_tests::Protocol::Redis;
use cacheway_tests::{Client, MIB, Resp, Server, hit, wait_until};

use crate::comparison::{Delivery, WHOLE, compare_memory_pool};
use crate::redis::scripts;
use crate::support::{assert_error, keys, store_own_names};

#[test]
fn options_and_errors() {
    let table = scripts(&[
        ("set", "SET a 1 NX XX; SET a 1 NX NX GET; SET a 2 NX GET; SET b 1 XX GET; SET a 1 EX; SET a 1 EX 1 PX 1; SET a 1 EX 1 KEEPTTL;
            SET a 1 KEEPTTL EX 1; SET a 1 PERSIST; SET a 1 EX text; SET a 1 EX -1; SET a 1 EX 9223372036854775807;
            SET a 1 PX 9223372036854775807; SET a 3 EXAT 1 EXAT 4000000000; SET a 4 KEEPTTL; EXPIRETIME a; SET a 5; TTL a;
            SET a 6 PXAT 1; GET a; SETEX a 0 x; PSETEX a -1 x; SETEX a text x; MSETNX a 1 b"),
        ("getex", "GETEX a EX 0; GETEX a NX; SET a x; GETEX a EX 0; GETEX a KEEPTTL; GETEX a PXAT 4000000000499; EXPIRETIME a;
            GETEX a; PEXPIRETIME a; GETEX a PERSIST EX 1; GETEX a PERSIST; TTL a; GETEX a EXAT 1; EXISTS a"),
        ("expire", "EXPIRE a 1 NX XX; EXPIRE a 1 GT LT; EXPIRE a 1 SOON; SET a x; EXPIRE a 9223372036854775807; EXPIREAT a 4000000000 XX;
            EXPIREAT a 4000000000 GT; EXPIREAT a 4000000000 LT; EXPIREAT a 4000000001 NX; EXPIREAT a 4000000000 GT;
            PEXPIREAT a 4000000000500 XX GT; EXPIRETIME a; PEXPIRE a -9223372036854775808; PERSIST a"),
        ("ranges", "GETRANGE a 0 -1; SETRANGE a -1 x; SETRANGE a 3 xyz; GET a; GETRANGE a -100 -200; GETRANGE a -200 -100;
            GETRANGE a 4 2; GETRANGE a -2 9223372036854775807; GETRANGE a -9223372036854775808 0; GETRANGE a x 1"),
        ("numbers", "DECRBY n -9223372036854775808; INCRBY n +1; SET n 01; INCR n; SET n -9223372036854775808; DECR n;
            SET f 0.1; INCRBYFLOAT f 0.2; INCRBYFLOAT f -0.3; INCRBYFLOAT f 5.0e3; INCRBYFLOAT f inf; INCRBYFLOAT f nan;
            INCRBYFLOAT f text; INCRBYFLOAT g 10.50; INCRBYFLOAT g 0.1; SET t 1 EXAT 4000000000; INCR t; APPEND t 0; EXPIRETIME t"),
        ("subsequences", "MSET a abcdefgabc b xbcdyfgcab; LCS a b; LCS a b LEN; LCS a b IDX; LCS a b IDX MINMATCHLEN 3 WITHMATCHLEN;
            LCS a b IDX LEN; LCS a b MINMATCHLEN; LCS a none; LCS none none IDX"),
        ("databases", "SET a 0 EXAT 4000000000; COPY a a; COPY a a DB 1; COPY a a DB 1; COPY a b DB 16; COPY a b DB; MOVE a 0; MOVE a 1; MOVE a 2;
            DBSIZE; SELECT 1; EXPIRETIME a; RENAME a a; RENAMENX a a; RANDOMKEY; FLUSHDB; DBSIZE; RANDOMKEY; SELECT 2; KEYS *; GET a;
            FLUSHALL NOW; FLUSHALL ASYNC; GET a"),
        ("patterns", r"SET he*lo x; KEYS *; KEYS h?\*lo; KEYS h\*; KEYS *l; KEYS *e*o*; KEYS [g-i]e*; KEYS [i-g]e*; KEYS [^h]*; KEYS [^a]*;
            KEYS he[\*]lo; KEYS he*l[o; KEYS he*lo?; KEYS []*; KEYS **o; SCAN 0 MATCH h* TYPE STRING COUNT 1000; SCAN 0 TYPE hash;
            SCAN 0 COUNT 0; SCAN 0 COUNT x; SCAN 0 MATCH"),
        ("restore", "SET a x; RESTORE a 0 x; RESTORE b -1 x; RESTORE b text x; RESTORE b 0 x BOGUS; RESTORE a 0 0123456789ab REPLACE; GET a"),
    ]);
    compare_memory_pool(Redis, WHOLE, &table);
}

/// In one piece only, since the marker of a turn would be queued.
#[test]
fn transactions() {
    let script = "MULTI; SET a x; INCR a; MGET a b; PING; ECHO x; COPY a b; DEL a b; EXEC; MULTI; EXEC;
            WATCH a; MULTI; SET a 1; EXEC; WATCH a; EXPIRE a 100; MULTI; SET a 2; EXEC; WATCH b; SET b 1; UNWATCH; MULTI; GET a; EXEC";
    compare_memory_pool(Redis, &[Delivery::Pipelined], &scripts(&[("transactions", script)]));
}

/// The reply to `HELLO` names the server, so it is left out of the comparison.
#[test]
fn resp3() {
    let rig = super::start(Redis, "1MiB");
    let reference = Server::system(Redis);
    let [ours, theirs] = [rig.client(), reference.client()].map(|mut client| {
        client.call(&["HELLO", "3"]);
        client.send("GET a\r\nSET a x GET\r\nMGET a b\r\nLCS a a IDX\r\nWATCH a\r\nDEL a\r\nMULTI\r\nEXEC\r\nQUIT\r\n");
        client.read_until_closed()
    });
    assert!(ours == theirs && ours.starts_with("_\r\n"), "{ours:?}\n{theirs:?}");
}

#[test]
fn anything_else_says_that_it_needs_a_real_redis() {
    let rig = super::start(Redis, "1MiB");
    let mut client = rig.client();
    for command in [
        "HSET h f v",
        "LRANGE l 0 -1",
        "BLPOP l 0",
        "SETBIT a 1 1",
        "SORT a",
        "EVAL return(1) 1 a",
        "SCRIPT LOAD return(1)",
        "PUBLISH channel x",
        "SUBSCRIBE channel",
        "OBJECT FREQ a",
    ] {
        let reply = client.call(&command.split(' ').collect::<Vec<_>>());
        assert!(needs_real_redis(&reply), "{command}: {reply:?}");
    }
    client.exchange("MULTI\r\nSET a x\r\nLPUSH l x\r\n", "+OK\r\n+QUEUED\r\n+QUEUED\r\n");
    assert!(needs_real_redis(&client.call(&["EXEC"])));
    assert_eq!(client.get("a"), Ok(None));
}

fn needs_real_redis(reply: &Resp) -> bool {
    matches!(reply, Resp::Error(text) if text.contains("needs a real Redis"))
}

fn copy(key: &str, from: &mut Client, to: &mut Client) -> Resp {
    let Resp::Bulk(payload) = from.call(&["DUMP", key]) else { panic!("{key} has no dump") };
    to.call(&[b"RESTORE".as_slice(), key.as_bytes(), b"0", &payload, b"REPLACE"])
}

#[test]
fn dumps_pass_to_and_from_a_real_redis() {
    let rig = super::start(Redis, "8MiB");
    let server = Server::system(Redis);
    let mut ours = rig.client();
    let mut theirs = server.client();
    let noise = |length| (0..length).map(|_| fastrand::alphanumeric()).collect::<String>();
    let numbers = ["", "-7", "300", "-70000", "5000000000", "007"].map(String::from);
    let compressible = ["ab".repeat(20), "abc".repeat(100_000)];
    for value in numbers.into_iter().chain(compressible).chain([63, 64, 16_383, 16_384].map(noise))
    {
        theirs.set("a", &value).unwrap();
        assert_eq!(copy("a", &mut theirs, &mut ours), Resp::Simple("OK".into()));
        assert_eq!(ours.get("a"), hit(&value));
        theirs.delete("a").unwrap();
        assert_eq!(copy("a", &mut ours, &mut theirs), Resp::Simple("OK".into()));
        assert_eq!(theirs.get("a"), hit(value));
    }
    theirs.call(&["RPUSH", "list", "x"]);
    assert!(needs_real_redis(&copy("list", &mut theirs, &mut ours)));
    theirs.set("large", &"v".repeat(5 * MIB)).unwrap();
    let refusal = copy("large", &mut theirs, &mut ours);
    assert!(matches!(refusal, Resp::Error(text) if text.contains("maximum allowed size")));
}

#[test]
fn a_value_that_is_too_large_is_refused_and_leaves_no_old_one() {
    let rig = super::start(Redis, "1MiB");
    let mut client = rig.client();
    let large = "v".repeat(MIB / 2);
    client.set("a", "old").unwrap();
    assert_error("-ERR string exceeds", client.status_of("SETRANGE a 9223372036854775807 x\r\n"));
    assert_eq!(client.get("a"), hit("old"));
    assert_error("-ERR string exceeds", client.set("a", &large));
    assert_eq!(client.get("a"), Ok(None));
    assert!(matches!(client.call(&["MSET", "a", "x", "b", &large]), Resp::Error(_)));
    assert_eq!(client.call(&["DBSIZE"]), Resp::Integer(0));
}

#[test]
fn scan_and_dbsize_see_every_living_key() {
    let rig = super::start(Redis, "64MiB");
    let mut client = rig.client();
    let keys = keys("key", 300);
    store_own_names(&mut client, &keys);
    client.exchange("PSETEX brief 1 x\r\n", "+OK\r\n");
    wait_until("the brief key expires", || client.call(&["DBSIZE"]) == Resp::Integer(300));
    let mut found = Vec::new();
    let mut cursor = "0".to_owned();
    loop {
        let page = client.call(&["SCAN", &cursor]);
        assert!(page.items()[1].items().len() <= 10);
        found.extend(page.items()[1].items().iter().map(Resp::text));
        cursor = page.items()[0].text();
        if cursor == "0" {
            break;
        }
    }
    assert_eq!(found.len(), keys.len());
    assert_eq!(BTreeSet::from_iter(found), BTreeSet::from_iter(keys));
}

#[test]
fn a_watch_sees_another_clients_write() {
    let rig = super::start(Redis, "1MiB");
    let mut watcher = rig.client();
    watcher.exchange("SET a 1\r\nWATCH a\r\n", "+OK\r\n+OK\r\n");
    rig.client().set("a", "1").unwrap();
    watcher.exchange("MULTI\r\nSET a 2\r\nEXEC\r\n", "+OK\r\n+QUEUED\r\n*-1\r\n");
    assert_eq!(watcher.get("a"), hit("1"));
}
