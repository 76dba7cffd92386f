//! Keys spread over a pool, under many clients at once.

use std::thread;

use cacheway_tests::{Protocol, Setup};

use crate::support::{keys, store_own_names};

for_both_protocols!(
    each_key_lives_on_one_server,
    pipelining_clients_get_their_own_replies_in_order
);

fn each_key_lives_on_one_server(protocol: Protocol) {
    for placement in ["rendezvous", "jump", "ketama", "modula"] {
        let rig =
            Setup::new(protocol).pool("placement", placement).pool("hash_tag", "none").start(3);
        // Keys that differ in their first bytes, which even the weakest hash spreads.
        let keys: Vec<String> = (0..600).map(|number| format!("{number}:key")).collect();
        store_own_names(&mut rig.client(), &keys);
        let shares: Vec<usize> =
            rig.servers.iter().map(|server| server.holds(&keys).len()).collect();
        assert_eq!(shares.iter().sum::<usize>(), keys.len(), "{placement}");
        assert!(shares.iter().all(|&share| share > 80), "{placement}: {shares:?}");
    }
}

/// Each client works on keys of its own, so it knows what every reply must be.
fn pipelining_clients_get_their_own_replies_in_order(protocol: Protocol) {
    let rig = Setup::new(protocol).workers(2).start(3);
    let work = |seed: u64| {
        let mut client = rig.client();
        let mut random = fastrand::Rng::with_seed(seed);
        let keys = keys(&format!("client{seed}"), 12);
        store_own_names(&mut client, &keys);
        let mut items: Vec<(String, String)> =
            keys.into_iter().map(|key| (key.clone(), key)).collect();
        for _ in 0..50 {
            let mut requests = Vec::new();
            let mut replies = Vec::new();
            for _ in 0..random.usize(1..60) {
                if random.u8(..4) == 0 {
                    let (key, value) = &mut items[random.usize(..12)];
                    *value = format!("{key}={}", random.u64(..)).repeat(random.usize(1..20));
                    requests.extend(protocol.set(key, value));
                    replies.extend(protocol.stored().bytes());
                } else {
                    let count = if random.bool() { 1 } else { random.usize(2..8) };
                    let asked: Vec<_> =
                        (0..count).map(|_| items[random.usize(..12)].clone()).collect();
                    requests.extend(
                        protocol.get(&asked.iter().map(|item| &item.0).collect::<Vec<_>>()),
                    );
                    replies.extend(protocol.found(&asked));
                }
            }
            client.exchange(requests, replies);
        }
    };
    thread::scope(|scope| {
        for seed in 0..8 {
            scope.spawn(move || work(seed));
        }
    });
}
