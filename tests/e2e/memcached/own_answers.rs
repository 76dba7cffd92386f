//! Commands that the proxy answers itself, or sends to every server.

use cacheway_tests::Protocol::Memcached;
use cacheway_tests::{Rig, Setup, hit};

use crate::support::{keys, store_own_names};

#[test]
fn version_and_stats_need_no_server() {
    let mut rig = Rig::start(Memcached);
    for server in &mut rig.servers {
        server.process.kill();
    }
    let mut client = rig.client();
    let version = client.status_of("version\r\n").unwrap();
    let number = version.strip_prefix("VERSION ").unwrap();
    assert!(number.starts_with(|c: char| c.is_ascii_digit()), "clients parse {version:?}");

    client.send("stats\r\nquit\r\n");
    let stats = client.read_until_closed();
    let lines = stats.strip_suffix("END\r\n").unwrap();
    assert!(lines.contains("STAT pid "), "{stats}");
    assert!(lines.lines().all(|line| line.starts_with("STAT ")), "{stats}");
}

#[test]
fn flush_all_is_refused_by_default() {
    let rig = Rig::start(Memcached);
    let mut client = rig.client();
    client.set("a", "kept").unwrap();
    assert!(client.status_of("flush_all\r\n").is_err());
    client.send("flush_all noreply\r\n");
    assert_eq!(client.get("a"), hit("kept"));
}

#[test]
fn flush_all_reaches_every_server_when_allowed() {
    let rig = Setup::new(Memcached).listener("allow_flush", "true").start(3);
    let mut client = rig.client();
    let keys = keys("key", 60);
    for (flush, reply) in [("flush_all\r\n", "OK\r\n"), ("flush_all 0 noreply\r\n", "")] {
        store_own_names(&mut client, &keys);
        client.exchange(flush, reply);
        assert_eq!(client.get_many(&keys), Ok(vec![None; keys.len()]));
    }
}
