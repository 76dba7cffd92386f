//! What memcached does with tokens, marks and times.

use cacheway_tests::Protocol::Memcached;
use cacheway_tests::{MIB, hit, wait_until};

use crate::comparison::{Delivery, WHOLE, compare_memory_pool, conversations};

#[test]
fn stale_items_and_refills() {
    let table = conversations! {
        "one winner": ["mg a N100 c v\r\n", "mg a N100 c v\r\n", "get a\r\n", "ms a 1\r\nx\r\n", "mg a N100 v\r\n"],
        "early refill": ["ms a 1 T100\r\nx\r\n", "mg a R50\r\n", "mg a R200 v\r\n", "mg a R200\r\n", "ms b 1\r\nx\r\n", "mg b R200\r\n"],
        "marked again": ["ms a 1\r\nx\r\n", "md a I\r\n", "mg a c\r\n", "mg a\r\n", "md a I\r\n", "mg a c\r\n", "get a\r\n"],
        "older token": ["ms a 1\r\nx\r\n", "ms a 1 C1 I c\r\ny\r\n", "mg a v\r\n", "ms a 1 C1 I\r\nz\r\n", "mg a v\r\n", "ms a 1 C999999 I c\r\nw\r\n"],
        "flags in order": ["ms a 1 T100 F3 k c Oo\r\nx\r\n", "mg a T0 t k f Oo s c h\r\n", "ma n N0 t J7 k c Oo v\r\n"],
        "counters": [
            "ms n 3 F5\r\n100\r\n", "ma n M- D95 v\r\n", "mg n v f s\r\n", "ma n M+ D10000 v\r\n", "mg n v f\r\n", "ma n C999999 Oo\r\n",
            "ms e 0\r\n\r\n", "ma e\r\n", "incr e 1\r\n",
        ],
        "counting with a time": ["ms n 1 T100\r\n1\r\n", "ma n T0 t\r\n", "mg n t\r\n"],
        "longest opaque": [format!("mg a O{}\r\n", "o".repeat(31)), format!("md a O{}\r\n", "o".repeat(32)), format!("ma a O{}\r\n", "o".repeat(32))],
    };
    compare_memory_pool(Memcached, WHOLE, &table);
}

#[test]
fn an_item_cannot_grow_past_a_mebibyte() {
    let half =
        |command| format!("{command} a 0 0 {}\r\n{}\r\n", MIB * 2 / 3, "v".repeat(MIB * 2 / 3));
    let table =
        conversations! { "append": [half("set"), half("append"), half("prepend"), "mg a s\r\n"] };
    compare_memory_pool(Memcached, &[Delivery::InTurn], &table);
}

#[test]
fn the_largest_item_is_memcacheds() {
    let set = |flags, spare| {
        format!("set a {flags} 0 {}\r\n{}\r\n", MIB - spare, "v".repeat(MIB - spare))
    };
    let table = conversations! {
        "without flags": [set(0, 60), set(0, 59)],
        "with flags": [set(1, 64), set(1, 63)],
        "by appending": [set(0, 61), "append a 0 0 1\r\nx\r\n", "append a 0 0 1\r\nx\r\n"],
    };
    compare_memory_pool(Memcached, &[Delivery::InTurn], &table);
}

#[test]
fn times_count_down() {
    let rig = super::start(Memcached, "1MiB");
    let mut client = rig.client();
    client.exchange("set a 0 100 1\r\nx\r\nset b 0 4000 1\r\nx\r\n", "STORED\r\nSTORED\r\n");
    let line = client.status_of("me a\r\n").unwrap();
    let left: u32 =
        line.strip_prefix("ME a exp=").unwrap().split(' ').next().unwrap().parse().unwrap();
    assert!((80..=100).contains(&left), "{line}");
    client.exchange("touch a 1\r\n", "TOUCHED\r\n");
    wait_until("the touched item expires", || client.get("a") == Ok(None));
    assert_eq!(client.get("b"), hit("x"));
}

#[test]
fn a_delayed_flush_comes_once_and_later() {
    let rig = super::start(Memcached, "1MiB");
    let mut client = rig.client();
    client.set("a", "x").unwrap();
    client.exchange("flush_all 1000\r\n", "OK\r\n");
    assert_eq!(client.get("a"), hit("x"));
    client.exchange("flush_all 1\r\n", "OK\r\n");
    wait_until("the flush comes", || client.get("a") == Ok(None));
    client.set("a", "y").unwrap();
    assert_eq!(client.get("a"), hit("y"));
}
