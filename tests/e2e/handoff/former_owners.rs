//! A pool's servers, weights and placement change, and change back.

use cacheway_tests::Protocol::{self, Memcached, Redis};
use cacheway_tests::{Direction, Relay, hit, wait_until};

use super::{Farm, count, fill, outdate, reload, store};
use crate::lab::set_option;
use crate::support::keys;

for_both_protocols!(
    keys_that_move_away_and_back_are_never_old,
    without_a_handoff_a_quarter_of_them_are,
    a_change_while_the_proxy_is_stopped_counts,
    a_server_that_has_left_and_is_down_is_owed_its_deletes,
    a_backlog_follows_its_keys,
    every_earlier_placement_is_cleared,
    a_write_in_flight_ends_before_its_key_moves,
);

fn old_values_after_growing_and_shrinking(protocol: Protocol, handoff: &str) -> usize {
    let mut farm = Farm::start(protocol, handoff);
    let mut client = farm.client();
    let keys = fill(&mut client, 4000);
    farm.change_to(&[0, 1, 2, 3]);
    if !handoff.is_empty() {
        farm.wait_for_no_handoff();
    }
    outdate(&mut client, &keys);
    farm.change_to(&[0, 1, 2]);
    assert!(count(&mut client, &keys, "new") > 1300, "keys that never moved keep their values");
    count(&mut client, &keys, "old")
}

fn keys_that_move_away_and_back_are_never_old(protocol: Protocol) {
    assert_eq!(old_values_after_growing_and_shrinking(protocol, ""), 0);
}

fn without_a_handoff_a_quarter_of_them_are(protocol: Protocol) {
    let old = old_values_after_growing_and_shrinking(protocol, "{for: 0s}");
    assert!((800..1200).contains(&old), "{old} of 4000 were old");
}

fn a_change_while_the_proxy_is_stopped_counts(protocol: Protocol) {
    let mut farm = Farm::start(protocol, "");
    let keys = fill(&mut farm.client(), 400);
    let restart_with = |farm: &mut Farm, servers: &[usize]| {
        farm.proxy.process.kill();
        farm.list(servers);
        farm.proxy.save_config();
        farm.proxy.restart();
    };
    restart_with(&mut farm, &[1, 2, 3]);
    outdate(&mut farm.client(), &keys[..200]);
    restart_with(&mut farm, &[1, 2, 3]);
    outdate(&mut farm.client(), &keys[200..]);
    restart_with(&mut farm, &[0, 1, 2]);
    assert_eq!(count(&mut farm.client(), &keys, "old"), 0);
}

fn a_server_that_has_left_and_is_down_is_owed_its_deletes(protocol: Protocol) {
    let mut farm =
        Farm::start_with(protocol, "", |config, _| set_option(config, "main", "timeout", "500ms"));
    let mut client = farm.client();
    let keys = fill(&mut client, 300);
    let its_keys = farm.servers[2].holds(&keys);
    farm.servers[2].process.freeze();
    farm.change_to(&[0, 1]);
    outdate(&mut client, &keys);
    let name = farm.name(2);
    farm.proxy.admin().wait_for_metric(
        "cacheway_journal_backlog_keys",
        &[("server", &name)],
        its_keys.len(),
    );
    assert!(farm.proxy.admin().series("cacheway_server_state", &[("server", &name)]).is_empty());
    assert_eq!(farm.status("handoffs")[0]["former_owners"], serde_json::json!([name]));

    farm.proxy.restart();
    farm.servers[2].process.thaw();
    farm.change_to(&[0, 1, 2]);
    assert_eq!(count(&mut farm.client(), &keys, "old"), 0);
}

fn a_backlog_follows_its_keys(protocol: Protocol) {
    let mut farm = Farm::start(protocol, "");
    let mut client = farm.client();
    let keys = fill(&mut client, 300);
    let its_keys = farm.servers[2].holds(&keys);
    farm.servers[2].process.kill();
    // Another proxy has dropped the dead server already, and its clients have refilled those keys.
    for server in [0, 1] {
        store(&mut farm.servers[server].client(), &its_keys, "old");
    }
    for key in &its_keys {
        client.delete(key).unwrap();
    }
    farm.change_to(&[0, 1]);
    assert_eq!(count(&mut client, &its_keys, "old"), 0);
    assert_eq!(count(&mut client, &keys, "old"), keys.len() - its_keys.len());
}

fn every_earlier_placement_is_cleared(protocol: Protocol) {
    let mut farm = Farm::start(protocol, "");
    let mut client = farm.client();
    let keys = keys("key", 200);
    let names = [0, 1, 2].map(|server| farm.name(server));
    let plain = format!("{names:?}");
    let [a, b, c] = &names;
    let weighted = format!("[{{address: {a:?}, weight: 4}}, {b:?}, {c:?}]");
    let placements = [
        (&plain, "rendezvous", "a"),
        (&weighted, "rendezvous", "a"),
        (&plain, "jump", "a"),
        (&weighted, "ketama", "a"),
        (&plain, "rendezvous", "b"),
    ];
    for (round, (servers, placement, salt)) in placements.iter().cycle().take(11).enumerate() {
        for (name, value) in
            [("servers", servers.as_str()), ("placement", placement), ("salt", salt)]
        {
            set_option(&mut farm.proxy.config, "main", name, value);
        }
        reload(&farm.proxy);
        let last = round.checked_sub(1).map(|last| last.to_string());
        for value in client.get_many(&keys).unwrap() {
            assert!(value.is_none() || value == last, "{value:?} was read in round {round}");
        }
        store(&mut client, &keys, &round.to_string());
    }
}

fn a_write_in_flight_ends_before_its_key_moves(protocol: Protocol) {
    let mut relay = None;
    let mut farm = Farm::start_with(protocol, "{warm: true}", |config, servers| {
        let relay = relay.insert(Relay::start(servers[0].address()));
        set_option(config, "main", "servers", &format!("[\"{}\"]", relay.address()));
    });
    let relay = relay.unwrap();
    let mut deleter = farm.client();
    let mut reader = farm.client();
    deleter.set("moving", "old").unwrap();
    assert_eq!(reader.get("moving"), hit("old"));
    relay.stall_at(Direction::Requests, protocol.pick("delete moving", "DEL\r\n$6\r\nmoving"));
    deleter.send(protocol.delete("moving"));
    farm.proxy.admin().wait_for_metric("cacheway_server_queue", &[], 1);

    farm.list(&[1]);
    farm.proxy.save_config();
    wait_until("the change is announced", || {
        farm.status("handoffs").iter().any(|it| it["settling"] == true)
    });
    assert_eq!(farm.proxy.admin().json("/status")["config"]["generation"], 1);
    relay.heal();
    deleter.read_status().unwrap();
    reload(&farm.proxy);
    assert_eq!(reader.get("moving"), Ok(None));
}

#[test]
fn a_key_is_cleared_in_its_own_database() {
    let mut farm = Farm::start(Redis, "");
    let mut client = farm.client();
    let first = fill(&mut client, 100);
    let mut other = farm.client();
    other.call(&["SELECT", "5"]);
    let second = fill(&mut other, 100);
    farm.change_to(&[3]);
    outdate(&mut other, &second);
    farm.change_to(&[0, 1, 2]);
    assert_eq!((count(&mut client, &first, "old"), count(&mut other, &second, "old")), (100, 0));

    for database in ["1", "0"] {
        set_option(&mut farm.proxy.config, "main", "database", database);
        reload(&farm.proxy);
        if database == "1" {
            outdate(&mut client, &first);
        }
    }
    assert_eq!(count(&mut client, &first, "old"), 0);
}

#[test]
fn only_keys_that_clients_change_are_deleted() {
    let mut farm = Farm::start(Memcached, "");
    let mut client = farm.client();
    let keys = fill(&mut client, 300);
    let its_keys = farm.servers[2].holds(&keys);
    farm.change_to(&[0, 1]);
    client.set(&its_keys[0], "new").unwrap();
    assert_eq!(count(&mut client, &its_keys, "old"), 0);
    assert_eq!(farm.servers[2].holds(&keys), its_keys[1..]);

    let path = farm.proxy.admin().text(&format!("/explain?command=set&key={}", its_keys[1]));
    assert!(
        path.contains(&format!("former owner, invalidated: server {}", farm.name(2))),
        "{path}"
    );
}
