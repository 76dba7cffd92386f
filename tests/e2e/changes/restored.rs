//! Servers that restart with older data. `warn` is the control: it serves the old values.

use std::fs;
use std::ops::Deref;

use cacheway_tests::Protocol::{Memcached, Redis};
use cacheway_tests::{
    Client, Config, Endpoint, Listener, Pool, Protocol, Proxy, Release, Resp, Server, Setup,
    Signal, hit, wait_until,
};
use tempfile::TempDir;

use crate::lab::{call, ok, set_option};
use crate::redis::cluster_lab::{Cluster, THIRDS};
use crate::redis::sentinel_lab::{Sentinel, monitor};
use crate::support::{assert_server_error, keys, own_names, store_own_names};

for_both_protocols! {
    warn_serves_the_old_values_and_names_the_cure,
    flush_serves_none_and_fails_no_read,
    wait_serves_none_until_the_operator_flushes,
    wait_takes_the_operators_word_and_keeps_the_deletes,
    a_restart_while_the_proxy_is_stopped_is_noticed,
    a_reload_to_flush_empties_a_server_that_was_warned_of,
    an_empty_restart_costs_nothing,
    a_former_owner_is_neither_read_nor_flushed,
    a_server_that_is_seen_for_the_first_time_is_not_restored,
}

/// A server whose data can be put back as it was.
struct Durable {
    server: Server,
    protocol: Protocol,
    folder: TempDir,
}

impl Deref for Durable {
    type Target = Server;

    fn deref(&self) -> &Server {
        &self.server
    }
}

impl Durable {
    fn start(release: Release) -> Durable {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("memory").display().to_string();
        let protocol = release.protocol();
        let arguments = protocol.pick(vec!["-e", &file, "-m", "48"], vec![]);
        let server = Server::start_release(release, Endpoint::ipv4(), &arguments);
        Durable { server, protocol, folder }
    }

    /// Leaves the server running. memcached saves only as it stops, and is then kept aside while
    /// one with the same keys and no saved state takes its place.
    fn save(&mut self, keys: &[String]) {
        if self.protocol == Redis {
            store_own_names(&mut self.client(), keys);
            return assert_eq!(call(&mut self.client(), "SAVE"), ok());
        }
        store_own_names(&mut self.client(), keys);
        self.server.process.signal(Signal::SIGUSR1);
        self.server.process.wait_for_exit();
        for name in ["memory", "memory.meta"] {
            let path = self.folder.path().join(name);
            fs::rename(&path, path.with_file_name(format!("saved-{name}"))).unwrap();
        }
        self.server.restart();
        store_own_names(&mut self.client(), keys);
    }

    fn restore(&mut self, keys: &[String]) {
        // memcached takes no file that was saved in the same second.
        wait_until("the server has its saved keys", || {
            self.server.process.kill();
            if self.protocol == Memcached {
                for name in ["memory", "memory.meta"] {
                    let path = self.folder.path().join(name);
                    fs::copy(path.with_file_name(format!("saved-{name}")), path).unwrap();
                }
            }
            self.server.restart();
            self.client().get_many(keys) == own_names(keys)
        });
    }
}

/// Only requests find anything out, and the server is never marked down for its restart.
fn config(protocol: Protocol, server: &Server, when_restored: &str) -> Config {
    let pool = Pool::new(protocol)
        .servers([server.address()])
        .with("when_restored", when_restored)
        .with("timeout", "10s")
        .with("health", "{failures: 100, probe_every: 200ms}");
    let mut config =
        Config::default().listener("app", Listener::new(protocol, "a")).pool("a", pool);
    config.workers = 2;
    config
}

/// The keys were saved, and then deleted through the proxy.
struct Case {
    server: Durable,
    proxy: Proxy,
    keys: Vec<String>,
}

impl Case {
    fn start(release: Release, when_restored: &str) -> Case {
        let mut server = Durable::start(release);
        let keys = keys("key", 200);
        server.save(&keys);
        let proxy = Proxy::start(config(release.protocol(), &server, when_restored));
        let mut client = proxy.client("app");
        for key in &keys {
            assert_eq!(client.delete(key), Ok(true));
        }
        Case { server, proxy, keys }
    }

    fn restored(protocol: Protocol, when_restored: &str) -> Case {
        let mut case = Case::start(Release::Default(protocol), when_restored);
        case.restore();
        case
    }

    /// The proxy sees nothing of it.
    fn restore(&mut self) {
        self.proxy.process.freeze();
        self.server.restore(&self.keys);
        self.proxy.process.thaw();
    }

    fn old_values(&self) -> usize {
        let mut clients = [self.proxy.client("app"), self.proxy.client("app")];
        let is_old = |(index, key): &(usize, &String)| clients[index % 2].get(key) == hit(*key);
        self.keys.iter().enumerate().filter(is_old).count()
    }

    fn flush(&self, more: &str) -> u16 {
        self.proxy.admin().post(&format!("/flush?server={}{more}", self.server.address()), "").0
    }

    fn metric(&self, name: &str) -> usize {
        self.proxy.admin().metric(&format!("cacheway_{name}"), &[]) as usize
    }

    fn stop_proxy(&mut self) {
        self.proxy.process.signal(Signal::SIGTERM);
        assert!(self.proxy.process.wait_for_exit().success());
    }
}

fn warn_serves_the_old_values_and_names_the_cure(protocol: Protocol) {
    let case = Case::restored(protocol, "warn");
    assert_eq!(case.old_values(), 200);
    case.proxy.process.wait_for_log("restored with older data");
    let cure = format!("POST /flush?server={}", case.server.address());
    assert!(case.proxy.process.log().contains(&cure));
    let status = case.proxy.admin().json("/status");
    assert!(status["restored"][0]["cure"].as_str().unwrap().contains(&cure));
    assert_eq!(status["servers"][0]["last_reset"]["left_nothing"], false);
    assert_eq!((case.metric("server_restored"), case.metric("journal_needs_flush")), (1, 0));

    assert_eq!(case.flush(""), 200);
    assert_eq!((case.old_values(), case.metric("server_restored")), (0, 0));
    assert_eq!(case.flush(""), 409);
}

fn a_former_owner_is_neither_read_nor_flushed(protocol: Protocol) {
    let mut case = Case::start(Release::Default(protocol), "flush");
    let successor = Server::start(protocol);
    case.proxy.config.pools = config(protocol, &successor, "flush").pools;
    set_option(&mut case.proxy.config, "a", "handoff", "{warm: true}");
    // Or the hand-off would find it empty, and end.
    case.server.client().set("other", "v").unwrap();
    super::operator::reload(&case.proxy);
    case.restore();
    assert_eq!(case.old_values(), 0);
    case.proxy.admin().wait_for_metric("cacheway_journal_needs_flush", &[], 1);
    assert_eq!(case.server.holds(&case.keys).len(), 200);
}

fn flush_serves_none_and_fails_no_read(protocol: Protocol) {
    let case = Case::restored(protocol, "flush");
    let mut clients: Vec<Client> = (0..8).map(|_| case.proxy.client("app")).collect();
    std::thread::scope(|scope| {
        for client in &mut clients {
            scope.spawn(|| assert_eq!(client.get_many(&case.keys), Ok(vec![None; 200])));
        }
    });
    assert_eq!((case.metric("server_restores_total"), case.metric("server_restored")), (1, 0));
    case.proxy.process.wait_for_log("flushed the server");
    assert_eq!(case.proxy.process.log().matches("flushed the server").count(), 1);
    assert!(!case.proxy.process.log().contains("server is down"));
}

fn wait_serves_none_until_the_operator_flushes(protocol: Protocol) {
    let mut case = Case::start(Release::Default(protocol), "wait");
    set_option(&mut case.proxy.config, "a", "flush_on_overflow", "true");
    case.proxy.save_config();
    case.restore();
    assert_eq!(case.old_values(), 0);
    assert_server_error(protocol, case.proxy.client("app").get("key:0"));
    assert_eq!(case.metric("journal_needs_flush"), 1);

    case.proxy.restart();
    assert_eq!((case.old_values(), case.server.holds(&case.keys).len()), (0, 200));
    assert_eq!(case.flush(""), 200);
    assert_eq!(case.proxy.client("app").get_once_served("key:0"), Ok(None));
    assert_eq!((case.old_values(), case.metric("journal_needs_flush")), (0, 0));
}

fn wait_takes_the_operators_word_and_keeps_the_deletes(protocol: Protocol) {
    let mut case = Case::restored(protocol, "wait");
    assert_eq!(case.old_values(), 0);
    assert_eq!(case.proxy.client("app").delete("key:1"), Ok(false));
    assert_eq!(case.flush("&done=true"), 200);
    case.proxy.restart();
    let mut client = case.proxy.client("app");
    assert_eq!(client.get_once_served("key:0"), hit("key:0"));
    assert_eq!(client.get("key:1"), Ok(None));
}

fn a_restart_while_the_proxy_is_stopped_is_noticed(protocol: Protocol) {
    for (when_restored, old_values) in [("flush", 0), ("wait", 0), ("warn", 200)] {
        let mut case = Case::start(Release::Default(protocol), when_restored);
        case.stop_proxy();
        case.server.restore(&case.keys);
        case.proxy.restart();
        assert_eq!((case.old_values(), case.metric("server_restores_total")), (old_values, 1));
    }
}

fn a_reload_to_flush_empties_a_server_that_was_warned_of(protocol: Protocol) {
    let mut case = Case::restored(protocol, "warn");
    assert_eq!(case.old_values(), 200);
    set_option(&mut case.proxy.config, "a", "when_restored", "flush");
    case.proxy.save_config();
    assert_eq!(case.proxy.admin().post("/reload", "").0, 200);
    assert_eq!(case.old_values(), 0);
    assert_eq!(case.proxy.client("app").get_once_served("key:0"), Ok(None));
}

/// Another proxy has written to it before this one connects.
fn assert_empty_restart_is_free(release: Release) {
    let mut server = Durable::start(release);
    if release.protocol() == Memcached {
        // Within a second of its start, a cold restart can't be told from a warm one.
        wait_until("the server has run for a while", || server.stat("uptime") > 3);
    }
    let proxy = Proxy::start(config(release.protocol(), &server, "wait"));
    assert_eq!(proxy.client("app").set("k", "before"), Ok(()));
    proxy.process.freeze();
    server.server.restart();
    server.client().set("k", "since").unwrap();
    proxy.process.thaw();
    assert_eq!(proxy.client("app").get("k"), hit("since"));
    proxy.process.wait_for_log("the server is a new process");
    assert!(!proxy.process.log().contains("restored"));
    assert_eq!(proxy.admin().json("/status")["servers"][0]["last_reset"]["left_nothing"], true);
}

fn an_empty_restart_costs_nothing(protocol: Protocol) {
    assert_empty_restart_is_free(Release::Default(protocol));
}

fn a_server_that_is_seen_for_the_first_time_is_not_restored(protocol: Protocol) {
    let mut server = Durable::start(Release::Default(protocol));
    let keys = keys("key", 10);
    server.save(&keys);
    server.restore(&keys);
    let mut proxy = Proxy::start(config(protocol, &server, "flush"));
    for _ in 0..2 {
        assert_eq!(proxy.client("app").get_many(&keys), own_names(&keys));
        proxy.restart();
    }
}

#[test]
fn other_releases_show_a_restore_and_an_empty_restart() {
    use Release::{Memcached1_6_9, Memcached1_6_38, Redis6_2, Valkey9_1};
    for release in [Redis6_2, Valkey9_1, Memcached1_6_9, Memcached1_6_38] {
        let mut case = Case::start(release, "flush");
        case.restore();
        assert_eq!(
            (case.old_values(), case.metric("server_restores_total")),
            (0, 1),
            "{release:?}"
        );
        assert_empty_restart_is_free(release);
    }
}

#[test]
fn a_plain_warm_restart_of_memcached_counts() {
    let mut server = Durable::start(Release::Default(Memcached));
    let proxy = Proxy::start(config(Memcached, &server, "wait"));
    proxy.client("app").set("k", "v").unwrap();
    server.server.process.signal(Signal::SIGUSR1);
    server.server.process.wait_for_exit();
    let stopped = std::time::Instant::now();
    wait_until("memcached would take its file", || stopped.elapsed().as_millis() > 1100);
    server.server.restart();
    assert_eq!(server.client().get("k"), hit("v"));
    assert_server_error(Memcached, proxy.client("app").get("k"));
    proxy.admin().wait_for_metric("cacheway_server_restored", &[], 1);

    server.server.restart();
    assert_eq!(proxy.client("app").get_once_served("k"), Ok(None));
}

#[test]
fn a_log_that_has_lost_its_end_counts() {
    for release in [Release::Default(Redis), Release::Redis6_2, Release::Valkey9_1] {
        let options = ["--appendonly", "yes", "--appendfsync", "always"];
        let mut server = Server::start_release(release, Endpoint::ipv4(), &options);
        let proxy = Proxy::start(config(Redis, &server, "flush"));
        let mut client = proxy.client("app");
        client.set("k", "old").unwrap();
        assert_eq!(call(&mut server.client(), "CONFIG SET appendonly no"), ok());
        assert_eq!(client.delete("k"), Ok(true));
        proxy.process.freeze();
        server.restart();
        assert_eq!(server.client().get_once_served("k"), hit("old"));
        proxy.process.thaw();
        assert_eq!(client.get_once_served("k"), Ok(None), "{release:?}");
    }
}

#[test]
fn a_pinned_connection_is_no_way_in() {
    let case = Case::restored(Redis, "wait");
    let mut client = case.proxy.client("app");
    assert!(matches!(call(&mut client, "WATCH key:0"), Resp::Error(_)));
    assert_server_error(Redis, client.get("key:0"));
    case.server.flush();
    assert_eq!(case.proxy.client("app").get_once_served("key:0"), Ok(None));
}

fn in_database(server: &Server, database: u16) -> Client {
    let mut client = server.client();
    assert_eq!(call(&mut client, &format!("SELECT {database}")), ok());
    client
}

#[test]
fn a_flush_empties_the_pools_databases_and_no_other() {
    let mut server = Server::start(Redis);
    let mut config = config(Redis, &server, "flush").listener("other", Listener::new(Redis, "b"));
    set_option(&mut config, "a", "database", "2");
    let second = config.pools["a"].clone().with("database", "5");
    let proxy = Proxy::start(config.pool("b", second));
    for database in [0, 2, 5, 7] {
        in_database(&server, database).set("k", "old").unwrap();
    }
    assert_eq!(call(&mut server.client(), "SAVE"), ok());
    assert_eq!(proxy.client("app").delete("k"), Ok(true));
    server.restart();
    assert_eq!(proxy.client("other").get_once_served("k"), Ok(None));
    let is_left = |database| in_database(&server, database).get("k") == hit("old");
    assert_eq!([0, 2, 5, 7].map(is_left), [true, false, false, true]);
}

#[test]
fn a_server_that_refuses_the_flush_stays_out() {
    let mut server =
        Server::start_with(Redis, Endpoint::ipv4(), &["--rename-command", "FLUSHALL", ""]);
    let proxy = Proxy::start(config(Redis, &server, "flush"));
    proxy.client("app").set("k", "old").unwrap();
    assert_eq!(call(&mut server.client(), "SAVE"), ok());
    server.restart();
    wait_until("the failure says why", || {
        assert_server_error(Redis, proxy.client("app").get("k"));
        proxy.admin().text("/status").contains("until it is flushed, which has failed")
    });
    assert_eq!(proxy.admin().post(&format!("/flush?server={}", server.address()), "").0, 502);
}

#[test]
fn a_server_that_refuses_info_is_served_with_a_warning() {
    let server = Server::start_with(Redis, Endpoint::ipv4(), &["--rename-command", "INFO", ""]);
    let proxy = Proxy::start(config(Redis, &server, "wait"));
    assert_eq!(proxy.client("app").set("k", "v"), Ok(()));
    proxy.process.wait_for_log("`when_restored` has no effect");
}

#[test]
fn only_the_restored_master_of_a_cluster_is_flushed_and_a_failover_flushes_none() {
    let mut cluster = Cluster::formed(&THIRDS, 1, 0);
    let rig = cluster.proxy(Setup::new(Redis).pool("when_restored", "flush"), &[0, 1]);
    let keys = keys("key", 60);
    let mut client = rig.client();
    store_own_names(&mut client, &keys);
    cluster.wait_for_replica(0);
    store_own_names(&mut client, &keys);
    cluster.fail_over_to(3);
    wait_until("every key is read", || client.get_many(&keys) == own_names(&keys));

    let (last, others): (Vec<_>, Vec<_>) =
        keys.iter().cloned().partition(|key| cluster.slot(key) >= 10923);
    assert_eq!(cluster.ask(2, "SAVE"), ok());
    for key in &last {
        assert_eq!(client.delete(key), Ok(true));
    }
    cluster.nodes[2].restart();
    for key in &last {
        assert_eq!(client.get_once_served(key), Ok(None));
    }
    wait_until("the others are read", || client.get_many(&others) == own_names(&others));
    assert_eq!(rig.proxy.admin().metric("cacheway_server_restores_total", &[]), 1.0);
}

#[test]
fn a_sentinels_failover_is_no_restore_and_a_restart_of_its_master_is() {
    let start =
        || Server::start_with(Redis, Endpoint::ipv4(), &["--repl-diskless-sync-delay", "0"]);
    let mut master = start();
    let mut replica = start();
    let port = master.address().tcp().port();
    call(&mut replica.client(), &format!("REPLICAOF 127.0.0.1 {port}"));
    wait_until("the replica is ready", || {
        call(&mut replica.client(), "INFO").text().contains("master_link_status:up")
    });
    let settings =
        monitor("one", master.address(), 1) + "sentinel down-after-milliseconds one 1500\n";
    let sentinel = Sentinel::start(Endpoint::ipv4(), &settings);
    wait_until("the sentinel knows the replica", || {
        let replicas =
            call(&mut Client::connect(Redis, sentinel.address()), "SENTINEL REPLICAS one");
        replicas.items().iter().any(|replica| replica.items().contains(&Resp::bulk("ok")))
    });
    let setup = Setup::new(Redis).pool("protocol", "redis_sentinel").pool("masters", "[one]");
    let rig = setup.pool("when_restored", "flush").start_before([sentinel.address()]);
    let mut client = rig.client();
    client.set("k", "old").unwrap();
    wait_until("the replica has the key", || replica.client().get("k") == hit("old"));
    master.process.kill();
    assert_eq!(client.get_once_served("k"), hit("old"));

    assert_eq!(call(&mut replica.client(), "SAVE"), ok());
    assert_eq!(client.delete("k"), Ok(true));
    replica.restart();
    assert_eq!(client.get_once_served("k"), Ok(None));
    assert_eq!(rig.proxy.admin().metric("cacheway_server_restores_total", &[]), 1.0);
}
