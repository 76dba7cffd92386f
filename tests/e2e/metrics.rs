//! `/metrics` on the admin port.

use cacheway_tests::{Client, Protocol, Rig, Setup, hit, wait_until};

use crate::lab::Lab;
use crate::support::{assert_served, assert_server_error, keys, store_own_names};

for_both_protocols!(
    requests_are_counted_by_class_and_timed,
    requests_are_counted_by_server,
    clients_are_counted,
    routes_above_a_fallback_count_its_outcome_and_those_below_the_failure,
);

const APP: (&str, &str) = ("listener", "app");

/// Two workers, so that their counts have to be added up.
fn requests_are_counted_by_class_and_timed(protocol: Protocol) {
    let rig = Setup::new(protocol).workers(2).start(3);
    let mut clients = [rig.client(), rig.client()];
    for client in &mut clients {
        store_own_names(client, &keys("key", 5));
        for _ in 0..7 {
            assert!(client.get("key:0").is_ok());
        }
        client.delete("key:1").unwrap();
        client.status_of(protocol.pick("version\r\n", "PING\r\n")).unwrap();
    }
    let admin = rig.proxy.admin();
    for (class, count) in [("write", 10), ("read", 14), ("delete", 2), ("other", 2)] {
        admin.wait_for_metric("cacheway_requests_total", &[APP, ("class", class)], count);
    }

    let histogram = |part: &str| format!("cacheway_request_duration_seconds_{part}");
    // What the proxy answers itself may or may not be timed.
    wait_until("requests are timed", || admin.metric(&histogram("count"), &[APP]) >= 26.0);
    let buckets = admin.series(&histogram("bucket"), &[APP]);
    assert!(buckets.is_sorted(), "buckets are cumulative: {buckets:?}");
    assert!((26.0..=28.0).contains(&admin.metric(&histogram("bucket"), &[APP, ("le", "+Inf")])));
    assert_eq!(admin.series(&histogram("bucket"), &[APP, ("le", "0.00005")]).len(), 1);
    assert!(admin.metric(&histogram("sum"), &[APP]) > 0.0);
}

fn requests_are_counted_by_server(protocol: Protocol) {
    let rig = Rig::start(protocol);
    let keys = keys("key", 60);
    store_own_names(&mut rig.client(), &keys);
    for server in &rig.servers {
        let labels = [("pool", "main"), ("server", &server.address().to_string())];
        let stored = server.holds(&keys).len();
        rig.proxy.admin().wait_for_metric("cacheway_server_requests_total", &labels, stored);
    }
}

fn clients_are_counted(protocol: Protocol) {
    let rig = Setup::new(protocol).workers(2).start(1);
    let mut clients: Vec<Client> = (0..5).map(|_| rig.client()).collect();
    for client in &mut clients {
        assert_served(client);
    }
    rig.proxy.admin().wait_for_metric("cacheway_clients", &[APP], 5);
    clients.truncate(2);
    rig.proxy.admin().wait_for_metric("cacheway_clients", &[APP], 2);
}

/// A request carries three meters, so each entrance runs out of room at another place.
fn routes_above_a_fallback_count_its_outcome_and_those_below_the_failure(protocol: Protocol) {
    const BY_PREFIX: &str = "{prefix: {rules: {'u:': guarded}, default: a}}";
    // Requests, hits, misses and errors.
    let above = [5, 2, 2, 1];
    let below = [5, 1, 1, 3];
    let spare = [3, 1, 1, 1];
    for (entrance, outer) in [
        ("guarded", &[][..]),
        (BY_PREFIX, &[("rule", "app")]),
        ("main", &[("route", "main"), ("rule", "main")]),
    ] {
        let lab = Lab::start_with(protocol, &["a", "b"], entrance, |config| {
            let routes = [
                ("main", BY_PREFIX),
                ("guarded", "{gutter: {primary: first, spare: second}}"),
                ("first", "{prefix: {rules: {'u:': a}, default: a}}"),
                ("second", "b"),
            ];
            config.routes.extend(routes.map(|(name, route)| (name.into(), route.into())));
        });
        lab.put("a", "u:1", "in a");
        lab.put("b", "u:2", "in b");
        let mut client = lab.client();
        assert_eq!((client.get("u:1"), client.get("u:2")), (hit("in a"), Ok(None)));
        lab.relay("a").cut();
        assert_eq!((client.get("u:1"), client.get("u:2")), (Ok(None), hit("in b")));
        lab.relay("b").cut();
        assert_server_error(protocol, client.get("u:1"));

        let inner = [
            (("route", "guarded"), above),
            (("route", "first"), below),
            (("rule", "first"), below),
            (("route", "second"), spare),
        ];
        for ((kind, route), expected) in outer.iter().map(|&meter| (meter, above)).chain(inner) {
            let counts = ["requests", "hits", "misses", "errors"].map(|figure| {
                let name = format!("cacheway_{kind}_{figure}_total");
                lab.proxy.admin().metric(&name, &[("route", route)]) as usize
            });
            assert_eq!(counts, expected, "{kind} {route}, entered by {entrance}");
        }
    }
}

#[test]
fn every_name_has_the_prefix_and_other_paths_are_not_found() {
    let rig = Rig::start(Protocol::Memcached);
    assert_served(&mut rig.client());
    let (status, page) = rig.proxy.admin().get("/metrics");
    assert_eq!(status, 200);
    assert!(page.contains("# TYPE cacheway_request_duration_seconds histogram"), "{page}");
    assert!(
        page.lines().all(|line| line.starts_with('#') || line.starts_with("cacheway_")),
        "{page}"
    );
    assert_eq!(rig.proxy.admin().get("/nothing-here").0, 404);
}
