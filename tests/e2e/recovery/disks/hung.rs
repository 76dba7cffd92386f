//! Every wait on the disk has a deadline.

use std::fs;

use cacheway_tests::Protocol::{Memcached, Redis};
use cacheway_tests::{Failure, MIB, Process, Protocol, Signal, cacheway, wait_until};

use super::{HungDisk, is_unwritable, make_pipe, stop_cleanly, with_defaults};
use crate::lab::Lab;
use crate::recovery::recovers_from;
use crate::support::{assert_served, keys};

for_both_protocols! {
    a_delete_that_needs_a_hung_disk_fails_until_the_disk_returns,
}

fn with_server_cut_off(protocol: Protocol) -> Lab {
    let lab = Lab::start_with(protocol, &["a"], "a", |config| {
        with_defaults(config);
        config.set("journal", "{max_size: 64KiB}");
    });
    lab.put("a", "k", "old");
    lab.relay("a").cut();
    lab.read_until_down("a", &mut lab.client(), "k");
    lab
}

fn a_delete_that_needs_a_hung_disk_fails_until_the_disk_returns(protocol: Protocol) {
    let mut lab = with_server_cut_off(protocol);
    let disk = HungDisk::start(&lab);
    let mut client = lab.client();
    let outcome = client.delete("k");
    let says_why =
        matches!(&outcome, Err(Failure::Reply(text)) if text.contains("the disk hasn't"));
    assert!(says_why, "{outcome:?}");
    assert_eq!(lab.proxy.admin().metric("cacheway_journal_unwritable", &[]), 1.0);
    lab.proxy.process.wait_for_log("can't write the journal");

    disk.end();
    recovers_from("a hung disk", || client.delete("k") == Ok(false));
    assert_eq!(lab.proxy.admin().metric("cacheway_journal_unwritable", &[]), 0.0);
    lab.proxy.restart();
    lab.heal("a");
    assert_eq!(lab.client().get("k"), Ok(None));
}

#[test]
fn a_server_is_replayed_and_let_back_while_the_disk_hangs() {
    let lab = with_server_cut_off(Memcached);
    assert_eq!(lab.client().delete("k"), Ok(false));
    let _disk = HungDisk::start(&lab);
    lab.heal("a");
    assert_eq!(lab.client().get("k"), Ok(None));
    assert_served(&mut lab.client());
}

#[test]
fn sigterm_ends_the_proxy_while_the_disk_hangs() {
    let mut lab = with_server_cut_off(Memcached);
    let _disk = HungDisk::start(&lab);
    stop_cleanly(&mut lab);
    assert!(lab.proxy.process.log().contains("without the journal's last write"));
}

#[test]
fn a_config_file_that_hangs_holds_up_no_client_and_no_signal() {
    let mut lab = Lab::start(Memcached, &["a"], "a");
    let path = lab.proxy.config_path();
    fs::remove_file(&path).unwrap();
    make_pipe(&path);
    lab.proxy.process.signal(Signal::SIGHUP);
    // This opens only once the proxy has the other end, and then it waits for bytes.
    let _writer = fs::File::options().write(true).open(&path).unwrap();
    assert_served(&mut lab.client());
    stop_cleanly(&mut lab);
}

#[test]
fn a_start_gives_up_on_a_disk_that_hangs() {
    let mut lab = Lab::start_with(Memcached, &["a"], "a", with_defaults);
    lab.proxy.process.kill();
    let journal = lab.proxy.state_dir().join("journal");
    fs::remove_file(&journal).unwrap();
    make_pipe(&journal);
    let mut process = Process::spawn(cacheway().arg("run").arg(lab.proxy.config_path()));
    assert_eq!(process.wait_for_exit().code(), Some(1));
    assert!(process.log().contains("the disk hasn't answered"), "{}", process.log());
}

#[test]
fn a_full_disk_ends_by_itself_and_loses_nothing() {
    let mut lab = Lab::start_with(Memcached, &["a"], "a", with_defaults);
    lab.relay("a").cut();
    let mut client = lab.client();
    lab.read_until_down("a", &mut client, "k");
    let keys = keys("key", 20_000);
    let deletes: Vec<u8> = keys.iter().flat_map(|key| Memcached.delete(key)).collect();
    client.exchange(deletes, "NOT_FOUND\r\n".repeat(keys.len()));
    // Snapshots get part of the way.
    lab.limit_file_size("300000");
    assert!(client.delete("refused").is_err() && is_unwritable(&lab));
    let failures = || lab.proxy.admin().metric("cacheway_journal_write_errors_total", &[]);
    wait_until("a snapshot has failed", || failures() >= 3.0);
    lab.limit_file_size("unlimited");
    recovers_from("a full disk", || client.delete("taken") == Ok(false));
    lab.proxy.restart();
    assert_eq!(lab.backlog("a"), keys.len() + 2);
}

#[test]
fn a_compaction_that_fails_stops_no_delete() {
    let lab = with_server_cut_off(Memcached);
    fs::create_dir(lab.proxy.state_dir().join("journal.new")).unwrap();
    let mut client = lab.client();
    wait_until("a compaction fails", || {
        let deletes = Memcached.delete(&"k".repeat(200)).repeat(50);
        client.exchange(deletes, "NOT_FOUND\r\n".repeat(50));
        lab.proxy.process.log().contains("can't compact")
    });
    assert_eq!(client.delete("k"), Ok(false));
}

#[test]
fn loading_a_journal_takes_no_memory_for_its_history() {
    let mut lab = Lab::start(Redis, &["a"], "a");
    let idle = lab.proxy.process.usage().peak_memory();
    lab.relay("a").cut();
    lab.read_until_down("a", &mut lab.client(), "k");
    let path = lab.proxy.state_dir().join("journal");
    let before = fs::read(&path).unwrap().len();
    assert_eq!(lab.client().delete(&"k".repeat(16_000)), Ok(false));
    lab.proxy.process.kill();
    let file = fs::read(&path).unwrap();
    let record = &file[before..];
    fs::write(&path, [&file[..], &record.repeat(100 * MIB / record.len())].concat()).unwrap();
    lab.proxy.restart();
    assert_eq!(lab.backlog("a"), 1);
    let grown = lab.proxy.process.usage().peak_memory().saturating_sub(idle);
    assert!(grown < 50 * MIB, "{} MiB", grown / MIB);
}
