//! Copies between Redis servers that refuse each other's dumps.

use std::thread;
use std::time::Instant;

use cacheway_tests::Protocol::Redis;
use cacheway_tests::{Client, Direction, Endpoint, Pool, Resp, Server, hit, wait_until};

use super::{
    calls, failures, redis, redis_6_2, restricted, run, run_at, start, start_with, valkey,
};
use crate::hot_keys::heat;
use crate::lab::{Lab, assert_refused, call, integer, texts};

const REPLICATE: &str = "{replicate: {to: [a, b]}}";
const WARM_UP: &str = "{warm_up: {cold: b, warm: a}}";

/// Bytes that are no text, and that would end a line or a string.
const BINARY: &[u8] = b"\0\r\n\xff$1 '";

/// A key of each type, with a write that depends on it and a read of all of it.
const TYPES: &[(&str, &str, &str)] = &[
    ("string", "APPEND K more", "GET K"),
    ("hash", "HSET K more 1", "HGETALL K"),
    ("list", "RPUSH K more", "LRANGE K 0 -1"),
    ("set", "SADD K more", "SMEMBERS K"),
    ("zset", "ZADD K 7 more", "ZRANGE K 0 -1"),
    ("stream", "XADD K * more 1", "XRANGE K - +"),
];

/// The stream has pending entries that were trimmed and deleted, an idle consumer, and a last id
/// beyond its last entry.
fn fill(client: &mut Client) {
    let binary: [&[&[u8]]; 6] = [
        &[b"SET", b"string", BINARY],
        &[b"HSET", b"hash", BINARY, BINARY, b"", b""],
        &[b"RPUSH", b"list", BINARY, b"", BINARY],
        &[b"SADD", b"set", BINARY, b""],
        &[b"ZADD", b"zset", b"0.1", BINARY],
        &[b"XADD", b"stream", b"1-1", BINARY, BINARY],
    ];
    for words in binary {
        assert!(!matches!(client.call(words), Resp::Error(_)));
    }
    let many: Vec<_> = (0..3000).map(|number| number.to_string()).collect();
    let many = many.join(" ");
    run(client, &format!("HSET hash {many}; RPUSH list {many}; SADD set {many}; ZADD zset {many}"));
    run(client, "ZADD zset -inf a +inf b 0.30000000000000004 c 1.7976931348623157e308 d 5e-324 e");
    run(
        client,
        "XADD stream 2-1 f 1 f 2; XADD stream 3-1 f 3; XADD stream 4-1 f 4; XADD stream 10-1 f 5;
         XGROUP CREATE stream readers 0; XREADGROUP GROUP readers ann COUNT 4 STREAMS stream >;
         XCLAIM stream readers bob 0 2-1; XGROUP CREATECONSUMER stream readers idle;
         XGROUP CREATE stream late $; XTRIM stream MAXLEN 4; XDEL stream 3-1 10-1",
    );
    client.call(&[&b"XADD"[..], b"stream", b"11-0", BINARY, BINARY]);
    run(client, "XADD stream 12-0 f 6; XDEL stream 12-0");
    for (key, ..) in TYPES {
        run(client, &format!("EXPIRE {key} 1000"));
    }
}

fn field<'a>(report: &'a Resp, name: &str) -> &'a Resp {
    let mut pairs = report.items().chunks(2);
    &pairs.find(|pair| pair[0] == Resp::bulk(name)).unwrap()[1]
}

/// All that a server holds under `key`, in a form that is the same for every version.
fn contents(client: &mut Client, key: &str) -> Vec<String> {
    let kind = run(client, &format!("TYPE {key}")).text();
    let mut lines = Vec::new();
    let mut ask = |command: &str| run(client, &command.replace('K', key));
    match &kind[..] {
        "none" => {}
        "string" => lines.push(format!("{:?}", ask("GET K"))),
        "list" => lines.push(format!("{:?}", ask("LRANGE K 0 -1"))),
        "set" => lines.extend(ask("SMEMBERS K").items().iter().map(|it| format!("{it:?}"))),
        "hash" => lines.extend(ask("HGETALL K").items().chunks(2).map(|it| format!("{it:?}"))),
        "zset" => {
            for pair in ask("ZRANGE K 0 -1 WITHSCORES").items().chunks(2) {
                let score: f64 = pair[1].text().parse().unwrap();
                lines.push(format!("{:?} {}", pair[0], score.to_bits()));
            }
        }
        _ => {
            let report = ask("XINFO STREAM K FULL COUNT 0");
            for name in ["entries", "last-generated-id"] {
                lines.push(format!("{:?}", field(&report, name)));
            }
            for group in field(&report, "groups").items() {
                let facts = ["name", "last-delivered-id", "pending"].map(|it| field(group, it));
                let consumers = field(group, "consumers").items().iter();
                let names: Vec<_> = consumers.map(|consumer| field(consumer, "name")).collect();
                lines.push(format!("{facts:?} {names:?}"));
            }
        }
    }
    lines.sort();
    [vec![kind], lines].concat()
}

fn held(lab: &Lab, server: &str, key: &str) -> Vec<String> {
    contents(&mut lab.server(server).client(), key)
}

/// Writes each type through the proxy, and holds each of the `copies` to `a`. A copy is a server, and
/// what its keys have in front.
fn assert_replicated(lab: &Lab, client: &mut Client, copies: &[(&str, &str)]) {
    fill(&mut lab.server("a").client());
    for (key, write, _) in TYPES {
        run(client, &write.replace('K', key));
        let original = held(lab, "a", key);
        assert_eq!(original[0], *key);
        for (server, prefix) in copies {
            let name = format!("{prefix}{key}");
            assert!(held(lab, server, &name) == original, "{name} differs in {server}");
            assert!((900..=1000).contains(&lab.ttl(server, &name)), "{name} in {server}");
        }
    }
    for (server, _) in copies {
        assert_eq!(run_at(lab, server, "KEYS *cw:copy*").items(), []);
    }
}

fn without(commands: [&str; 2]) -> Server {
    let arguments = commands.map(|name| ["--rename-command", name, ""]);
    Server::start_with(Redis, Endpoint::ipv4(), arguments.as_flattened())
}

/// Sources, each with a destination that can't get a dump from it.
fn mismatches() -> impl Iterator<Item = [Server; 2]> {
    let pairs: [fn() -> [Server; 2]; 6] = [
        || [valkey(), redis()],
        || [redis(), redis_6_2()],
        || [restricted(redis_6_2(), "-dump"), valkey()],
        || [redis(), restricted(redis(), "-restore -@scripting")],
        || [without(["DUMP", "EVAL"]), redis()],
        || [redis(), without(["RESTORE", "EVAL"])],
    ];
    pairs.into_iter().map(|pair| pair())
}

#[test]
fn a_counter_reaches_an_older_copy_and_the_log_says_how_once() {
    let lab = start([valkey(), redis()], REPLICATE);
    let mut client = lab.client();
    for count in 1..=50 {
        assert_eq!(client.increment("visits"), Ok(count));
    }
    assert_eq!(lab.value("b", "visits").as_deref(), Some("50"));
    assert_eq!(lab.ttl("b", "visits"), -1);
    assert_eq!((failures(&lab, "copy", "fallback"), failures(&lab, "copy", "refused")), (50, 0));
    let words = "keys are copied by type: ERR DUMP payload version or checksum are wrong";
    lab.proxy.process.wait_for_log(words);
    let log = lab.proxy.process.log();
    let lines: Vec<_> = log.lines().filter(|line| line.contains(words)).collect();
    assert!(lines.len() == 1 && lines[0].contains(&lab.relay("b").address().to_string()), "{log}");
}

#[test]
fn replicate_copies_every_type() {
    for (number, servers) in mismatches().enumerate() {
        let lab = start(servers, "{replicate: {to: [a, b], ack: all}}");
        let mut client = lab.client();
        run(&mut client, &format!("HELLO {}", 2 + number % 2));
        assert_replicated(&lab, &mut client, &[("b", "")]);
    }
}

#[test]
fn warm_up_copies_every_type_for_reads_and_for_writes() {
    for (number, servers) in mismatches().enumerate() {
        let lab = start(servers, WARM_UP);
        let mut client = lab.client();
        run(&mut client, &format!("HELLO {}", 3 - number % 2));
        fill(&mut lab.server("a").client());
        for (key, write, read) in TYPES {
            let original = held(&lab, "a", key);
            run(&mut client, &read.replace('K', key));
            assert!(held(&lab, "b", key) == original, "{key} differs in pair {number}");

            run_at(&lab, "b", &format!("DEL {key}"));
            run(&mut client, &write.replace('K', key));
            assert!((900..=1000).contains(&lab.ttl("b", key)), "{key} has started from nothing");
            assert_eq!(held(&lab, "a", key), ["none"]);
        }
    }
}

#[test]
fn a_stream_keeps_its_counters_and_may_be_empty() {
    let lab = start([valkey(), redis()], REPLICATE);
    fill(&mut lab.server("a").client());
    run(
        &mut lab.client(),
        "XACK stream readers 4-1; XGROUP CREATE new g $ MKSTREAM;
         XADD trimmed 5-5 f v; XGROUP CREATE trimmed g 0; XREADGROUP GROUP g c STREAMS trimmed >;
         XTRIM trimmed MAXLEN 0",
    );
    for key in ["stream", "new", "trimmed"] {
        assert_eq!(held(&lab, "b", key), held(&lab, "a", key));
        let counters = ["a", "b"].map(|server| {
            let report = run_at(&lab, server, &format!("XINFO STREAM {key} FULL"));
            let groups = field(&report, "groups").items().iter();
            let own = ["entries-added", "max-deleted-entry-id"].map(|name| field(&report, name));
            let read = groups.map(|group| field(group, "entries-read"));
            read.chain(own).cloned().collect::<Vec<_>>()
        });
        assert_eq!(counters[1], counters[0], "{key}");
    }
}

#[test]
fn fields_keep_their_times() {
    let route = "{replicate: {to: [{rewrite: {route: a, add_prefix: 'a:'}},
                                   {rewrite: {route: b, add_prefix: 'b:'}}]}}";
    let lab = start([valkey(), restricted(valkey(), "-restore")], &route.replace('\n', ""));
    run_at(&lab, "a", "HSET a:h short 1 long 2; HPEXPIREAT a:h 4000000000123 FIELDS 1 short");
    run(&mut lab.client(), "HSET h more 3");
    let times = run_at(&lab, "b", "HPEXPIRETIME b:h FIELDS 3 short long more");
    assert_eq!(times.items().iter().map(integer).collect::<Vec<_>>(), [4000000000123, -1, -1]);
}

#[test]
fn a_field_never_loses_its_time_in_a_copy() {
    for (source, missing) in
        [(valkey(), "HPEXPIREAT"), (restricted(valkey(), "-hpexpiretime"), "NOPERM")]
    {
        let lab = start([source, redis()], REPLICATE);
        run_at(&lab, "a", "HSET h short 1; HEXPIRE h 1000 FIELDS 1 short");
        run_at(&lab, "b", "HSET h old 1");
        run(&mut lab.client(), "HSET h more 2");
        assert_eq!(integer(&run_at(&lab, "b", "DBSIZE")), 0);
        assert_eq!(failures(&lab, "copy", "refused"), 1);
        lab.proxy.process.wait_for_log(missing);
    }
}

#[test]
fn warm_serves_a_key_that_cannot_be_copied() {
    let lab = start([valkey(), redis()], WARM_UP);
    run_at(&lab, "a", "HSET h short 1; HEXPIRE h 1000 FIELDS 1 short");
    let mut client = lab.client();
    assert_eq!(call(&mut client, "HGET h short"), Resp::bulk("1"));
    assert_eq!(integer(&call(&mut client, "HSET h more 2")), 1);
    assert_refused(call(&mut client, "RENAME h other"), "can't be copied");
    assert_eq!(held(&lab, "b", "h"), ["none"]);
    assert_eq!(texts(&run_at(&lab, "a", "HMGET h short more")), ["1", "2"]);
}

#[test]
fn a_key_over_the_limit_is_removed_from_the_copy() {
    let lab = start([valkey(), redis()], REPLICATE);
    let thousand = "x ".repeat(1000);
    let mut direct = lab.server("a").client();
    for _ in 0..1000 {
        run(&mut direct, &format!("RPUSH long {thousand}"));
    }
    run_at(&lab, "b", "RPUSH long old");
    assert_eq!(integer(&run(&mut lab.client(), "RPUSH long more")), 1_000_001);
    assert_eq!(held(&lab, "b", "long"), ["none"]);
    lab.proxy.process.wait_for_log("more than 1000000 elements");
}

#[test]
fn a_value_that_another_proxy_has_stored_meanwhile_stays() {
    let lab = start([valkey(), redis()], WARM_UP);
    run_at(&lab, "a", "SET first 1; SET string old; SADD set old");
    for (read, write) in [("GET string", "SET string new"), ("SMEMBERS set", "SADD set new")] {
        // After a refused dump, the next copy is by type from its start.
        run_at(&lab, "b", "DEL first");
        let mut client = lab.client();
        assert_eq!(client.get("first"), hit("1"));
        let asked = || calls(&lab, "a", "type") + calls(&lab, "a", "dump");
        let before = asked();
        lab.relay("a").stall(Direction::Replies);
        thread::scope(|scope| {
            let reader = scope.spawn(|| run(&mut client, read));
            wait_until("the copy has begun", || asked() > before);
            run_at(&lab, "b", write);
            lab.relay("a").heal();
            assert_eq!(reader.join().unwrap(), run_at(&lab, "b", read));
        });
    }
    assert_eq!(lab.value("b", "string").as_deref(), Some("new"));
    assert_eq!(texts(&run_at(&lab, "b", "SMEMBERS set")), ["new"]);
    assert_eq!(integer(&run_at(&lab, "b", "DBSIZE")), 3);
}

#[test]
fn a_reader_of_the_copy_never_sees_half() {
    let lab = start([valkey(), redis()], REPLICATE);
    let mut client = lab.client();
    run(&mut client, &format!("RPUSH list {}", "element ".repeat(5000)));
    let mut reader = lab.server("b").client();
    thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for _ in 0..20 {
                run(&mut client, "LSET list 0 changed");
            }
        });
        loop {
            assert_eq!(integer(&run(&mut reader, "LLEN list")), 5000);
            if writer.is_finished() {
                break;
            }
        }
    });
}

#[test]
fn a_refused_dump_is_tried_only_now_and_then_until_it_works() {
    let lab = start([redis(), restricted(redis(), "-restore")], REPLICATE);
    let mut client = lab.client();
    let started = Instant::now();
    for _ in 0..50 {
        client.increment("n").unwrap();
    }
    assert!(calls(&lab, "b", "restore") as u64 <= 1 + started.elapsed().as_secs() / 5);

    run_at(&lab, "b", "ACL SETUSER default +restore; CONFIG RESETSTAT");
    wait_until("dumps are back", || {
        client.increment("n").is_ok() && calls(&lab, "b", "restore") > 0
    });
    let by_type = calls(&lab, "a", "type");
    let count = client.increment("n").unwrap();
    assert_eq!(lab.value("b", "n"), Some(count.to_string()));
    assert_eq!(calls(&lab, "a", "type"), by_type);
}

#[test]
fn copies_by_type_pass_other_routes() {
    for (second, prefix) in [
        ("{rewrite: {route: b, add_prefix: 'new:'}}", "new:"),
        ("{ttl: {route: b, max: 1h}}", ""),
        ("{failover: {to: [b, c], when: [down, miss]}}", ""),
        ("{warm_up: {cold: b, warm: c}}", ""),
        ("{lease: {route: b, stale_for: 1m}}", ""),
    ] {
        let route = format!("{{ttl: {{max: 1h, route: {{replicate: {{to: [a, {second}]}}}}}}}}");
        let lab = start([valkey(), redis_6_2(), redis()], &route);
        assert_replicated(&lab, &mut lab.client(), &[("b", prefix)]);
    }
}

#[test]
fn keys_are_read_by_type_through_other_routes() {
    for first in [
        "{warm_up: {cold: a, warm: c}}",
        "{replicate: {to: [a, c]}}",
        "{failover: {to: [c, a], when: [down, miss]}}",
    ] {
        let route = format!("{{replicate: {{to: [{first}, b]}}}}");
        let lab = start([valkey(), redis(), redis()], &route);
        assert_replicated(&lab, &mut lab.client(), &[("b", "")]);
    }
}

#[test]
fn a_nested_copy_that_refuses_a_dump_gets_the_key_from_its_neighbour() {
    for inner in ["[b, c]", "[c, b]"] {
        let route = format!("{{replicate: {{to: [a, {{replicate: {{to: {inner}}}}}]}}}}");
        let lab = start([valkey(), valkey(), redis()], &route);
        assert_replicated(&lab, &mut lab.client(), &[("b", ""), ("c", "")]);
    }
}

#[test]
fn a_cluster_and_a_pattern_of_keys_take_a_copy_by_type() {
    let bus = Endpoint::ipv4();
    let port = bus.address().tcp().port().to_string();
    let options = ["--cluster-enabled", "yes", "--cluster-port", &port];
    let node =
        restricted(Server::start_with(Redis, Endpoint::ipv4(), &options), "resetkeys ~app:*");
    let mut direct = node.client();
    run(&mut direct, "CLUSTER ADDSLOTSRANGE 0 16383");
    wait_until("the cluster is whole", || run(&mut direct, "CLUSTER INFO").text().contains(":ok"));
    let route = "{replicate: {ack: all, to: [a, {rewrite: {route: cluster, add_prefix: 'app:'}}]}}";
    let lab = start_with([valkey()], route, |config| {
        let pool = Pool::new(Redis).servers([node.address()]).with("protocol", "redis_cluster");
        config.pools.insert("cluster".into(), pool);
    });
    let mut client = lab.client();
    wait_until("the slots are known", || client.set("ready", "1").is_ok());
    for key in ["plain", "{tag}ged", "open{", "{}empty", "a}b{c"] {
        run(&mut client, &format!("SADD {key} member"));
        assert_eq!(texts(&run(&mut direct, &format!("SMEMBERS app:{key}"))), ["member"]);
    }
}

#[test]
fn a_memory_pool_gives_strings_to_an_old_server_and_takes_no_structure() {
    let add_memory = |config: &mut cacheway_tests::Config| {
        config.pools.insert("memory".into(), Pool::new(Redis).with("memory", "16MiB"));
    };
    let lab = start_with([redis_6_2()], "{replicate: {to: [memory, a]}}", add_memory);
    assert_eq!(lab.client().increment("n"), Ok(1));
    assert_eq!(lab.value("a", "n").as_deref(), Some("1"));

    let lab = start_with([redis()], "{warm_up: {cold: memory, warm: a}}", add_memory);
    run_at(&lab, "a", "HSET h f v");
    assert_eq!(integer(&call(&mut lab.client(), "PEXPIRE h 100000")), 1);
    assert_eq!((failures(&lab, "copy", "refused"), lab.ttl("a", "h") > 0), (1, true));
    lab.proxy.process.wait_for_log("needs a real Redis");
}

#[test]
fn repairs_and_hot_copies_go_by_type_too() {
    let lab = start([redis(), valkey()], "{replicate: {to: [a, b], repair: true}}");
    lab.put("b", "k", "v");
    assert_eq!(lab.client().get("k"), hit("v"));
    wait_until("the copy is repaired", || lab.value("a", "k").is_some());

    let lab = start([valkey(), redis()], "{hot_copies: {route: a, pool: b, ttl: 100s}}");
    lab.put("a", "k", "v");
    let mut client = lab.client();
    heat(&lab.proxy, &mut client, "k");
    wait_until("the copy is filled", || client.get("k") == hit("v") && lab.ttl("b", "k") != -2);
    assert!((1..=100).contains(&lab.ttl("b", "k")));
}
