//! What clients can make the proxy wait for, or hold.

use std::process::Command;

use cacheway_tests::Protocol::{Memcached, Redis};
use cacheway_tests::{Process, Protocol, Rig, Setup, cacheway, run_to_end, wait_until};

use crate::lab::call;
use crate::support::{assert_served, keys};

for_both_protocols!(a_client_that_does_not_log_in_is_closed);

fn a_client_that_does_not_log_in_is_closed(protocol: Protocol) {
    let rig = Setup::new(protocol)
        .listener("users", "{a: {password: b}}")
        .listener("limits", "{handshake: 100ms}")
        .start(1);
    assert_eq!(rig.client().read_until_closed(), "");
    rig.proxy.process.wait_for_log("limits.handshake");
}

#[test]
fn idle_clients_are_closed_but_not_those_that_wait_for_something() {
    let rig = Setup::new(Redis).listener("limits", "{idle: 1s}").start(1);
    // Each sends as soon as it has connected, since it is idle until then.
    let mut blocked = rig.client();
    blocked.send("BLPOP list 0\r\n");
    let mut subscriber = rig.client();
    call(&mut subscriber, "SUBSCRIBE news");
    for _ in 0..2 {
        assert_eq!(rig.client().read_until_closed(), "");
    }
    rig.client().exchange("RPUSH list x\r\nPUBLISH news m\r\n", ":1\r\n:1\r\n");
    blocked.expect("*2\r\n");
}

#[cfg(target_os = "linux")]
#[test]
fn running_out_of_descriptors_neither_spins_nor_crashes() {
    let rig = Rig::start(Memcached);
    let mut early = rig.client();
    let usage = rig.proxy.process.usage();
    // Opens the connection to every server while that is still possible.
    early.get_many(&keys("key", 200)).unwrap();
    let limit = usage.descriptors() + 5;
    run_to_end(Command::new("prlimit").args([
        "--pid",
        &rig.proxy.process.id().to_string(),
        &format!("--nofile={limit}:"),
    ]));
    // The limit bounds their numbers, so inherited descriptors with high ones leave more room.
    let crowd: Vec<_> = (0..limit).map(|_| rig.client()).collect();
    let attempts = || rig.proxy.process.log().matches("can't accept a connection").count();
    wait_until("it has tried a few times", || attempts() >= 5);
    assert_served(&mut early);
    // A loop that spins would have used up the log's whole allowance at once.
    assert!(attempts() < 100);
    drop(crowd);
    assert_served(&mut rig.client());
}

#[test]
fn a_listener_that_is_open_to_all_is_warned_of() {
    let folder = tempfile::tempdir().unwrap();
    for (users, is_warned) in [("{}", true), ("{a: {password: b}}", false)] {
        let text = format!(
            "listeners: {{app: {{protocol: redis, address: '0.0.0.0:6379', route: {{discard: {{}}}}, users: {users}}}}}"
        );
        std::fs::write(folder.path().join("open.yaml"), text).unwrap();
        let mut process =
            Process::spawn(cacheway().arg("check").arg(folder.path().join("open.yaml")));
        assert!(process.wait_for_exit().success());
        assert_eq!(process.log().contains("open beyond loopback"), is_warned);
    }
}
