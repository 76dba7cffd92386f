//! Servers that no client's request reaches.

use cacheway_tests::Protocol::Redis;
use cacheway_tests::{Endpoint, Protocol, Relay, Server, Setup, hit, wait_until};

use super::{TIMEOUT, is_in_state, times_down};
use crate::lab::{Lab, call, set_option};
use crate::recovery::recovers_from;
use crate::support::assert_served;

for_both_protocols! {
    a_server_that_never_existed_is_down_until_it_starts,
    a_fallback_that_dies_or_freezes_while_idle_is_down,
    probes_leave_no_trace_and_spare_a_busy_server,
}

fn a_server_that_never_existed_is_down_until_it_starts(protocol: Protocol) {
    let endpoint = Endpoint::ipv4();
    let rig = Setup::new(protocol).start_before([endpoint.address()]);
    recovers_from("showing a server that never existed", || {
        is_in_state(&rig.proxy, "main", "down")
    });
    let _server = Server::start_with(protocol, endpoint, &[]);
    let mut client = rig.client();
    recovers_from("a server starts after the proxy", || client.set("k", "v").is_ok());
}

fn a_fallback_that_dies_or_freezes_while_idle_is_down(protocol: Protocol) {
    let route = "{failover: {to: [first, dead, frozen]}}";
    let mut lab = Lab::start_with(protocol, &["first", "dead", "frozen"], route, |config| {
        for pool in ["first", "dead", "frozen"] {
            set_option(config, pool, "health", "{}");
            set_option(config, pool, "timeout", TIMEOUT);
        }
    });
    assert_served(&mut lab.client());
    lab.server_mut("dead").process.kill();
    lab.server("frozen").process.freeze();
    recovers_from("showing fallbacks that fail while idle", || {
        lab.is_in_state("dead", "down") && lab.is_in_state("frozen", "down")
    });
    assert_eq!(times_down(&lab.proxy), 2);
    lab.server_mut("dead").restart();
    lab.server("frozen").process.thaw();
    recovers_from("fallbacks fail while idle", || {
        lab.is_in_state("dead", "up") && lab.is_in_state("frozen", "up")
    });
}

fn probes_leave_no_trace_and_spare_a_busy_server(protocol: Protocol) {
    let lab = Lab::start(protocol, &["busy", "idle"], "{failover: {to: [busy, idle]}}");
    let mut client = lab.client();
    lab.put("busy", "k", "v");
    assert_eq!(client.get("k"), hit("v"));
    let connections = lab.relay("busy").accepted();
    wait_until("the idle server has been probed thrice", || {
        assert_eq!(client.get("k"), hit("v"));
        lab.relay("idle").accepted() >= 3
    });
    assert_eq!(lab.relay("busy").accepted(), connections);
    let idle = lab.server("idle");
    assert_eq!(idle.stat(protocol.pick("get_misses", "keyspace_misses")), 0);
    let open = protocol.pick("curr_connections", "connected_clients");
    wait_until("only the test's connection is open", || idle.stat(open) == 1);
    assert_eq!(times_down(&lab.proxy), 0);
}

#[test]
fn a_server_that_refuses_only_new_connections_stays_up() {
    let server = Server::start(Redis);
    let relay = Relay::start(server.address());
    let setup = Setup::new(Redis).pool("health", "{failures: 1, probe_every: 50ms}");
    let rig = setup.start_before([relay.address()]);
    let mut client = rig.client();
    assert_served(&mut client);
    call(&mut server.client(), "CONFIG SET maxclients 1");
    let connections = relay.accepted();
    wait_until("it has been probed twice", || relay.accepted() >= connections + 2);
    assert_served(&mut client);
    assert_eq!(times_down(&rig.proxy), 0);
}
