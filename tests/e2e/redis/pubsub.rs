//! Messages between clients.

use cacheway_tests::Protocol::Redis;
use cacheway_tests::{Client, KIB, MIB, Resp, Rig, Setup, resp, wait_until};

use crate::lab::{call, texts};
use crate::support::{assert_served, keys};

#[track_caller]
pub fn next_message(client: &mut Client) -> Vec<String> {
    texts(&Resp::read(client).unwrap())
}

#[test]
fn each_message_arrives_once_in_either_version() {
    let rig = Setup::new(Redis).workers(2).start(3);
    let mut publisher = rig.client();
    let mut plain = rig.client();
    let mut modern = rig.client();
    call(&mut modern, "HELLO 3");
    call(&mut modern, "PSUBSCRIBE news:*");
    for channel in keys("news", 12) {
        plain.call(&["SUBSCRIBE", &channel]);
        assert_eq!(publisher.call(&["PUBLISH", &channel, "m"]), Resp::Integer(2));
        plain.expect(resp(&["message", &channel, "m"]));
        modern.expect([b">", &resp(&["pmessage", "news:*", &channel, "m"])[1..]].concat());

        plain.call(&["SSUBSCRIBE", &channel]);
        assert_eq!(publisher.call(&["SPUBLISH", &channel, "s"]), Resp::Integer(1));
        assert_eq!(next_message(&mut plain), ["smessage", &channel, "s"]);
    }
    assert_served(&mut modern);
    publisher.exchange("PUBSUB NUMSUB news:1\r\n", "*2\r\n$6\r\nnews:1\r\n:1\r\n");
}

#[test]
fn messages_from_scripts_and_transactions_arrive_from_any_shard() {
    let rig = Rig::start(Redis);
    let mut publisher = rig.client();
    let mut subscriber = rig.client();
    call(&mut subscriber, "SUBSCRIBE done");
    for key in keys("job", 10) {
        publisher.exchange(
            format!("MULTI\r\nSET {key} v\r\nPUBLISH done {key}\r\nEXEC\r\n"),
            "+OK\r\n+QUEUED\r\n+QUEUED\r\n*2\r\n+OK\r\n:1\r\n",
        );
        publisher.call(&["EVAL", "redis.call('PUBLISH', 'done', KEYS[1])", "1", &key]);
        subscriber.expect(resp(&["message", "done", &key]).repeat(2));
    }
}

#[test]
fn subscriptions_survive_a_servers_restart_and_end_with_their_client() {
    let mut rig = Setup::new(Redis).pool("health", "{probe_every: 50ms}").start(1);
    let mut publisher = rig.client();
    let mut subscriber = rig.client();
    call(&mut subscriber, "SUBSCRIBE news");
    rig.servers[0].restart();
    wait_until("the subscription is back", || {
        call(&mut publisher, "PUBLISH news again") == Resp::Integer(1)
    });
    assert_eq!(next_message(&mut subscriber), ["message", "news", "again"]);
    drop(subscriber);
    wait_until("the subscription is gone", || {
        call(&mut publisher, "PUBLISH news nobody") == Resp::Integer(0)
    });
}

#[test]
fn a_subscriber_that_does_not_read_is_disconnected() {
    let rig = Setup::new(Redis).listener("limits", "{unread_replies: 4MiB}").start(1);
    let mut publisher = rig.client();
    let mut subscriber = rig.client();
    let message = "m".repeat(200 * KIB);
    call(&mut subscriber, "SUBSCRIBE news");
    wait_until("the subscriber is gone", || {
        publisher.call(&["PUBLISH", "news", &message]) == Resp::Integer(0)
    });
    rig.proxy.process.wait_for_log("limits.unread_replies");
    assert!(rig.proxy.process.usage().peak_memory() < 128 * MIB);
}
