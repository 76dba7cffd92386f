//! A write that timed out may still land, and must not land on top of a newer one.

use std::time::{Duration, Instant};

use cacheway_tests::Protocol::Redis;
use cacheway_tests::{Direction, Protocol, cacheway, hit, run_to_end, wait_until};

use crate::lab::{Lab, assert_refused, call, ok, set_option};
use crate::support::{assert_server_error, keys};

for_both_protocols! {
    a_newer_write_comes_after_the_late_one,
    a_delete_is_replayed_after_it,
    a_delete_is_replayed_after_a_write_that_is_still_in_flight,
    a_flush_does_not_take_the_place_of_that_delete,
    it_does_not_outlast_a_clients_flush,
    it_does_not_outlast_the_removal_of_its_prefix,
    the_key_is_free_again_when_the_window_has_passed,
    the_hold_outlasts_kill_9,
    a_write_that_is_sent_again_holds_its_key_for_the_first_copy,
    a_write_whose_connection_broke_holds_its_key_though_the_server_answers,
    a_newer_write_from_the_same_connection_waits_for_that_hold,
    a_server_returns_before_a_lost_delete_is_replayed_and_the_key_is_a_miss,
}

/// A lab in which the write of `late` to `k` has timed out, and is still on its way.
fn with_late_write(protocol: Protocol, window: &str) -> Lab {
    let lab = Lab::start_with(protocol, &["a"], "a", |config| {
        config.workers = 2;
        let listener = config.listeners["app"].clone().with("allow_flush", "true");
        config.listeners.insert("app".into(), listener);
        set_option(config, "a", "timeout", "300ms");
        set_option(config, "a", "health", "{failures: 100, probe_every: 50ms}");
        set_option(config, "a", "late_write_window", window);
    });
    lab.put("a", "k", "first");
    lab.relay("a").stall(Direction::Requests);
    assert_server_error(protocol, lab.client().set("k", "late"));
    assert_eq!(lab.journal("a", "held_keys"), 1);
    lab
}

fn a_newer_write_comes_after_the_late_one(protocol: Protocol) {
    let lab = with_late_write(protocol, "1h");
    let mut client = lab.client();
    let connections = lab.relay("a").accepted();
    crate::support::assert_error(
        protocol.pick("SERVER_ERROR", "-ERR"),
        client.set("k", "too soon"),
    );
    assert_eq!(lab.relay("a").accepted(), connections, "the newer write was sent");
    lab.heal("a");
    assert_eq!(lab.value("a", "k").as_deref(), Some("late"));
    wait_until("a newer write works", || client.set("k", "newer").is_ok());
    assert_eq!(client.get_once_served("k"), hit("newer"));
}

fn a_delete_is_replayed_after_it(protocol: Protocol) {
    let lab = with_late_write(protocol, "1h");
    assert_eq!((lab.client().delete("k"), lab.client().get("k")), (Ok(false), Ok(None)));
    lab.heal("a");
    assert_eq!(lab.value("a", "k"), None);
}

fn a_flush_does_not_take_the_place_of_that_delete(protocol: Protocol) {
    let mut lab = with_late_write(protocol, "1h");
    set_option(&mut lab.proxy.config, "a", "flush_on_overflow", "true");
    lab.proxy.config.set("journal", "{max_size: 2KiB}");
    lab.reload();
    lab.relay("a").cut();
    let mut client = lab.client();
    assert_eq!(client.delete("k"), Ok(false));
    for key in &keys("key", 30) {
        assert_eq!(client.delete(key), Ok(false));
    }
    assert_eq!(lab.journal("a", "needs_flush"), 1);
    lab.relay("a").heal();
    assert_eq!(client.get_once_served("other"), Ok(None));
    // The cut has lost the write, so this stands in for it.
    lab.put("a", "k", "late");
    assert_eq!(client.get("k"), Ok(None));
}

/// A lab whose server answers and lacks `k`, which is still held. The write itself is lost, so that
/// a test can choose when a stand-in for it lands.
fn with_held_key(protocol: Protocol) -> Lab {
    let mut lab = with_late_write(protocol, "1h");
    lab.relay("a").close_connections();
    lab.relay("a").heal();
    set_option(&mut lab.proxy.config, "a", "timeout", "10s");
    lab.reload();
    lab.server("a").flush();
    assert_eq!(lab.client().get_once_served("k"), Ok(None));
    lab
}

fn it_does_not_outlast_a_clients_flush(protocol: Protocol) {
    let mut lab = with_held_key(protocol);
    lab.client().status_of(protocol.pick("flush_all\r\n", "FLUSHALL\r\n")).unwrap();
    lab.put("a", "k", "late");
    assert_eq!(lab.client().get("k"), Ok(None));
    lab.proxy.restart();
    assert_eq!(lab.client().get_once_served("k"), Ok(None));
}

#[test]
fn a_flush_that_does_not_cover_a_held_key_leaves_it_alone() {
    let lab = with_held_key(Redis);
    let mut client = lab.client();
    lab.put("a", "k", "late");
    assert_refused(call(&mut client, "FLUSHALL NONSENSE"), "syntax");
    for command in ["SELECT 1", "FLUSHDB", "SELECT 0"] {
        assert_eq!(call(&mut client, command), ok());
    }
    assert_eq!(client.get("k"), hit("late"));
    assert_eq!(call(&mut client, "FLUSHDB"), ok());
    lab.put("a", "k", "late");
    assert_eq!(client.get("k"), Ok(None));
}

fn it_does_not_outlast_the_removal_of_its_prefix(protocol: Protocol) {
    let lab = with_held_key(protocol);
    let admin = lab.proxy.config.admin.address().to_string();
    let mut client = lab.client();
    for (prefix, expected) in [("other", hit("late")), ("k", Ok(None))] {
        lab.server("a").client().delete("k").unwrap();
        run_to_end(cacheway().args(["invalidate", "--admin", &admin, "--prefix", prefix]));
        lab.put("a", "k", "late");
        assert_eq!(client.get("k"), expected);
    }
}

fn the_key_is_free_again_when_the_window_has_passed(protocol: Protocol) {
    let lab = with_late_write(protocol, "500ms");
    lab.relay("a").close_connections();
    lab.heal("a");
    wait_until("a newer write works", || lab.client().set("k", "newer").is_ok());
}

fn the_hold_outlasts_kill_9(protocol: Protocol) {
    let mut lab = with_late_write(protocol, "1h");
    wait_until("the hold is on disk", || {
        lab.proxy.admin().metric("cacheway_journal_syncs_total", &[]) > 0.0
    });
    lab.proxy.restart();
    lab.relay("a").heal();
    assert_eq!(lab.client().get_once_served("other"), Ok(None));
    assert_server_error(protocol, lab.client().set("k", "newer"));
}

fn a_write_that_is_sent_again_holds_its_key_for_the_first_copy(protocol: Protocol) {
    let lab =
        Lab::start_with(protocol, &["a"], "a", |config| set_option(config, "a", "timeout", "1h"));
    let mut writer = lab.client();
    let relay = lab.relay("a");
    writer.set("k", "first").unwrap();
    let write = protocol.set("k", "twice");
    let before = relay.passed(Direction::Requests);
    lab.server("a").process.freeze();
    writer.send(&write);
    wait_until("the server's socket has the write", || {
        relay.passed(Direction::Requests) >= before + write.len()
    });
    relay.close_connections();
    wait_until("the key is held", || lab.journal("a", "held_keys") == 1);

    lab.server("a").process.thaw();
    writer.expect(protocol.stored());
    writer.set("k", "newer").unwrap();
    assert_eq!((lab.journal("a", "held_keys"), writer.get("k")), (0, hit("newer")));
}

/// A lab whose connection breaks under the next request, as if a tunnel had kept the bytes.
fn about_to_lose_a_write(protocol: Protocol) -> Lab {
    let lab = Lab::start_with(protocol, &["a"], "a", |config| {
        set_option(config, "a", "timeout", "1h");
        set_option(config, "a", "lost_write_window", "1h");
    });
    lab.client().set("k", "0").unwrap();
    lab.relay("a").forget_connections();
    lab
}

fn a_write_whose_connection_broke_holds_its_key_though_the_server_answers(protocol: Protocol) {
    // The first is sent again, and the second fails.
    for (write, works) in [(protocol.set("k", "1"), true), (protocol.increment("k"), false)] {
        let mut lab = about_to_lose_a_write(protocol);
        assert_eq!(lab.client().status_of(write).is_ok(), works);
        set_option(&mut lab.proxy.config, "a", "timeout", "500ms");
        lab.reload();
        assert_eq!(lab.client().get_once_served("other"), Ok(None));
        assert_server_error(protocol, lab.client().set("k", "newer"));
        assert_eq!(lab.journal("a", "held_keys"), 1);
    }
}

fn a_newer_write_from_the_same_connection_waits_for_that_hold(protocol: Protocol) {
    let lab = about_to_lose_a_write(protocol);
    let mut writer = lab.client();
    writer.send([protocol.set("k", "older"), protocol.set("k", "newer")].concat());
    writer.expect(protocol.stored());
    // This read is behind whatever has been sent again.
    assert_eq!(lab.client().get("other"), Ok(None));
    assert_eq!(lab.value("a", "k").as_deref(), Some("older"));
}

fn a_server_returns_before_a_lost_delete_is_replayed_and_the_key_is_a_miss(protocol: Protocol) {
    let lab = about_to_lose_a_write(protocol);
    let mut client = lab.client();
    // The stall keeps the second try from the server.
    lab.relay("a").stall(Direction::Requests);
    client.send(protocol.delete("k"));
    wait_until("the key is held", || lab.journal("a", "held_keys") == 1);
    lab.relay("a").cut();
    client.expect(protocol.pick("NOT_FOUND\r\n", ":0\r\n"));
    lab.read_until_down("a", &mut client, "other");
    lab.relay("a").heal();
    assert_eq!(client.get_once_served("other"), Ok(None));
    assert_eq!((client.get("k"), lab.value("a", "k").as_deref()), (Ok(None), Some("0")));
}

#[test]
fn a_delete_that_was_only_slow_does_not_remove_what_came_after_it() {
    let lab = Lab::start_with(Redis, &["a"], "a", |config| {
        set_option(config, "a", "timeout", "300ms");
        set_option(config, "a", "late_write_window", "1h");
    });
    lab.put("a", "k", "first");
    lab.relay("a").stall(Direction::Replies);
    assert_eq!(lab.client().delete("k"), Ok(false));
    wait_until("the delete has landed", || lab.value("a", "k").is_none());
    lab.put("a", "k", "later");
    lab.heal("a");
    assert_eq!(lab.value("a", "k").as_deref(), Some("later"));
}

fn a_delete_is_replayed_after_a_write_that_is_still_in_flight(protocol: Protocol) {
    const WINDOW: Duration = Duration::from_secs(1);
    let lab = Lab::start_with(protocol, &["a"], "a", |config| {
        set_option(config, "a", "lost_write_window", &format!("{WINDOW:?}"));
    });
    let mut client = lab.client();
    client.set("k", "old").unwrap();
    lab.relay("a").forget_connections();
    lab.relay("a").stall_at(Direction::Requests, "slow");
    client.send(protocol.set("k", "slow"));
    wait_until("the set is sent again", || lab.journal("a", "held_keys") == 1);
    let held_at = Instant::now();
    client.send(protocol.delete("k"));
    wait_until("the first try's hold is long over", || held_at.elapsed() > WINDOW * 2);
    lab.heal("a");
    client.expect(protocol.stored());
    client.read_status().unwrap();
    assert_eq!(client.get("k"), Ok(None));
}
