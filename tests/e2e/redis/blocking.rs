//! Commands that wait for another client.

use cacheway_tests::Protocol::Redis;
use cacheway_tests::{Resp, Rig, Setup, resp, wait_until};

use crate::lab::{assert_refused, call};
use crate::support::assert_served;

#[track_caller]
fn wait_for_blocked(rig: &Rig, count: u64) {
    wait_until("the server counts the blocked clients", || {
        rig.servers[0].stat("blocked_clients") == count
    });
}

#[test]
fn a_blocked_client_outlasts_the_pools_timeout_and_holds_nobody_up() {
    let rig = Setup::new(Redis).pool("timeout", "1s").start(1);
    let mut waiter = rig.client();
    let mut reader = rig.client();
    let mut other = rig.client();
    waiter.send("BLPOP list 0\r\nLLEN list\r\n");
    reader.send("XREAD BLOCK 0 STREAMS stream $\r\n");
    wait_for_blocked(&rig, 2);
    assert_eq!(call(&mut other, "BLPOP other 2.1"), Resp::Null);
    assert_served(&mut other);
    other.exchange("RPUSH list a b\r\nXADD stream 1-1 f v\r\n", ":2\r\n$3\r\n1-1\r\n");
    waiter.expect([resp(&["list", "a"]), b":1\r\n".into()].concat());
    assert_eq!(Resp::read(&mut reader).unwrap().items()[0].items()[0].text(), "stream");
}

#[test]
fn an_option_that_ends_at_a_nul_holds_nobody_up_either() {
    let rig = Setup::new(Redis).start(1);
    let mut reader = rig.client();
    reader.send("XREAD \"BLOCK\\x00\" 0 STREAMS stream $\r\n");
    wait_for_blocked(&rig, 1);
    rig.client().exchange("XADD stream 1-1 f v\r\n", "$3\r\n1-1\r\n");
    assert_eq!(Resp::read(&mut reader).unwrap().items()[0].items()[0].text(), "stream");
}

#[test]
fn it_is_cancelled_when_the_client_leaves() {
    let rig = Setup::new(Redis).start(1);
    let mut waiter = rig.client();
    waiter.send("BLPOP list 0\r\n");
    wait_for_blocked(&rig, 1);
    drop(waiter);
    wait_for_blocked(&rig, 0);
    rig.client().exchange("RPUSH list a\r\nLLEN list\r\n", ":1\r\n:1\r\n");
}

#[test]
fn private_connections_are_bounded() {
    let rig = Setup::new(Redis)
        .pool("timeout", "500ms")
        .pool("limits", "{private_connections: 1}")
        .start(1);
    let mut waiter = rig.client();
    waiter.send("BLPOP list 0\r\n");
    wait_for_blocked(&rig, 1);
    assert_refused(call(&mut rig.client(), "BLPOP list 0"), "private_connections");
}
