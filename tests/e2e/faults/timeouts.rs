//! Servers that stop answering, and answer late.

use cacheway_tests::{Protocol, Rig, Setup, hit};

use crate::support::{assert_server_error, keys, own_names, store_own_names};

for_both_protocols!(
    a_late_reply_goes_to_nobody,
    a_stalled_shard_fails_a_multi_get_by_default,
    a_stalled_shard_is_a_miss_when_asked,
    a_stalled_shard_does_not_hold_up_the_others,
);

/// Short enough to wait for, and long enough for a living server on a busy machine.
fn impatient(protocol: Protocol) -> Setup {
    Setup::new(protocol).pool("timeout", "700ms")
}

/// Fills three servers and freezes one. Returns all the keys, and those of the frozen server.
fn with_a_frozen_shard(setup: Setup) -> (Rig, Vec<String>, Vec<String>) {
    let rig = setup.start(3);
    let keys = keys("key", 60);
    store_own_names(&mut rig.client(), &keys);
    let stalled = rig.servers[0].holds(&keys);
    assert!(!stalled.is_empty() && stalled.len() < keys.len());
    rig.servers[0].process.freeze();
    (rig, keys, stalled)
}

fn a_late_reply_goes_to_nobody(protocol: Protocol) {
    let rig = impatient(protocol).start(1);
    let mut first = rig.client();
    let mut second = rig.client();
    store_own_names(&mut first, &["first".into(), "second".into(), "again".into()]);

    rig.servers[0].process.freeze();
    assert_server_error(protocol, first.get("first"));
    // Sent while the late reply is still owed, so that it is next in line for it.
    second.send(protocol.get(&["second"]));
    rig.servers[0].process.thaw();

    if let Ok(values) = second.read_values(&["second"]) {
        assert_eq!(values, [Some("second".into())]);
    }
    assert_eq!(second.get_once_served("second"), hit("second"));
    assert_eq!(first.get_once_served("again"), hit("again"));
}

fn a_stalled_shard_fails_a_multi_get_by_default(protocol: Protocol) {
    let (rig, keys, stalled) = with_a_frozen_shard(impatient(protocol));
    let mut client = rig.client();
    assert_server_error(protocol, client.get_many(&keys));
    rig.servers[0].process.thaw();
    assert_eq!(client.get_once_served(&stalled[0]), hit(&stalled[0]));
    assert_eq!(client.get_many(&keys), own_names(&keys));
}

fn a_stalled_shard_is_a_miss_when_asked(protocol: Protocol) {
    let (rig, keys, stalled) = with_a_frozen_shard(impatient(protocol).pool("read_errors", "miss"));
    let mut client = rig.client();
    let expected = keys.iter().map(|key| (!stalled.contains(key)).then(|| key.clone())).collect();
    assert_eq!(client.get_many(&keys), Ok(expected));
    assert_eq!(client.get(&stalled[0]), Ok(None));
    assert_server_error(protocol, client.set(&stalled[0], "a write still fails"));
}

/// The timeout is longer than the test would wait, so no reply here can be owed to it.
fn a_stalled_shard_does_not_hold_up_the_others(protocol: Protocol) {
    let (rig, keys, stalled) = with_a_frozen_shard(Setup::new(protocol).pool("timeout", "60s"));
    let living = keys.iter().find(|key| !stalled.contains(key)).unwrap();
    let mut waiting = rig.client();
    waiting.send([protocol.get(&[living]), protocol.get(&[&stalled[0]])].concat());
    waiting.expect(protocol.found(&[(living, living)]));
    assert_eq!(rig.client().get(living), hit(living));

    rig.servers[0].process.thaw();
    waiting.expect(protocol.found(&[(&stalled[0], &stalled[0])]));
}
