//! When a write through a `gutter` clears the spare.

use cacheway_tests::Direction::Requests;
use cacheway_tests::{Protocol, hit, wait_until};

use crate::lab::{Lab, set_option, set_route};

for_both_protocols! {
    the_spare_is_cleared_beside_the_write,
    the_write_is_not_acknowledged_before_the_spare_is_clear,
    a_write_that_reaches_the_spare_meanwhile_is_cleared_too,
    a_write_in_an_outage_leaves_no_gap_in_the_spare,
}

fn gutter_over(primary: &str) -> String {
    format!("{{gutter: {{primary: {primary}, spare: spare, ttl: 1h}}}}")
}

/// The spare has `k`, from an earlier outage. Pool `dead` is cut off.
fn start(protocol: Protocol, primary: &str) -> Lab {
    let pools = ["a", "dead", "spare"];
    let lab = Lab::start_with(protocol, &pools, "main", |config| {
        *config = config.clone().route("main", &gutter_over(primary));
        for pool in &pools {
            set_option(config, pool, "timeout", "1h");
        }
        set_option(config, "dead", "health", "{failures: 1}");
    });
    lab.relay("dead").cut();
    lab.put("spare", "k", "old");
    lab
}

/// Sets `k` while pool `stalled` gets no requests, and runs `meanwhile`.
fn set_while_stalled(lab: &mut Lab, stalled: &str, meanwhile: impl FnOnce(&mut Lab)) {
    let mut client = lab.client();
    // Opens the connections, whose handshakes must not be what stalls.
    client.set("other", "v").unwrap();
    lab.relay(stalled).stall(Requests);
    client.send(lab.protocol.set("k", "new"));
    meanwhile(lab);
    lab.relay(stalled).heal();
    client.expect(lab.protocol.stored());
}

fn spare_requests(lab: &Lab) -> f64 {
    lab.proxy.admin().metric("cacheway_server_requests_total", &[("pool", "spare")])
}

fn wait_until_the_spare_is_clear(lab: &mut Lab) {
    wait_until("the spare is clear", || lab.value("spare", "k").is_none());
}

fn the_spare_is_cleared_beside_the_write(protocol: Protocol) {
    let mut lab = start(protocol, "a");
    set_while_stalled(&mut lab, "a", wait_until_the_spare_is_clear);
    assert_eq!(
        (lab.client().get("k"), spare_requests(&lab)),
        (hit("new"), 2.0),
        "a delete for each write"
    );
}

fn the_write_is_not_acknowledged_before_the_spare_is_clear(protocol: Protocol) {
    let mut lab = start(protocol, "a");
    set_while_stalled(&mut lab, "spare", |lab| {
        wait_until("the primary has the write", || lab.value("a", "k").is_some());
        // Its answer to the write has come before this one.
        assert_eq!(lab.client().get("k"), hit("new"));
        let answered = lab.proxy.admin().metric("cacheway_route_requests_total", &[]);
        assert_eq!(answered, 2.0, "the first write and the read");
    });
    assert_eq!(lab.value("spare", "k"), None);
}

fn a_write_that_reaches_the_spare_meanwhile_is_cleared_too(protocol: Protocol) {
    let mut lab = start(protocol, "a");
    crate::lab::turn_handoffs_off(&mut lab.proxy.config);
    lab.reload();
    set_while_stalled(&mut lab, "a", |lab| {
        wait_until_the_spare_is_clear(lab);
        set_route(&mut lab.proxy.config, &gutter_over("dead"));
        lab.reload();
        lab.client().set("k", "overlapping").unwrap();
        assert_eq!(lab.value("spare", "k").as_deref(), Some("overlapping"));
    });
    assert_eq!((lab.value("a", "k").as_deref(), lab.value("spare", "k")), (Some("new"), None));
}

fn a_write_in_an_outage_leaves_no_gap_in_the_spare(protocol: Protocol) {
    let lab = start(protocol, "dead");
    let mut client = lab.client();
    assert_eq!(client.get("k"), hit("old"));
    client.set("k", "new").unwrap();
    assert_eq!(spare_requests(&lab), 2.0, "the read and the write, and no delete");
}
