//! Servers that skip or add replies. Nobody may get another's.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use cacheway_tests::Protocol::{Memcached, Redis};
use cacheway_tests::{
    Action, Client, Endpoint, Outcome, Protocol, Rig, ScriptedServer, Server, Setup, hit,
    wait_until,
};

use crate::support::{SetOnDrop, assert_server_error, keys, store_own_names};

for_both_protocols!(
    a_skipped_reply_shifts_no_other,
    an_added_reply_shifts_no_other,
    the_loss_of_a_whole_group_shifts_no_other,
    a_pool_can_do_without_fences,
);

const OUT_OF_STEP: &str = "cacheway_server_out_of_step_total";

/// A read whose reply doesn't name its key.
fn read(protocol: Protocol, key: &str) -> Vec<u8> {
    protocol.command(&protocol.pick(vec!["mg", key, "v"], vec!["GET", key]))
}

fn reply(protocol: Protocol, value: &str) -> String {
    format!("{}{}\r\n{value}\r\n", protocol.pick("VA ", "$"), value.len())
}

/// The value in the reply to a [`read`] of a key that exists.
fn next_value(client: &mut Client) -> Outcome<String> {
    client.read_status()?;
    Ok(client.read_line().unwrap())
}

fn before(server: &ScriptedServer, protocol: Protocol) -> Rig {
    Setup::new(protocol).start_before([server.address()])
}

/// Each read gets its own value or an error, wherever in a pipeline `bad` is.
fn assert_nothing_crosses(protocol: Protocol, action: Action) {
    for place in 0..3 {
        let server = ScriptedServer::start(protocol, "bad", action.clone());
        let rig = before(&server, protocol);
        let mut client = rig.client();
        let mut keys = vec!["one", "two"];
        keys.insert(place, "bad");
        client.send(keys.iter().flat_map(|key| read(protocol, key)).collect::<Vec<u8>>());
        for key in keys {
            match next_value(&mut client) {
                Ok(value) => assert_eq!(value, key),
                failed => assert_server_error(protocol, failed),
            }
        }
        assert!(rig.proxy.admin().metric(OUT_OF_STEP, &[]) >= 1.0);
        assert_eq!(client.get_once_served("after"), hit("after"));
    }
}

fn a_skipped_reply_shifts_no_other(protocol: Protocol) {
    assert_nothing_crosses(protocol, Action::Reply(Vec::new()));
}

fn an_added_reply_shifts_no_other(protocol: Protocol) {
    let own = reply(protocol, "bad");
    let error = protocol.pick("ERROR\r\n", "-ERR unknown command\r\n");
    for replies in [reply(protocol, "secret") + &own, own.repeat(2), format!("{own}{error}")] {
        assert_nothing_crosses(protocol, Action::Reply(replies.into()));
    }
}

fn the_loss_of_a_whole_group_shifts_no_other(protocol: Protocol) {
    let server = ScriptedServer::start(protocol, "bad", Action::SkipWithNext);
    let rig = before(&server, protocol);
    let mut unlucky = rig.client();
    let mut other = rig.client();
    unlucky.send(read(protocol, "bad"));
    wait_until("the server has the first read", || server.times_triggered() == 1);
    other.send(read(protocol, "other"));
    wait_until("the read is sent again", || server.times_triggered() == 2);
    // The server skips its reply again, and only a later one can show that.
    let _ = rig.client().get("later");
    assert_server_error(protocol, next_value(&mut unlucky));
    assert!(next_value(&mut other).map_or(true, |value| value == "other"));
}

fn a_pool_can_do_without_fences(protocol: Protocol) {
    let bytes_read = |fences| {
        let rig = Setup::new(protocol).pool("fences", fences).start(1);
        let mut client = rig.client();
        for _ in 0..200 {
            assert_eq!(client.get("k"), Ok(None));
        }
        rig.servers[0].stat(protocol.pick("bytes_read", "total_net_input_bytes"))
    };
    let fence = protocol.pick(4, 28);
    assert_eq!(bytes_read("true") - bytes_read("false"), 200 * fence);
}

#[test]
fn without_fences_a_reply_must_still_fit_its_request() {
    let cases = [
        (Memcached, "mg bad v k\r\n", "VA 1 kother\r\nx\r\n"),
        (Memcached, "mg bad v O1\r\n", "VA 1 O2\r\nx\r\n"),
        (Memcached, "md bad O1\r\nmg bad\r\n", "HD O2\r\n"),
        (Memcached, "me bad\r\n", "ME other exp=-1\r\n"),
        (Redis, "GET bad\r\n", ":1\r\n"),
        (Redis, "INCR bad\r\n", "$1\r\nx\r\n"),
        (Redis, "SET bad v\r\n", "$1\r\nx\r\n"),
    ];
    for (protocol, request, answer) in cases {
        let server = ScriptedServer::start(protocol, "bad", Action::Reply(answer.into()));
        let setup = Setup::new(protocol).pool("fences", "false").pool("journal", "false");
        let rig = setup.start_before([server.address()]);
        assert_server_error(protocol, rig.client().status_of(request));
    }
}

/// memcached then drops the replies that it hasn't sent, and writes one error for them all.
#[test]
fn memcached_runs_out_of_buffers() {
    let arguments = ["-t", "4", "-o", "read_buf_mem_limit=1"];
    let server = Server::start_with(Memcached, Endpoint::ipv4(), &arguments);
    let rig = Setup::new(Memcached).start_before([server.address()]);
    let many = keys("many", 250);
    let own = keys("own", 12);
    store_own_names(&mut server.client(), &[&many[..], &own].concat());
    let is_done = AtomicBool::new(false);
    thread::scope(|scope| {
        let _stop = SetOnDrop(&is_done);
        for key in &own {
            let mut client = rig.client();
            let is_done = &is_done;
            scope.spawn(move || {
                while !is_done.load(Ordering::Relaxed) {
                    client.send(read(Memcached, key));
                    assert!(next_value(&mut client).map_or(true, |value| value == *key));
                }
            });
        }
        let mut client = rig.client();
        let served = (0..300).filter(|_| client.get_many(&many).is_ok()).count();
        assert!(served > 250, "only {served} of the large gets worked");
    });
    assert!(server.stat("response_obj_oom") > 0, "memcached never ran out");
    let admin = rig.proxy.admin();
    assert!(admin.metric(OUT_OF_STEP, &[]) >= 1.0);
    assert_eq!(admin.metric("cacheway_server_transitions_total", &[("state", "down")]), 0.0);
}
