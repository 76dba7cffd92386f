//! Deletes that a server misses are kept, and replayed before it is read again.

use std::fs;

use cacheway_tests::Protocol::{Memcached, Redis};
use cacheway_tests::{Direction, Process, Protocol, cacheway, hit, wait_until};

use crate::lab::{Lab, assert_refused, call, ok, set_option, set_route, texts};
use crate::support::{assert_served, assert_server_error, keys, store_own_names};

for_both_protocols! {
    a_missed_delete_outlasts_kill_9_and_is_replayed,
    the_healthy_path_never_touches_the_disk,
    a_server_that_leaves_the_config_and_returns_gets_its_backlog,
    no_read_gets_through_before_a_large_backlog_is_replayed,
    an_overflowed_server_stays_out_until_an_operator_flushes_it,
    or_until_the_proxy_does_if_it_may,
}

/// A lab whose server holds `k`, is cut off, and has missed the delete of `k`.
fn with_missed_delete(protocol: Protocol) -> Lab {
    let lab = Lab::start(protocol, &["a", "b"], "a");
    lab.client().set("k", "old").unwrap();
    lab.relay("a").cut();
    assert_eq!(lab.client().delete("k"), Ok(false));
    lab
}

fn a_missed_delete_outlasts_kill_9_and_is_replayed(protocol: Protocol) {
    let mut lab = with_missed_delete(protocol);
    lab.proxy.process.kill();
    assert_eq!(lab.value("a", "k").as_deref(), Some("old"));
    // A last replay may still be waiting at the relay, and would do the next proxy's work.
    lab.relay("a").close_connections();
    lab.relay("a").heal();
    lab.proxy.restart();
    assert_eq!(lab.client().get_once_served("k"), Ok(None));
    lab.heal("a");

    // It is replayed once only, so a later value is safe.
    lab.client().set("k", "new").unwrap();
    lab.proxy.restart();
    assert_eq!(lab.client().get_once_served("k"), hit("new"));
}

fn the_healthy_path_never_touches_the_disk(protocol: Protocol) {
    let lab = Lab::start(protocol, &["a", "b"], "{gutter: {primary: a, spare: b}}");
    let mut client = lab.client();
    store_own_names(&mut client, &keys("key", 50));
    assert_eq!(client.delete("key:1"), Ok(true));
    assert_eq!(lab.proxy.admin().metric("cacheway_journal_syncs_total", &[]), 0.0);
}

#[test]
fn a_write_that_the_client_saw_fail_is_not_journaled() {
    let lab = Lab::start(Redis, &["a"], "a");
    let mut client = lab.client();
    call(&mut client, "RPUSH list x");
    lab.relay("a").cut();
    assert_refused(call(&mut client, "RPUSH list y"), "ERR server");
    assert_server_error(Redis, client.set("list", "v"));
    lab.heal("a");
    assert_eq!(texts(&call(&mut client, "LRANGE list 0 -1")), ["x"]);
}

#[test]
fn a_noreply_write_that_failed_is() {
    let lab = Lab::start(Memcached, &["a"], "a");
    let mut client = lab.client();
    let keys = keys("k", 4);
    for key in &keys {
        client.set(key, "1").unwrap();
    }
    lab.relay("a").cut();
    client.exchange("set k:0 0 0 1 noreply\r\n2\r\nincr k:1 1 noreply\r\ndelete k:2 noreply\r\nmd k:3 q O7\r\nmn\r\n", "NF O7\r\nMN\r\n");
    lab.heal("a");
    assert_eq!(lab.server("a").holds(&keys), [""; 0]);
}

/// The delete that is owed comes late, since `lease` first removes its own keys.
#[test]
fn a_get_behind_a_lost_noreply_set_misses() {
    let route = "{by_command: {delete: {lease: {route: a}}, default: a}}";
    let lab = Lab::start(Memcached, &["a"], route);
    let relay = lab.relay("a");
    let mut client = lab.client();
    client.set("k", "old").unwrap();
    relay.forget_connections();
    relay.stall(Direction::Requests);
    client.send("set k 0 0 3 noreply\r\nnew\r\n");
    wait_until("the set is sent again", || lab.journal("a", "held_keys") == 1);
    lab.proxy.admin().wait_for_metric("cacheway_server_connections", &[], 1);
    client.send("get k\r\n");
    lab.proxy.admin().wait_for_metric("cacheway_server_queue", &[], 2);
    // The set has had its second try, and the get has one left.
    relay.close_connections();
    relay.heal();
    assert_eq!(client.read_values(&["k"]), Ok(vec![None]));
}

#[test]
fn a_noreply_flush_that_failed_is_made_up_for() {
    let lab = Lab::start_with(Memcached, &["a"], "a", |config| {
        *config = config
            .clone()
            .listener("app", config.listeners["app"].clone().with("allow_flush", "true"));
    });
    lab.put("a", "k", "old");
    lab.relay("a").cut();
    lab.client().exchange("flush_all noreply\r\nmn\r\n", "MN\r\n");
    lab.relay("a").heal();
    assert_eq!(lab.client().get_once_served("k"), Ok(None));
}

#[test]
fn a_pending_key_on_a_living_server_reads_as_a_miss_and_its_writes_follow_the_delete() {
    let lab = Lab::start(Redis, &["a"], "a");
    let mut client = lab.client();
    let mut direct = lab.server("a").client();
    for key in ["k", "other"] {
        client.set(key, "old").unwrap();
    }
    // The server refuses writes, and goes on serving reads.
    assert_eq!(call(&mut direct, "CONFIG SET min-replicas-to-write 1"), ok());
    client.exchange("DEL k\r\nGET k\r\nSTRLEN k\r\n", ":0\r\n$-1\r\n:0\r\n");
    assert_eq!((client.get("other"), lab.value("a", "k").as_deref()), (hit("old"), Some("old")));
    client.send("APPEND k new\r\nGET k\r\n");
    call(&mut direct, "CONFIG SET min-replicas-to-write 0");
    client.expect(":3\r\n$3\r\nnew\r\n");
    assert!(lab.proxy.admin().metric("cacheway_errors_as_misses_total", &[]) >= 2.0);
}

fn a_server_that_leaves_the_config_and_returns_gets_its_backlog(protocol: Protocol) {
    let mut lab = with_missed_delete(protocol);
    set_route(&mut lab.proxy.config, "b");
    // A former owner would be replayed while it is away.
    crate::lab::turn_handoffs_off(&mut lab.proxy.config);
    lab.reload();
    lab.relay("a").heal();
    lab.proxy.restart();
    assert_eq!(lab.backlog("a"), 1);
    set_route(&mut lab.proxy.config, "a");
    lab.reload();
    assert_eq!(lab.client().get_once_served("k"), Ok(None));
}

fn no_read_gets_through_before_a_large_backlog_is_replayed(protocol: Protocol) {
    let lab = Lab::start(protocol, &["a"], "a");
    let keys = keys("key", 10_000);
    let mut client = lab.client();
    client.exchange(
        keys.iter().flat_map(|key| protocol.set(key, "old")).collect::<Vec<u8>>(),
        protocol.stored().repeat(keys.len()),
    );
    lab.relay("a").cut();
    // Deletes that were lost in flight would be held, and the server doesn't wait for those.
    lab.read_until_down("a", &mut client, "unrelated");
    client.exchange(
        keys.iter().flat_map(|key| protocol.delete(key)).collect::<Vec<u8>>(),
        protocol.pick("NOT_FOUND\r\n", ":0\r\n").repeat(keys.len()),
    );
    let syncs = lab.proxy.admin().metric("cacheway_journal_syncs_total", &[]) as usize;
    assert!(lab.backlog("a") == keys.len() && syncs < keys.len() / 2, "{syncs} syncs");
    lab.relay("a").heal();
    assert_eq!(client.get_once_served("unrelated"), Ok(None));
    assert_eq!(lab.server("a").holds(&keys).len(), 0);
}

/// Cuts the server off, and deletes more keys than the journal may hold.
fn overflow(protocol: Protocol, flush_on_overflow: &str) -> Lab {
    let mut lab = Lab::start_with(protocol, &["a"], "a", |config| {
        set_option(config, "a", "flush_on_overflow", flush_on_overflow);
        config.set("journal", "{max_size: 2KiB}");
    });
    let mut client = lab.client();
    let keys = keys("key", 50);
    store_own_names(&mut client, &keys);
    lab.relay("a").cut();
    for key in &keys {
        assert_eq!(client.delete(key), Ok(false));
    }
    lab.proxy.process.wait_for_log("outgrew journal.max_size");
    lab.proxy.restart();
    lab.relay("a").heal();
    lab
}

fn an_overflowed_server_stays_out_until_an_operator_flushes_it(protocol: Protocol) {
    let lab = overflow(protocol, "false");
    wait_until("the server answers probes", || lab.is_in_state("a", "recovering"));
    assert_server_error(protocol, lab.client().get("key:1"));
    assert_eq!((lab.journal("a", "needs_flush"), lab.value("a", "key:1").is_some()), (1, true));
    let flush =
        || lab.proxy.admin().post(&format!("/flush?server={}", lab.relay("a").address()), "").0;
    assert_eq!((flush(), lab.client().get_once_served("key:1"), flush()), (200, Ok(None), 409));
}

fn or_until_the_proxy_does_if_it_may(protocol: Protocol) {
    assert_eq!(overflow(protocol, "true").client().get_once_served("key:1"), Ok(None));
}

#[test]
fn a_torn_tail_is_dropped_and_other_damage_stops_the_start() {
    let mut lab = with_missed_delete(Memcached);
    lab.proxy.process.kill();
    let path = lab.proxy.state_dir().join("journal");
    let whole = fs::read(&path).unwrap();
    fs::write(&path, [&whole[..], &whole[24..42]].concat()).unwrap();
    lab.proxy.restart();
    lab.proxy.process.wait_for_log("torn tail");
    assert_eq!(lab.backlog("a"), 1);

    lab.proxy.process.kill();
    let mut damaged = whole;
    damaged[42] ^= 1;
    fs::write(&path, &damaged).unwrap();
    let mut process = Process::spawn(cacheway().arg("run").arg(lab.proxy.config_path()));
    assert_eq!(process.wait_for_exit().code(), Some(1));
    assert!(
        process.log().contains("damaged at byte 24") && fs::read(&path).unwrap() == damaged,
        "{}",
        process.log()
    );
}

#[cfg(target_os = "linux")]
#[test]
fn with_a_full_disk_a_missed_delete_fails_instead_of_being_promised() {
    let lab = with_missed_delete(Memcached);
    lab.limit_file_size("1");
    assert_server_error(Memcached, lab.client().delete("second"));
    assert!(lab.proxy.admin().metric("cacheway_journal_write_errors_total", &[]) > 0.0);
    assert!(lab.proxy.admin().get("/status").1.contains("File too large"));
    lab.limit_file_size("unlimited");
    wait_until("deletes are journaled again", || lab.client().delete("third") == Ok(false));
    lab.heal("a");
    assert_served(&mut lab.client());
}

#[test]
fn a_transaction_behind_a_refused_delete_does_not_see_the_old_value() {
    let lab = Lab::start(Redis, &["a"], "a");
    let mut client = lab.client();
    client.set("k", "old").unwrap();
    assert_eq!(call(&mut lab.server("a").client(), "CONFIG SET min-replicas-to-write 1"), ok());
    // With `PING` in it, the transaction doesn't count as a read.
    let requests = "DEL k\r\nMULTI\r\nPING\r\nGET k\r\nEXEC\r\n";
    client.exchange(requests, ":0\r\n+OK\r\n+QUEUED\r\n+QUEUED\r\n");
    assert_server_error(Redis, client.read_status());
}
