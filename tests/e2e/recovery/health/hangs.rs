//! Servers that answer a new connection's first questions, and hang on values.

use std::thread;
use std::time::{Duration, Instant};

use cacheway_tests::Direction::{Replies, Requests};
use cacheway_tests::{Client, Protocol, hit, wait_until};

use super::{TIMEOUT, times_down};
use crate::lab::{Lab, set_option};
use crate::recovery::recovers_from;

for_both_protocols! {
    a_server_that_hangs_on_every_read_stays_out,
    a_server_that_hangs_on_stored_values_is_seldom_let_back,
    misses_in_between_dont_keep_it_up,
    one_key_that_hangs_keeps_the_others_out_only_for_a_while,
    a_server_that_has_passed_its_trial_is_allowed_its_failures_again,
}

/// Each server's value of `k` names it.
fn failover(protocol: Protocol, health: &str) -> Lab {
    let lab = Lab::start_with(protocol, &["a", "b"], "{failover: {to: [a, b]}}", |config| {
        set_option(config, "a", "health", health);
        set_option(config, "a", "timeout", TIMEOUT);
    });
    lab.put("a", "k", "first's");
    lab.put("b", "k", "second's");
    lab
}

fn read_until_down(lab: &Lab, client: &mut Client, times: usize) {
    wait_until("the first server is down", || {
        assert_eq!(client.get("k"), hit("second's"));
        times_down(&lab.proxy) >= times
    });
}

fn a_server_that_hangs_on_every_read_stays_out(protocol: Protocol) {
    let lab = failover(protocol, "{}");
    let mut client = lab.client();
    lab.relay("a").stall_at(Requests, "get");
    read_until_down(&lab, &mut client, 1);
    let connections = lab.relay("a").accepted();
    wait_until("eight probes have been made", || lab.relay("a").accepted() >= connections + 8);
    assert!(lab.is_in_state("a", "down"));
    lab.relay("a").heal();
    recovers_from("a server hangs on every read", || client.get("k") == hit("first's"));
}

fn a_server_that_hangs_on_stored_values_is_seldom_let_back(protocol: Protocol) {
    let lab = failover(protocol, "{}");
    let mut client = lab.client();
    lab.relay("a").stall_at(Replies, "first's");
    read_until_down(&lab, &mut client, 1);
    let started = Instant::now();
    let mut waits = 0;
    while started.elapsed() < Duration::from_secs(20) {
        let sent = Instant::now();
        assert_eq!(client.get("k"), hit("second's"));
        waits += usize::from(sent.elapsed() >= Duration::from_secs(1));
        thread::sleep(Duration::from_millis(20));
    }
    // It is out for 2, 4, 8 and 16 s, and a slow machine makes for fewer trials.
    let trials = times_down(&lab.proxy) - 1;
    println!("{trials} trials in 20 s, and {waits} reads that waited");
    assert!((1..=3).contains(&trials), "{trials} trials");
    lab.relay("a").heal();
    recovers_from("a server hangs on stored values", || client.get("k") == hit("first's"));
}

fn misses_in_between_dont_keep_it_up(protocol: Protocol) {
    let lab = failover(protocol, "{}");
    let mut client = lab.client();
    lab.relay("a").stall_at(Replies, "first's");
    wait_until("the first server is down", || {
        for _ in 0..3 {
            assert_eq!(client.get("absent"), Ok(None));
        }
        assert_eq!(client.get("k"), hit("second's"));
        times_down(&lab.proxy) > 0
    });
}

fn one_key_that_hangs_keeps_the_others_out_only_for_a_while(protocol: Protocol) {
    let lab = failover(protocol, "{}");
    let mut client = lab.client();
    lab.put("a", "other", "fine");
    lab.relay("a").stall_at(Replies, "first's");
    read_until_down(&lab, &mut client, 1);
    recovers_from("one key hangs for good", || client.get("other") == hit("fine"));
    // On trial, one timeout is enough.
    assert_eq!(client.get("k"), hit("second's"));
    assert_eq!(times_down(&lab.proxy), 2);
}

fn a_server_that_has_passed_its_trial_is_allowed_its_failures_again(protocol: Protocol) {
    let lab = failover(protocol, "{failures: 2}");
    let mut client = lab.client();
    lab.relay("a").stall_at(Replies, "first's");
    read_until_down(&lab, &mut client, 1);
    lab.heal("a");
    let started = Instant::now();
    let mut answers = 0;
    wait_until("the trial is over", || {
        assert_eq!(client.get("k"), hit("first's"));
        answers += 1;
        answers >= 20 && started.elapsed() > Duration::from_secs(3)
    });
    lab.relay("a").stall_at(Replies, "first's");
    assert_eq!(client.get("k"), hit("second's"));
    assert_eq!(times_down(&lab.proxy), 1);
}
