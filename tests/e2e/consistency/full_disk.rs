//! While the journal can't be written, a delete still reaches every place that has the key.

use cacheway_tests::Protocol::Memcached;
use cacheway_tests::{KIB, hit, wait_until};

use super::{start, take_down};
use crate::hot_keys::heat;
use crate::lab::Lab;
use crate::support::{assert_server_error, keys};

for_each_tree!(a_noreply_delete_voids_the_old_value {
    lease: super::LEASE,
    hot_copies: super::HOT_COPIES,
});

for_each_tree!(a_noreply_set_voids_the_old_value {
    lease: super::LEASE,
    hot_copies: super::HOT_COPIES,
});

const LEASE: &str = "{lease: {route: a, wait: 1ms}}";
const HOT_COPIES: &str = "{hot_copies: {route: a, pool: b, ttl: 1h}}";

fn a_noreply_delete_voids_the_old_value(tree: &str) {
    assert_voids_the_old_value(tree, "delete k noreply\r\n");
}

fn a_noreply_set_voids_the_old_value(tree: &str) {
    assert_voids_the_old_value(tree, "set k 0 0 3 noreply\r\nnew\r\n");
}

fn assert_voids_the_old_value(tree: &str, request: &str) {
    let lab = start(Memcached, tree);
    let mut client = lab.client();
    client.set("k", "old").unwrap();
    if tree == HOT_COPIES {
        heat(&lab.proxy, &mut client, "k");
        wait_until("the copy is filled", || {
            client.get("k") == hit("old") && lab.value("b", "k").is_some()
        });
    }
    take_down(&lab, "a");
    fill_disk(&lab);
    client.exchange(format!("{request}mn\r\n"), "MN\r\n");

    lab.limit_file_size("unlimited");
    lab.heal("a");
    if tree == HOT_COPIES {
        heat(&lab.proxy, &mut client, "k");
    }
    assert_eq!(client.get("k"), Ok(None));
}

/// Owes `a` more deletes than a file may hold. The log is smaller, so it can still show a panic.
fn fill_disk(lab: &Lab) {
    lab.limit_file_size(&(32 * KIB).to_string());
    let mut client = lab.proxy.client("a");
    for key in keys(&"f".repeat(240), 200) {
        client.send(format!("delete {key} noreply\r\n"));
    }
    client.exchange("mn\r\n", "MN\r\n");
    assert_server_error(Memcached, client.delete("other"));
}
