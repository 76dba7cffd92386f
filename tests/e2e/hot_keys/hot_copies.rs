//! `hot_copies`.

use cacheway_tests::{Pool, Protocol, Server, hit, wait_until};

use super::{heat, is_promoted, with_low_thresholds};
use crate::lab::Lab;

for_both_protocols!(copies_take_a_hot_keys_reads_and_never_outlive_a_write);

fn copies_take_a_hot_keys_reads_and_never_outlive_a_write(protocol: Protocol) {
    let mut copies = Server::start_many(protocol, 3);
    let lab = Lab::start_with(
        protocol,
        &["a"],
        "{hot_copies: {route: a, pool: copies, ttl: 100s}}",
        |config| {
            with_low_thresholds(config);
            config.pools.insert(
                "copies".into(),
                Pool::new(protocol).servers(copies.iter().map(Server::address)),
            );
        },
    );
    let mut client = lab.client();
    let key = ["k".to_owned()];
    let holders =
        |copies: &[Server]| copies.iter().filter(|copy| !copy.holds(&key).is_empty()).count();
    let fill = |client: &mut cacheway_tests::Client, copies: &[Server]| {
        heat(&lab.proxy, client, "k");
        wait_until("every copy is filled", || {
            client.get_many(&["k"; 50]).is_ok() && holders(copies) == 3
        });
        // A copy that missed just before it was filled is filled again, by another read of `a`.
        lab.proxy.admin().wait_for_metric("cacheway_server_queue", &[], 0);
    };
    client.set("k", "1").unwrap();
    assert_eq!((client.get("k"), holders(&copies)), (hit("1"), 0));
    fill(&mut client, &copies);
    let before = lab.server("a").hits();
    client.get_many(&["k"; 300]).unwrap();
    assert_eq!(lab.server("a").hits(), before);
    assert_eq!((client.increment("k"), holders(&copies), client.get("k")), (Ok(2), 0, hit("2")));

    // The copies outlive the key's fame.
    fill(&mut client, &copies);
    wait_until("the key is demoted", || !is_promoted(&lab.proxy, "k"));
    assert_eq!((client.set("k", "3"), holders(&copies)), (Ok(()), 0));

    fill(&mut client, &copies);
    for copy in &mut copies {
        copy.process.kill();
    }
    assert_eq!(client.get_many(&["k"; 50]), Ok(vec![Some("3".into()); 50]));
    assert_eq!(client.delete("k"), Ok(true));
}
