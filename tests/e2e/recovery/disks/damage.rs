//! A journal that has lost acknowledged records doesn't pass for one with a torn tail.

use std::fs;

use cacheway_tests::Protocol::Memcached;
use cacheway_tests::{Process, cacheway, hit, repository_path, wait_until};

use super::stop_cleanly;
use crate::lab::{Lab, set_option};
use crate::support::{assert_server_error, keys, store_own_names};

/// `a` has missed the deletes of 200 keys, and `b` has missed nothing.
fn with_missed_deletes() -> Lab {
    let route = "{prefix: {rules: {'b:': b}, default: a}}";
    let lab = Lab::start_with(Memcached, &["a", "b"], route, |config| {
        set_option(config, "b", "flush_on_overflow", "true");
    });
    let keys = keys("key", 200);
    let mut client = lab.client();
    store_own_names(&mut client, &keys);
    client.set("b:k", "v").unwrap();
    lab.relay("a").cut();
    for key in &keys {
        assert_eq!(client.delete(key), Ok(false));
    }
    lab
}

#[test]
fn a_journal_that_is_cut_short_or_zeroed_stops_the_start() {
    for stop in [stop_cleanly, |lab: &mut Lab| lab.proxy.process.kill()] {
        let mut lab = with_missed_deletes();
        stop(&mut lab);
        let path = lab.proxy.state_dir().join("journal");
        let whole = fs::read(&path).unwrap();
        let half = &whole[..whole.len() / 2];
        let mut zeroed = whole[..half.len().next_multiple_of(512)].to_vec();
        zeroed.resize(whole.len(), 0);
        for damaged in [half, &zeroed, &whole[..whole.len() - 30]] {
            fs::write(&path, damaged).unwrap();
            let mut process = Process::spawn(cacheway().arg("run").arg(lab.proxy.config_path()));
            assert_eq!(process.wait_for_exit().code(), Some(1));
            assert!(process.log().contains("--recover-journal"), "{}", process.log());
            assert_eq!(fs::read(&path).unwrap(), damaged);
        }
    }
}

#[test]
fn recovering_a_journal_keeps_its_servers_out_until_they_are_flushed() {
    let mut lab = with_missed_deletes();
    stop_cleanly(&mut lab);
    let path = lab.proxy.state_dir().join("journal");
    let whole = fs::read(&path).unwrap();
    let damaged = &whole[..whole.len() / 2];
    fs::write(&path, damaged).unwrap();
    lab.proxy.restart_with(&["--recover-journal"]);
    assert_eq!(fs::read(path.with_extension("damaged")).unwrap(), damaged);
    assert_eq!(lab.client().get_once_served("b:k"), Ok(None));

    // The option is needed only once.
    lab.proxy.restart();
    lab.relay("a").heal();
    wait_until("the server answers probes", || lab.is_in_state("a", "recovering"));
    assert_server_error(Memcached, lab.client().get("key:199"));
    let flush = format!("/flush?server={}", lab.relay("a").address());
    assert_eq!(lab.proxy.admin().post(&flush, "").0, 200);
    assert_eq!(lab.client().get_once_served("key:199"), Ok(None));
}

#[test]
fn recovering_a_whole_journal_changes_nothing() {
    let mut lab = with_missed_deletes();
    lab.proxy.restart_with(&["--recover-journal"]);
    assert_eq!((lab.backlog("a"), lab.client().get("b:k")), (200, hit("v")));
}

#[test]
fn a_version_1_journal_is_carried_over_whole() {
    let mut lab = Lab::start(Memcached, &["a"], "a");
    lab.proxy.process.kill();
    let path = lab.proxy.state_dir().join("journal");
    // Its first two records owe one delete and hold one key.
    let sample = fs::read(repository_path("tests/fixtures/journal-v1")).unwrap();
    fs::write(&path, &sample[..12 + 37 + 45]).unwrap();
    for _ in 0..2 {
        lab.proxy.restart();
        let labels = [("server", "10.0.0.1:11211")];
        for name in ["cacheway_journal_backlog_keys", "cacheway_journal_held_keys"] {
            assert_eq!(lab.proxy.admin().metric(name, &labels), 1.0, "{name}");
        }
        assert_eq!(fs::read(&path).unwrap()[8], 3);
    }
}
