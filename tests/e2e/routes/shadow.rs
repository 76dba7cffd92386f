//! `shadow`.

use cacheway_tests::{KIB, Protocol, hit, wait_until};

use crate::lab::{Lab, set_option};
use crate::support::{keys, store_own_names};

for_both_protocols!(
    a_stable_share_of_keys_is_copied,
    a_frozen_shadow_holds_nothing_up_and_its_drops_are_counted
);

fn a_stable_share_of_keys_is_copied(protocol: Protocol) {
    let lab = Lab::start(protocol, &["a", "b"], "{shadow: {route: a, to: b, percent: 25}}");
    let keys = keys("key", 400);
    store_own_names(&mut lab.client(), &keys);
    lab.client().get_many(&keys).unwrap();
    // Reads are copied for the very keys whose writes were.
    wait_until("the copies arrive", || {
        lab.proxy.admin().metric("cacheway_server_queue", &[]) == 0.0
    });
    let hits = lab.server("b").hits() as usize;
    assert_eq!(lab.server("b").holds(&keys).len(), hits);
    assert!((70..130).contains(&hits), "{hits}");
}

fn a_frozen_shadow_holds_nothing_up_and_its_drops_are_counted(protocol: Protocol) {
    // Both sides take key locks, and the shadow's would be held for ten minutes.
    let route = "{shadow: {route: {replicate: {to: [a]}}, to: {replicate: {to: [b]}}}}";
    let lab = Lab::start_with(protocol, &["a", "b"], route, |config| {
        set_option(config, "b", "timeout", "10m")
    });
    lab.server("b").process.freeze();
    let mut client = lab.client();
    let value = "v".repeat(100 * KIB);
    for _ in 0..150 {
        assert_eq!((client.set("k", &value), client.get("k")), (Ok(()), hit(&value)));
    }
    assert!(lab.events("shadow_dropped") > 50);
}
