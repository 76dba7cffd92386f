//! Routes that keep copies or change keys must look like one server while nothing fails.

use cacheway_tests::Protocol::{Memcached, Redis};
use cacheway_tests::{Protocol, Server, resp};

use crate::lab::Lab;

const TREES: &[&str] = &[
    "{local_cache: {route: {coalesce: {route: a}}, keys: all, misses: true, ttl: 1h}}",
    "{hot_copies: {route: {delete_stream: {route: a, to: [c], sync: 1s}}, pool: b}}",
    "{failover: {to: [a, b]}}",
    "{failover: {to: [a, b], when: [down, miss]}}",
    "{gutter: {primary: a, spare: b}}",
    "{warm_up: {cold: a, warm: b}}",
    "{replicate: {to: [a, b], read: spread, repair: true}}",
    "{shadow: {route: a, to: b}}",
    "{rewrite: {route: {replicate: {to: [{gutter: {primary: a, spare: b}}, {warm_up: {cold: c, warm: b}}]}}, add_prefix: 'p:'}}",
    // The same server twice: invalidating the second must not undo the write to the first.
    "{failover: {to: [a, a]}}",
];

for_both_protocols!(a_pipeline_on_a_few_keys_gets_one_servers_replies);

/// Every command depends on the order of those before it.
fn pipeline(protocol: Protocol) -> Vec<u8> {
    let memcached = [
        "set K 0 0 1\r\n5",
        "get K",
        "incr K 2",
        "append K 0 0 1\r\n0",
        "delete K",
        "add K 7 0 1\r\n1",
        "get K k0 K",
        "touch K 100",
        "mg K v f k",
        "ma K q",
        "md K q",
        "gat 100 K k1",
        "set K 0 0 1 noreply\r\n9",
        "replace K 3 0 2\r\n42",
    ];
    let redis = [
        "SET K 5",
        "GET K",
        "INCR K",
        "APPEND K 0",
        "DEL K k1",
        "SET K 1 NX",
        "MGET K k0 K",
        "EXPIRE K 100",
        "RPUSH K x",
        "LRANGE K 0 -1",
        "MSET K 3 k2 4",
        "EXISTS K k0",
        "LMPOP 1 K LEFT",
        "GETDEL K",
        "RENAME K k0",
        "TYPE K",
    ];
    let mut random = fastrand::Rng::with_seed(3);
    let command = |_| {
        let text = random.choice(protocol.pick(&memcached[..], &redis)).unwrap();
        let text = text
            .split(' ')
            .map(|word| word.replace('K', &format!("k{}", random.u8(..3))))
            .collect::<Vec<_>>();
        protocol.pick((text.join(" ") + "\r\n").into_bytes(), resp(&text))
    };
    [(0..400).flat_map(command).collect(), protocol.command(&["quit"])].concat()
}

fn a_pipeline_on_a_few_keys_gets_one_servers_replies(protocol: Protocol) {
    let replies = |mut client: cacheway_tests::Client| {
        client.send(pipeline(protocol));
        client.read_until_closed()
    };
    let expected = replies(Server::start(protocol).client());
    for tree in TREES {
        assert_eq!(
            replies(Lab::start(protocol, &["a", "b", "c"], tree).client()),
            expected,
            "{tree}"
        );
    }
}

#[test]
fn cas_works_through_every_tree() {
    for tree in TREES {
        let lab = Lab::start(Memcached, &["a", "b", "c"], tree);
        let mut client = lab.client();
        client.set("k", "1").unwrap();
        let token = client.status_of("mg k c\r\n").unwrap().replace("HD c", "");
        client.exchange(format!("cas k 0 0 1 {token}\r\n2\r\n").repeat(2), "STORED\r\nEXISTS\r\n");
    }
}

#[test]
fn transactions_and_blocking_commands_work_through_every_tree() {
    for tree in TREES {
        let lab = Lab::start(Redis, &["a", "b", "c"], tree);
        let mut client = lab.client();
        let mut other = lab.client();
        client.exchange(
            "WATCH k\r\nMULTI\r\nINCR k\r\nEXEC\r\nWATCH k\r\n",
            "+OK\r\n+OK\r\n+QUEUED\r\n*1\r\n:1\r\n+OK\r\n",
        );
        other.set("k", "7").unwrap();
        client.exchange(
            "MULTI\r\nINCR k\r\nEXEC\r\nBLPOP list 0.05\r\nBLPOP list 0\r\n",
            "+OK\r\n+QUEUED\r\n*-1\r\n*-1\r\n",
        );
        other.exchange("RPUSH list x\r\n", ":1\r\n");
        client.expect(resp(&["list", "x"]));
    }
}
