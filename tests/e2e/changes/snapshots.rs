//! Memory pools that outlast a clean stop, and no other.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::Command;

use cacheway_tests::Protocol::{Memcached, Redis};
use cacheway_tests::{
    Config, Listener, MIB, Pool, Protocol, Proxy, Signal, hit, run_to_end, wait_until,
};

use crate::lab::{call, integer, ok, set_for, set_option};
use crate::support::{keys, own_names, store_own_names};

for_both_protocols! {
    the_content_outlasts_a_clean_stop_only_with_the_setting,
    it_is_used_once_and_never_after_a_crash,
    keys_expire_while_the_proxy_is_stopped,
    a_smaller_pool_keeps_what_fits,
}

fn start(protocol: Protocol) -> Proxy {
    let pool = Pool::new(protocol).with("memory", "64MiB").with("snapshot", "true");
    let listener = Listener::new(protocol, "a").with("allow_flush", "true");
    Proxy::start(Config::default().listener("app", listener).pool("a", pool))
}

fn with_key(protocol: Protocol) -> Proxy {
    let proxy = start(protocol);
    proxy.client("app").set("k", "old").unwrap();
    proxy
}

fn stop(proxy: &mut Proxy) {
    proxy.process.signal(Signal::SIGTERM);
    assert!(proxy.process.wait_for_exit().success());
}

fn stop_and_start(proxy: &mut Proxy) {
    stop(proxy);
    proxy.restart();
}

fn start_with(proxy: &mut Proxy, setting: &str, value: &str) {
    set_option(&mut proxy.config, "a", setting, value);
    proxy.save_config();
    proxy.restart();
}

fn file(proxy: &Proxy) -> Option<PathBuf> {
    let mut paths = fs::read_dir(proxy.state_dir()).unwrap().map(|entry| entry.unwrap().path());
    paths.find(|path| path.file_name().unwrap().to_string_lossy().starts_with("snapshot-"))
}

/// Stops the proxy, and returns its snapshot's path and bytes.
fn stop_and_read(proxy: &mut Proxy) -> (PathBuf, Vec<u8>) {
    stop(proxy);
    let path = file(proxy).unwrap();
    let bytes = fs::read(&path).unwrap();
    (path, bytes)
}

#[track_caller]
fn assert_starts_empty(proxy: &mut Proxy, cause: &str) {
    proxy.restart();
    assert_eq!(proxy.client("app").get("k"), Ok(None));
    proxy.process.wait_for_log(cause);
    assert_eq!(file(proxy), None);
}

fn the_content_outlasts_a_clean_stop_only_with_the_setting(protocol: Protocol) {
    let mut proxy = start(protocol);
    let keys = keys("key", 500);
    let large = "x".repeat(900_000);
    let mut client = proxy.client("app");
    store_own_names(&mut client, &keys);
    for key in ["large:1", "large:2", "large:3", "gone"] {
        client.set(key, &large).unwrap();
    }
    assert_eq!(client.delete("gone"), Ok(true));
    drop(client);
    for _ in 0..2 {
        let (path, _) = stop_and_read(&mut proxy);
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
        proxy.restart();
        let mut client = proxy.client("app");
        assert_eq!(client.get_many(&keys), own_names(&keys));
        assert!(client.get("large:3") == hit(&*large) && client.get("gone") == Ok(None));
    }
    stop(&mut proxy);
    start_with(&mut proxy, "snapshot", "false");
    assert_eq!((proxy.client("app").get("key:0"), file(&proxy)), (Ok(None), None));
}

fn it_is_used_once_and_never_after_a_crash(protocol: Protocol) {
    let mut proxy = with_key(protocol);
    let (path, bytes) = stop_and_read(&mut proxy);
    proxy.restart();
    assert_eq!(file(&proxy), None);
    assert_eq!(proxy.client("app").delete("k"), Ok(true));
    proxy.process.kill();
    fs::write(&path, &bytes).unwrap();
    assert_starts_empty(&mut proxy, "not from a clean stop");

    stop(&mut proxy);
    fs::write(&path, &bytes).unwrap();
    assert_starts_empty(&mut proxy, "not the one that the last stop wrote");
}

fn keys_expire_while_the_proxy_is_stopped(protocol: Protocol) {
    let mut proxy = start(protocol);
    set_for(protocol, &mut proxy.client("app"), "short", "v", 2);
    set_for(protocol, &mut proxy.client("app"), "long", "v", 1000);
    let stored = std::time::Instant::now();
    stop(&mut proxy);
    wait_until("the short time has passed", || stored.elapsed().as_secs() >= 3);
    proxy.restart();
    let mut client = proxy.client("app");
    assert_eq!(client.get_many(&["short", "long"]), Ok(vec![None, Some("v".into())]));
    let left = match protocol {
        Memcached => client.status_of("mg long t\r\n").unwrap()["HD t".len()..].parse().unwrap(),
        Redis => integer(&call(&mut client, "TTL long")),
    };
    assert!((800..=997).contains(&left), "{left}");
}

fn a_smaller_pool_keeps_what_fits(protocol: Protocol) {
    let mut proxy = start(protocol);
    let mut client = proxy.client("app");
    for key in keys("key", 300) {
        client.set(&key, &"x".repeat(10_000)).unwrap();
    }
    client.set("large", &"x".repeat(900_000)).unwrap();
    drop(client);
    stop(&mut proxy);
    start_with(&mut proxy, "memory", "1MiB");
    let bytes = proxy.admin().json("/status")["servers"][0]["memory"]["bytes"].as_u64().unwrap();
    assert!((MIB / 2..=MIB).contains(&(bytes as usize)), "{bytes}");
    assert_eq!(proxy.client("app").get("large"), Ok(None));
}

#[test]
fn flags_and_cas_tokens_carry_on() {
    let mut proxy = start(Memcached);
    let sets = "set k 77 0 1\r\na\r\nset gone 0 0 1\r\nb\r\ndelete gone\r\n";
    proxy.client("app").exchange(sets, "STORED\r\nSTORED\r\nDELETED\r\n");
    stop_and_start(&mut proxy);
    let mut client = proxy.client("app");
    client.exchange("gets k\r\n", "VALUE k 77 1 1\r\na\r\nEND\r\n");
    // The deleted item had token 2.
    client.exchange("set gone 0 0 1\r\nc\r\ncas gone 0 0 1 2\r\nd\r\n", "STORED\r\nEXISTS\r\n");
    client.exchange("cas k 0 0 1 1\r\ne\r\n", "STORED\r\n");
}

#[test]
fn a_delayed_flush_carries_on() {
    let mut proxy = with_key(Memcached);
    proxy.client("app").exchange("flush_all 4\r\n", "OK\r\n");
    stop_and_start(&mut proxy);
    proxy.process.wait_for_log("loaded the snapshot");
    wait_until("the flush has come", || proxy.client("app").get("k") == Ok(None));
}

#[test]
fn databases_stay_apart() {
    let mut proxy = with_key(Redis);
    let mut client = proxy.client("app");
    assert_eq!(call(&mut client, "SELECT 3"), ok());
    client.set("k", "third").unwrap();
    drop(client);
    stop_and_start(&mut proxy);
    let mut client = proxy.client("app");
    assert_eq!(client.get("k"), hit("old"));
    assert_eq!(call(&mut client, "SELECT 3"), ok());
    assert_eq!(client.get("k"), hit("third"));
}

#[test]
fn a_start_in_between_spends_the_snapshot() {
    let mut proxy = with_key(Memcached);
    let (path, bytes) = stop_and_read(&mut proxy);
    start_with(&mut proxy, "snapshot", "false");
    stop(&mut proxy);
    fs::write(&path, &bytes).unwrap();
    set_option(&mut proxy.config, "a", "snapshot", "true");
    proxy.save_config();
    assert_starts_empty(&mut proxy, "not from a clean stop");
}

/// One that opens the journal empties `lock`, and for any other the journal is removed.
#[test]
fn the_start_of_an_earlier_release_spends_the_snapshot() {
    let traces: [fn(PathBuf); 2] = [
        |folder| fs::write(folder.join("lock"), "").unwrap(),
        |folder| fs::remove_file(folder.join("journal")).unwrap(),
    ];
    for leave_trace in traces {
        let mut proxy = with_key(Memcached);
        stop(&mut proxy);
        leave_trace(proxy.state_dir());
        assert_starts_empty(&mut proxy, "not from a clean stop");
    }
}

#[test]
fn a_damaged_or_foreign_file_starts_the_pool_empty() {
    let mut proxy = start(Memcached);
    let (_, foreign) = stop_and_read(&mut with_key(Memcached));
    for cause in ["damaged", "not a Cacheway snapshot", "not the one"] {
        proxy.client("app").set("k", "old").unwrap();
        let (path, bytes) = stop_and_read(&mut proxy);
        let content = match cause {
            "damaged" => &bytes[..bytes.len() - 1],
            "not the one" => &foreign,
            _ => b"something else",
        };
        fs::write(path, content).unwrap();
        assert_starts_empty(&mut proxy, cause);
    }
}

#[test]
fn a_stop_that_leaves_a_client_behind_saves_nothing() {
    let mut proxy = with_key(Memcached);
    proxy.config.set("drain_timeout", "200ms");
    start_with(&mut proxy, "snapshot", "true");
    let mut client = proxy.client("app");
    client.set("k", &"x".repeat(900_000)).unwrap();
    client.send("get k\r\n".repeat(200));
    client.read_line().unwrap();
    stop(&mut proxy);
    proxy.process.wait_for_log("no snapshot is saved");
    assert_eq!(file(&proxy), None);
}

/// The limit fails the proxy's writes as a full disk does.
#[cfg(target_os = "linux")]
#[test]
fn a_full_disk_costs_only_the_snapshot() {
    let mut proxy = with_key(Memcached);
    proxy.client("app").set("large", &"x".repeat(900_000)).unwrap();
    let id = proxy.process.id().to_string();
    run_to_end(Command::new("prlimit").args(["--pid", &id, "--fsize=200000:"]));
    stop(&mut proxy);
    proxy.process.wait_for_log("can't save the snapshot");
    assert_eq!(file(&proxy), None);
    proxy.restart();
    assert_eq!(proxy.client("app").get("k"), Ok(None));
}

/// Opening a pipe that has no other end hangs as a disk can.
#[test]
fn a_disk_that_hangs_holds_up_neither_a_start_nor_a_stop() {
    let make_pipe = |path: PathBuf| {
        fs::remove_file(&path).unwrap();
        run_to_end(Command::new("mkfifo").arg(path));
    };
    let mut proxy = with_key(Memcached);
    make_pipe(stop_and_read(&mut proxy).0);
    proxy.restart();
    proxy.process.wait_for_log("the disk hasn't answered");
    assert_eq!(proxy.client("app").get("k"), Ok(None));

    make_pipe(proxy.state_dir().join("lock"));
    stop(&mut proxy);
    proxy.process.wait_for_log("can't save snapshots");
}

/// The record is that of a delete which came after the pool had closed.
#[test]
fn a_delete_that_the_pool_is_owed_is_replayed() {
    let mut proxy = with_key(Memcached);
    proxy.client("app").set("other", "kept").unwrap();
    stop(&mut proxy);
    let pending = b"\x0e\x00\x00\x00\x2f\xa8\x9b\xc1\x5b\x86\x6f\x53\x01\x08\0memory/a\0\0k";
    let path = proxy.state_dir().join("journal");
    let mut journal = fs::read(&path).unwrap();
    let closed = journal.split_off(journal.len() - 15);
    fs::write(path, [&journal[..], pending, &closed].concat()).unwrap();
    proxy.restart();
    let mut client = proxy.client("app");
    assert_eq!(client.get_once_served("other"), hit("kept"));
    assert_eq!(client.get("k"), Ok(None));
}
