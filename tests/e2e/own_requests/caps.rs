//! `ttl`'s cap, on servers that refuse `PEXPIRE ... LT`.

use cacheway_tests::Server;

use super::{calls, failures, redis, redis_6_2, restricted, run, run_at, start};
use crate::lab::{assert_refused, call};

const TTL: &str = "{ttl: {route: a, max: 300s}}";

fn without_scripts() -> Server {
    restricted(redis_6_2(), "-@scripting")
}

#[test]
fn an_old_server_gets_the_cap_and_keeps_a_shorter_time() {
    for server in [redis_6_2(), without_scripts()] {
        let lab = start([server], TTL);
        run_at(&lab, "a", "HSET short f v; EXPIRE short 100; HSET long f v; EXPIRE long 9000");
        let mut client = lab.client();
        for (key, time) in [("new", 300), ("short", 100), ("long", 300)] {
            run(&mut client, &format!("HSET {key} g v"));
            assert!((time - 50..=time).contains(&lab.ttl("a", key)), "{key}");
            run(&mut client, "HELLO 3");
        }
        run(&mut client, "HDEL new g");
        assert_eq!(lab.ttl("a", "new"), -2);
        assert_eq!((failures(&lab, "cap", "fallback"), failures(&lab, "cap", "refused")), (4, 0));
        lab.proxy.process.wait_for_log("without PEXPIRE's LT: ERR wrong number of arguments");
    }
}

#[test]
fn a_shorter_time_that_is_set_during_the_cap_is_put_back() {
    // `PTTL` goes to a server that shows the key as it was before another client gave it a time.
    let route = "{ttl: {max: 300s, route: {by_command: {read: b, default: a}}}}";
    let lab = start([without_scripts(), redis()], route);
    run_at(&lab, "b", "HSET k f v");
    run_at(&lab, "a", "HSET k f v; EXPIRE k 100");
    run(&mut lab.client(), "HSET k g v");
    assert!((50..=100).contains(&lab.ttl("a", "k")));
    assert_eq!(calls(&lab, "a", "exec"), 2);
}

#[test]
fn a_key_that_cannot_be_capped_is_deleted_and_its_client_is_told() {
    let lab = start([restricted(redis(), "-pexpire")], TTL);
    let mut client = lab.client();
    assert_refused(call(&mut client, "HSET k f v"), "can't be capped");
    assert_eq!((lab.ttl("a", "k"), failures(&lab, "cap", "refused")), (-2, 1));
    lab.proxy.process.wait_for_log("no permissions to run the 'pexpire' command");

    // A key that expires in time needs no cap.
    run(&mut client, "SET n 1 EX 100; INCR n");
    assert_eq!(lab.value("a", "n").as_deref(), Some("2"));
}

#[test]
fn the_cap_reaches_every_copy_and_a_spare() {
    let copies = "{rewrite: {add_prefix: 'x:', route: {replicate: {to: [a, b]}}}}";
    for first in [redis_6_2(), without_scripts(), redis()] {
        let lab = start([first, redis_6_2()], &format!("{{ttl: {{max: 300s, route: {copies}}}}}"));
        run(&mut lab.client(), "HSET k f v");
        assert!(["a", "b"].iter().all(|name| (250..=300).contains(&lab.ttl(name, "x:k"))));
    }
    let route = "{gutter: {primary: {reject: out}, spare: a, ttl: 300s, allow_stateful: true}}";
    let lab = start([redis_6_2()], route);
    run(&mut lab.client(), "INCR n");
    assert!((250..=300).contains(&lab.ttl("a", "n")));
}
