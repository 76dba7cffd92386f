//! `POST /invalidate`, and `cacheway invalidate`.

use std::time::Instant;

use cacheway_tests::{Process, Protocol, Rig, Setup, cacheway, run_to_end, wait_until};

use crate::lab::Lab;
use crate::support::{keys, own_names, store_own_names};

for_both_protocols!(
    keys_and_prefixes_are_removed_from_servers_and_local_tiers,
    a_server_that_cannot_be_listed_fails_the_command
);

fn invalidate(rig: &Rig, arguments: &[&str]) -> String {
    run_to_end(
        cacheway()
            .args(["invalidate", "--admin", &rig.proxy.config.admin.address().to_string()])
            .args(arguments),
    )
}

fn keys_and_prefixes_are_removed_from_servers_and_local_tiers(protocol: Protocol) {
    let rig = Setup::new(protocol)
        .listener("route", "{local_cache: {route: main, keys: all, ttl: 1h}}")
        .start(3);
    let mut client = rig.client();
    let doomed = keys("us*r:%é", 300);
    let kept = keys("user:%é", 30);
    let all = [&doomed[..], &kept].concat();
    store_own_names(&mut client, &all);
    assert_eq!(client.get_many(&all), own_names(&all));

    assert!(invalidate(&rig, &["absent"]).contains("invalidated 1 key\n"));
    assert!(invalidate(&rig, &[&kept[0], &kept[1]]).contains("2 keys"));
    // This one is now only in the local cache.
    for server in &rig.servers {
        let _ = server.client().delete(&doomed[0]);
    }
    let started = Instant::now();
    assert!(invalidate(&rig, &["--prefix", "us*r:%é", "--per-second", "600"]).contains("299 keys"));
    assert!(started.elapsed().as_millis() > 400, "the rate limit was not kept");
    assert_eq!(
        (client.get_many(&all[..302]), client.get_many(&kept[2..])),
        (Ok(vec![None; 302]), own_names(&kept[2..]))
    );
    let names_caller =
        |line: &str| line.contains("invalidat") && line.contains("caller=\"127.0.0.1:");
    wait_until("the caller is logged", || rig.proxy.process.log().lines().any(names_caller));
}

fn a_server_that_cannot_be_listed_fails_the_command(protocol: Protocol) {
    let lab = Lab::start(protocol, &["a"], "a");
    lab.relay("a").cut();
    let mut process = Process::spawn(cacheway().args([
        "invalidate",
        "--prefix",
        "p",
        "--admin",
        &lab.proxy.config.admin.address().to_string(),
    ]));
    assert_eq!(process.wait_for_exit().code(), Some(1));
    assert!(process.log().contains(&lab.relay("a").address().to_string()), "{}", process.log());
    for body in [
        "",
        "{}",
        r#"{"prefix": ""}"#,
        r#"{"keys": ["k"], "prefix": "p"}"#,
        r#"{"keys": ["k"], "listener": "none"}"#,
    ] {
        assert_eq!(lab.proxy.admin().post("/invalidate", body).0, 400, "{body}");
    }
}

#[test]
fn a_delete_that_is_neither_confirmed_nor_journaled_is_reported() {
    let lab = Lab::start_with(Protocol::Memcached, &["a"], "a", |config| {
        crate::lab::set_option(config, "a", "journal", "false")
    });
    lab.relay("a").cut();
    assert_eq!(lab.proxy.admin().post("/invalidate", r#"{"keys": ["k"]}"#).0, 502);
}
