//! One address that comes to lead to another master, as a Kubernetes Service's does.

use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};
use std::{io, thread};

use cacheway_tests::Protocol::Redis;
use cacheway_tests::{Endpoint, Pool, Proxy, Resp, Server, hit, resp, wait_until};

use super::{DEFAULT_REFRESH, NEVER, default_pool, is_served, start_proxy};
use crate::lab::{call, ok};
use crate::recovery::recovers_from;
use crate::security::dns::NameServer;

/// Passes new connections to its targets in turn. Open ones stay where they are.
struct Service {
    endpoint: Endpoint,
    targets: Arc<Mutex<Vec<SocketAddr>>>,
    accepted: Arc<AtomicUsize>,
}

impl Service {
    fn start(targets: &[&Server]) -> Service {
        let service = Service {
            endpoint: Endpoint::ipv4(),
            targets: Arc::default(),
            accepted: Arc::default(),
        };
        service.lead_to(targets);
        let listener = TcpListener::bind(service.endpoint.address().tcp()).unwrap();
        let targets = service.targets.clone();
        let accepted = service.accepted.clone();
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let number = accepted.fetch_add(1, SeqCst);
                let targets = targets.lock().unwrap();
                let Some(index) = number.checked_rem(targets.len()) else { return };
                let Ok(server) = TcpStream::connect(targets[index]) else { continue };
                pump(client.try_clone().unwrap(), server.try_clone().unwrap());
                pump(server, client);
            }
        });
        service
    }

    fn lead_to(&self, servers: &[&Server]) {
        *self.targets.lock().unwrap() = servers.iter().map(|it| it.address().tcp()).collect();
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        self.lead_to(&[]);
        let _ = self.endpoint.address().connect();
    }
}

fn pump(mut from: TcpStream, mut to: TcpStream) {
    thread::spawn(move || {
        let _ = to.set_nodelay(true);
        let _ = io::copy(&mut from, &mut to);
        let _ = to.shutdown(Shutdown::Both);
    });
}

/// Both servers have `k`, and the service leads to the first.
struct Pair {
    old: Server,
    new: Server,
    service: Service,
    proxy: Proxy,
}

impl Pair {
    fn start(pool: Pool, refresh: &str) -> Pair {
        let [old, new] = [(); 2].map(|()| Server::start(Redis));
        for server in [&old, &new] {
            server.client().set("k", "old").unwrap();
            assert_eq!(
                call(&mut server.client(), "ACL SETUSER app on >secret ~* +@all -info"),
                ok()
            );
        }
        let service = Service::start(&[&old]);
        let pool = pool.servers([service.endpoint.address()]);
        let proxy = start_proxy(Redis, pool, &NameServer::start(), refresh);
        Pair { old, new, service, proxy }
    }

    /// The old master keeps its connections and its data, since it never reaches a master of its own.
    fn fail_over(&self) {
        let port = self.service.endpoint.address().tcp().port();
        assert_eq!(call(&mut self.old.client(), &format!("REPLICAOF 127.0.0.2 {port}")), ok());
        self.service.lead_to(&[&self.new]);
    }
}

fn assert_writes_follow(pool: Pool, failure: &str) {
    let pair = Pair::start(pool, NEVER);
    let [mut writer, mut reader] = [(); 2].map(|()| pair.proxy.client("app"));
    assert_eq!([writer.get("k"), reader.get("k")], [hit("old"), hit("old")]);
    pair.fail_over();
    recovers_from(failure, || writer.set("k", "new").is_ok());
    assert_eq!(reader.get("k"), hit("new"));
}

#[test]
fn writes_and_reads_leave_a_demoted_master() {
    assert_writes_follow(default_pool(Redis), "a service leads to a new master");
}

#[test]
fn they_do_so_for_a_user_who_may_not_run_info() {
    let pool = default_pool(Redis).with("user", "app").with("password", "secret");
    assert_writes_follow(pool, "a service leads to a new master, without INFO");
}

#[test]
fn a_write_on_a_new_connection_ends_the_reads_on_old_ones() {
    let pair = Pair::start(Pool::new(Redis), NEVER);
    let mut reader = pair.proxy.client("app");
    assert_eq!(reader.get("k"), hit("old"));
    pair.fail_over();
    // This client has the other worker, which has yet to connect, and so is never refused.
    pair.proxy.client("app").set("k", "new").unwrap();
    assert_eq!(reader.get("k"), hit("new"));
}

#[test]
fn a_delete_that_the_demoted_master_refuses_is_replayed_at_the_new() {
    let pair = Pair::start(default_pool(Redis), NEVER);
    let mut client = pair.proxy.client("app");
    assert_eq!(client.get("k"), hit("old"));
    pair.fail_over();
    pair.service.lead_to(&[&pair.old]);
    client.delete("k").unwrap();
    pair.proxy.process.wait_for_log("READONLY");
    pair.service.lead_to(&[&pair.new]);
    recovers_from("replay is refused until a service moves", || {
        assert_eq!(client.get("k"), Ok(None));
        pair.proxy.admin().metric("cacheway_journal_backlog_keys", &[]) == 0.0
    });
    assert_eq!([client.get("k"), pair.new.client().get("k")], [Ok(None), Ok(None)]);
}

#[test]
fn readers_and_subscribers_follow_though_nobody_writes() {
    let pair = Pair::start(default_pool(Redis), DEFAULT_REFRESH);
    let [mut reader, mut subscriber] = [(); 2].map(|()| pair.proxy.client("app"));
    assert_eq!(reader.get("k"), hit("old"));
    call(&mut subscriber, "SUBSCRIBE news");
    pair.fail_over();
    let mut master = pair.new.client();
    master.set("k", "new").unwrap();
    recovers_from("a service moves under clients that only read", || reader.get("k") == hit("new"));
    wait_until("it has subscribed", || call(&mut master, "PUBLISH news m") == Resp::Integer(1));
    subscriber.expect(resp(&["message", "news", "m"]));
}

#[test]
fn a_load_balancer_of_several_masters_is_left_alone_in_the_end() {
    let pair = Pair::start(Pool::new(Redis).with("health", "{probe_every: 20ms}"), "20ms");
    pair.service.lead_to(&[&pair.old, &pair.new]);
    let mut client = pair.proxy.client("app");
    let moves = || pair.proxy.process.log().matches("has moved").count();
    wait_until("it has moved too often", || {
        is_served(&mut client);
        pair.proxy.process.log().contains("several masters")
    });
    let known_moves = moves();
    let goal = pair.service.accepted.load(SeqCst) + 8;
    wait_until("more connections have reached both", || {
        assert!(is_served(&mut client));
        pair.service.accepted.load(SeqCst) > goal
    });
    assert_eq!(moves(), known_moves);
}
