//! The process grows by no more than `max_buffered` and a quarter, whatever its clients do.

use cacheway_tests::Protocol::{Memcached, Redis};
use cacheway_tests::{
    Client, Config, Crowd, Endpoint, KIB, Listener, MIB, Pool, Protocol, Proxy, Server, hit, resp,
    wait_until,
};

use crate::recovery::recovers_from;
use crate::support::assert_served;

for_both_protocols!(
    clients_that_do_not_read_are_held_back_and_then_get_everything,
    so_are_those_that_read_many_keys_at_once,
    so_are_those_under_routes,
    so_are_those_whose_replies_were_small_so_far,
    replies_that_are_let_go_half_way_are_finished,
    a_reply_that_has_changed_half_way_is_never_spliced,
    a_write_behind_a_read_that_is_sent_again_does_not_show_in_it,
    uploads_that_stall_are_held_back_and_then_finish,
    uploads_that_never_finish_are_closed_for_one_that_does,
    requests_for_a_frozen_server_wait_outside,
    small_requests_for_a_frozen_server_count_too,
    a_local_copy_that_finds_no_room_is_read_again,
    clients_that_read_and_write_large_values_all_get_their_turns,
);

const LIMIT: usize = 64 * MIB;
const LARGE: usize = 1_000_000;

struct Bench {
    proxy: Proxy,
    servers: Vec<Server>,
    at_rest: usize,
    /// A client with small values, who must never notice.
    modest: Client,
}

impl Bench {
    fn start(protocol: Protocol) -> Bench {
        Bench::start_with(Listener::new(protocol, "a"), LIMIT)
    }

    fn start_with(listener: Listener, limit: usize) -> Bench {
        let protocol = listener.protocol;
        let servers = Server::start_many(protocol, 2);
        let mut config = Config::default().listener("app", listener);
        config.workers = 2;
        config.set("max_buffered", &limit.to_string());
        for (name, server) in ["a", "b"].into_iter().zip(&servers) {
            let pool = Pool::new(protocol).servers([server.address()]).with("timeout", "60s");
            config = config.pool(name, pool);
        }
        let proxy = Proxy::start(config);
        let mut modest = proxy.client("app");
        assert_served(&mut modest);
        proxy.admin().text("/metrics");
        Bench { at_rest: proxy.process.usage().memory(), proxy, servers, modest }
    }

    fn crowd(&self, count: usize) -> Crowd {
        Crowd::connect(self.proxy.address("app"), count)
    }

    fn store(&self, key: &str, value: &str) {
        for server in &self.servers {
            server.client().set(key, value).unwrap();
        }
    }

    fn wait_until_fetching_stops(&mut self) {
        let mut fetched = 0;
        wait_until("the proxy stops fetching", || {
            // Misses, so that the hits are the crowd's alone.
            for _ in 0..20 {
                assert_eq!(self.modest.get("absent"), Ok(None));
            }
            let hits = self.servers.iter().map(Server::hits).sum();
            std::mem::replace(&mut fetched, hits) == hits && hits > 1
        });
    }

    fn metric(&self, name: &str) -> usize {
        self.proxy.admin().metric(&format!("cacheway_buffer_{name}"), &[]) as usize
    }

    #[track_caller]
    fn assert_bounded(&mut self) {
        assert_served(&mut self.modest);
        let growth = self.proxy.process.usage().peak_memory() - self.at_rest;
        println!("grew by {:.2} times the limit", growth as f64 / LIMIT as f64);
        assert!(growth <= LIMIT / 4 * 5, "the proxy grew by {} MiB", growth / MIB);
    }
}

/// No two stretches of it are alike, so a piece that is out of place shows.
fn value(name: &str, size: usize) -> String {
    let mut text: String = (0..size / 8 + 1).map(|number| format!("{name}{number:07}")).collect();
    text.truncate(size);
    text
}

/// Eight reads of two values, and their replies.
fn reads(protocol: Protocol, bench: &Bench) -> (Vec<u8>, Vec<u8>) {
    let items = ["x", "y"].map(|key| (key, value(key, LARGE)));
    let mut request = Vec::new();
    let mut reply = Vec::new();
    for (key, value) in &items {
        bench.store(key, value);
        request.extend(protocol.get(&[key]));
        reply.extend(protocol.found(&[(key, value)]));
    }
    (request.repeat(4), reply.repeat(4))
}

fn hold_back(mut bench: Bench, clients: usize, (request, reply): (Vec<u8>, Vec<u8>)) -> Bench {
    let mut crowd = bench.crowd(clients);
    crowd.offer(request);
    bench.wait_until_fetching_stops();
    bench.assert_bounded();
    assert_eq!(crowd.read_in_turn(reply), 0);
    bench.assert_bounded();
    bench
}

fn clients_that_do_not_read_are_held_back_and_then_get_everything(protocol: Protocol) {
    let bench = Bench::start(protocol);
    let exchange = reads(protocol, &bench);
    let bench = hold_back(bench, 300, exchange);
    bench.proxy.admin().wait_for_metric("cacheway_buffered_bytes", &[], 0);
}

fn so_are_those_that_read_many_keys_at_once(protocol: Protocol) {
    let bench = Bench::start(protocol);
    let items = [("x", LARGE), ("small", 10), ("y", 100 * KIB)];
    let items = items.map(|(key, size)| (key, value(key, size)));
    for (key, value) in &items {
        bench.store(key, value);
    }
    let items: Vec<_> = items.iter().cycle().take(19).cloned().collect();
    let keys: Vec<_> = items.iter().map(|(key, _)| key).collect();
    hold_back(bench, 100, (protocol.get(&keys), protocol.found(&items)));
}

fn so_are_those_under_routes(protocol: Protocol) {
    let route = "{coalesce: {route: {failover: {to: [{replicate: {to: [a, b]}}, {reject: out}]}}}}";
    let bench = Bench::start_with(Listener::new(protocol, route), LIMIT);
    let exchange = reads(protocol, &bench);
    hold_back(bench, 80, exchange);
}

fn so_are_those_whose_replies_were_small_so_far(protocol: Protocol) {
    let mut bench = Bench::start(protocol);
    let (request, reply) = reads(protocol, &bench);
    let mut crowd = bench.crowd(40);
    crowd.offer(protocol.set("warm", "v"));
    assert_eq!(crowd.read_together(protocol.stored()), 0);
    crowd.offer(request);
    bench.wait_until_fetching_stops();
    assert_eq!(crowd.read_together(reply), 0);
    bench.assert_bounded();
}

/// A Unix socket holds a fraction of one reply, so every client stops in the middle of one.
fn on_small_sockets(protocol: Protocol) -> Bench {
    Bench::start_with(Listener::new(protocol, "a").at(Endpoint::unix()), LIMIT)
}

fn replies_that_are_let_go_half_way_are_finished(protocol: Protocol) {
    let bench = on_small_sockets(protocol);
    let exchange = reads(protocol, &bench);
    let bench = hold_back(bench, 100, exchange);
    assert!(bench.metric("rereads_total") > 0);
}

fn a_reply_that_has_changed_half_way_is_never_spliced(protocol: Protocol) {
    let mut bench = on_small_sockets(protocol);
    let old = value("o", LARGE);
    bench.store("x", &old);
    let mut clients: Vec<_> = (0..120).map(|_| bench.proxy.client("app")).collect();
    for client in &mut clients {
        client.send(protocol.get(&["x"]));
    }
    // They can't all be held, so some have been let go by the time that each has its first bytes.
    let replies = [protocol.found(&[("x", &old)]), protocol.found(&[("x", value("n", LARGE))])];
    let starts: Vec<_> = clients.iter_mut().map(|it| it.read_bytes(100).unwrap()).collect();
    bench.store("x", &value("n", LARGE));
    let mut closed = 0;
    for (client, mut received) in clients.iter_mut().zip(starts) {
        while received.len() < replies[0].len() && client.read_more(&mut received).unwrap() {}
        assert!(replies[0].starts_with(&received));
        closed += usize::from(received.len() < replies[0].len());
    }
    assert!(closed > 0 && closed < clients.len(), "{closed} were closed");
    bench.proxy.process.wait_for_log("has changed");
    bench.assert_bounded();
}

fn a_write_behind_a_read_that_is_sent_again_does_not_show_in_it(protocol: Protocol) {
    let mut bench = on_small_sockets(protocol);
    let (request, _) = reads(protocol, &bench);
    let mut crowd = bench.crowd(80);
    crowd.offer(request);
    bench.wait_until_fetching_stops();
    let mut client = bench.proxy.client("app");
    let old = value("o", LARGE);
    for _ in 0..5 {
        bench.store("own", &old);
        let get = protocol.get(&["own"]);
        client.send([get.repeat(3), protocol.set("own", "new"), get].concat());
        client.expect(protocol.found(&[("own", &old)]).repeat(3));
        client.expect(protocol.stored());
        client.expect(protocol.found(&[("own", "new")]));
    }
    bench.assert_bounded();
}

fn uploads_that_stall_are_held_back_and_then_finish(protocol: Protocol) {
    let mut bench = Bench::start(protocol);
    let value = value("u", LARGE);
    let request = protocol.set("x", &value);
    let (start, end) = request.split_at(LARGE * 9 / 10);
    let mut crowd = bench.crowd(200);
    crowd.offer(start);
    assert_served(&mut bench.modest);
    crowd.offer(end);
    assert_eq!(crowd.read_together(protocol.stored()), 0);
    assert!(bench.modest.get("x") == hit(value));
    bench.assert_bounded();
}

fn uploads_that_never_finish_are_closed_for_one_that_does(protocol: Protocol) {
    let mut bench = Bench::start(protocol);
    let request = protocol.set("x", &value("u", LARGE));
    let mut stalled = bench.crowd(50);
    stalled.offer(&request[..LARGE / 2]);
    wait_until("some wait", || bench.metric("waiting_clients") > 0);
    assert_served(&mut bench.modest);
    assert_eq!(bench.metric("disconnects_total"), 0);
    let mut honest = bench.crowd(1);
    recovers_from("stalled uploads hold all of max_buffered", || {
        honest.offer(&request);
        honest.read_together(protocol.stored()) == 0
    });
    bench.proxy.process.wait_for_log("has stopped reading or sending");
    bench.assert_bounded();
}

fn queue_for_frozen_server(protocol: Protocol, clients: usize, request: Vec<u8>, reply: String) {
    let route = "{prefix: {default: b, rules: {frozen: a}}}";
    let mut bench = Bench::start_with(Listener::new(protocol, route), LIMIT);
    assert_eq!(bench.modest.get("frozen"), Ok(None));
    let mut crowd = bench.crowd(clients);
    // Each has had a small reply, and so gets the widest window.
    crowd.offer(protocol.set("warm", "v"));
    assert_eq!(crowd.read_together(protocol.stored()), 0);
    bench.servers[0].process.freeze();
    crowd.offer(request);
    for _ in 0..20 {
        assert_served(&mut bench.modest);
    }
    bench.servers[0].process.thaw();
    assert_eq!(crowd.read_together(reply), 0);
    bench.assert_bounded();
}

fn requests_for_a_frozen_server_wait_outside(protocol: Protocol) {
    let request = protocol.set("frozen", &value("u", 300 * KIB)).repeat(8);
    queue_for_frozen_server(protocol, 100, request, protocol.stored().repeat(8));
}

fn small_requests_for_a_frozen_server_count_too(protocol: Protocol) {
    let request = protocol.set("frozen", &value("u", 500)).repeat(500);
    queue_for_frozen_server(protocol, 400, request, protocol.stored().repeat(500));
}

#[test]
fn transactions_that_each_hold_a_part_do_not_wait_for_each_other() {
    let mut bench = Bench::start(Redis);
    let set = Redis.set("x", &value("u", 400 * KIB));
    let mut crowd = bench.crowd(100);
    crowd.offer([resp(&["MULTI"]), set.repeat(4)].concat());
    assert_served(&mut bench.modest);
    crowd.offer(resp(&["EXEC"]));
    let reply = format!("+OK\r\n{}*4\r\n{}", "+QUEUED\r\n".repeat(4), "+OK\r\n".repeat(4));
    assert_eq!(crowd.read_together(reply), 0);
    bench.assert_bounded();
}

#[test]
fn subscribers_that_do_not_read_get_every_message_later() {
    let mut bench = Bench::start(Redis);
    let mut crowd = bench.crowd(60);
    crowd.offer(resp(&["SUBSCRIBE", "news"]));
    assert_eq!(crowd.read_together("*3\r\n$9\r\nsubscribe\r\n$4\r\nnews\r\n:1\r\n"), 0);
    let mut messages = Vec::new();
    for number in 0..7 {
        let text = value(&number.to_string(), LARGE);
        bench.servers[0].client().exchange(resp(&["PUBLISH", "news", &text]), ":60\r\n");
        messages.extend(resp(&["message", "news", &text]));
    }
    assert_eq!(crowd.read_together(messages), 0);
    bench.assert_bounded();
}

#[test]
fn subscriptions_count_toward_unread_requests() {
    let listener = Listener::new(Redis, "a").with("limits", "{unread_requests: 1MiB}");
    let mut bench = Bench::start_with(listener, LIMIT);
    let client = &mut bench.modest;
    let is_refused = (0..100).any(|number| {
        let name = value(&number.to_string(), 60 * KIB);
        format!("{:?}", client.call(&["SUBSCRIBE", &name])).contains("limits.unread_requests")
    });
    assert!(is_refused);
}

#[test]
fn replies_that_can_not_be_read_again_are_asked_for_one_at_a_time() {
    let mut bench = Bench::start(Memcached);
    let value = value("x", LARGE);
    bench.store("x", &value);
    let reply = Memcached.found(&[("x", &value)]);
    let mut crowd = bench.crowd(40);
    crowd.offer("gat 0 x\r\n");
    assert_eq!(crowd.read_together(&reply), 0);
    crowd.offer("gat 0 x\r\n".repeat(10));
    assert_served(&mut bench.modest);
    assert_eq!(crowd.read_together(reply.repeat(10)), 0);
    bench.assert_bounded();
}

#[test]
fn values_larger_than_the_limit_pass_one_at_a_time() {
    let bench = Bench::start_with(Listener::new(Redis, "a"), 4 * MIB);
    let value = value("x", 6 * MIB);
    let mut crowd = bench.crowd(20);
    crowd.offer(Redis.set("x", &value));
    assert_eq!(crowd.read_together(Redis.stored()), 0);
    crowd.offer(Redis.get(&["x"]));
    assert_eq!(crowd.read_together(Redis.found(&[("x", &value)])), 0);
    let growth = bench.proxy.process.usage().peak_memory() - bench.at_rest;
    assert!(growth < 10 * value.len(), "the proxy grew by {} MiB", growth / MIB);
}

#[test]
fn large_bodies_at_the_admin_port_take_turns() {
    let mut bench = Bench::start(Memcached);
    let size = 15 * MIB;
    let head =
        format!("POST /invalidate HTTP/1.1\r\nHost: localhost\r\nContent-Length: {size}\r\n\r\n");
    let mut crowd = Crowd::connect(bench.proxy.config.admin.address(), 20);
    crowd.offer(head + &" ".repeat(size - 1));
    assert_eq!(bench.proxy.admin().post("/invalidate", r#"{"keys": ["a"]}"#).0, 200);
    bench.assert_bounded();
}

fn a_local_copy_that_finds_no_room_is_read_again(protocol: Protocol) {
    let route = "{local_cache: {route: a, keys: all, size: 512MiB, ttl: 1h}}";
    let bench = Bench::start_with(Listener::new(protocol, route), 64 * KIB);
    let value = "v".repeat(40 * KIB);
    bench.servers[0].client().set("k", &value).unwrap();
    for _ in 0..4 {
        assert!(bench.proxy.client("app").get("k") == hit(&value));
    }
}

fn clients_that_read_and_write_large_values_all_get_their_turns(protocol: Protocol) {
    let bench = Bench::start_with(Listener::new(protocol, "a"), 256 * KIB);
    let value = "v".repeat(30 * KIB);
    std::thread::scope(|scope| {
        for number in 0..100 {
            let mut client = bench.proxy.client("app");
            let value = &value;
            scope.spawn(move || {
                let key = number.to_string();
                for _ in 0..10 {
                    assert_eq!(client.set(&key, value), Ok(()));
                    assert!(client.get(&key) == hit(value));
                }
            });
        }
    });
}
