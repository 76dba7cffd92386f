//! `coalesce`.

use cacheway_tests::{Direction, Protocol, wait_until};

use crate::lab::Lab;

for_both_protocols!(identical_reads_share_one_request_but_not_across_a_write);

fn identical_reads_share_one_request_but_not_across_a_write(protocol: Protocol) {
    let mut lab = Lab::start(protocol, &["a"], "a");
    // Writes take another way to the server, so they are acknowledged while reads are held up.
    let direct = cacheway_tests::Pool::new(protocol).servers([lab.server("a").address()]);
    lab.proxy.config.pools.insert("direct".into(), direct);
    crate::lab::set_route(
        &mut lab.proxy.config,
        "{coalesce: {route: {by_command: {read: a, default: direct}}}}",
    );
    crate::lab::turn_handoffs_off(&mut lab.proxy.config);
    lab.reload();
    lab.relay("a").stall(Direction::Replies);
    let mut readers = Vec::new();
    for (round, value) in ["old", "new"].into_iter().enumerate() {
        lab.client().set("k", value).unwrap();
        for _ in 0..20 {
            readers.push((lab.client(), value));
            readers.last_mut().unwrap().0.send(protocol.get(&["k"]));
        }
        wait_until("the reads are in", || {
            lab.events("coalesced") == 19 * (round + 1)
                && lab.server("a").hits() == round as u64 + 1
        });
    }
    lab.relay("a").heal();
    for (reader, value) in &mut readers {
        reader.expect(protocol.found(&[("k", value)]));
    }
}
