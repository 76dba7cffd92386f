//! The meta commands, compared with a real memcached.

use cacheway_tests::Protocol::Memcached;
use cacheway_tests::{MIB, Rig, Setup};

use crate::comparison::{Delivery, EVERY_WAY, WHOLE, compare, conversations};
use crate::lab::Lab;
use crate::support::assert_served;

#[test]
fn everyday_commands() {
    let table = conversations! {
        "get and set": ["mg a v\r\n", "ms a 3 F9\r\none\r\n", "mg a\r\n", "mg a v\r\n", "mg a s f t k v\r\n", "get a\r\n"],
        "empty value": ["ms a 0\r\n\r\n", "mg a s v\r\n"],
        "value that looks like a reply": ["ms a 8\r\nEN\r\nMN\r\n\r\n", "mg a v\r\n"],
        "hit before": ["ms a 1\r\nx\r\n", "mg a h u\r\n", "mg a h\r\n", "mg a h\r\n"],
        "expiry": ["ms a 1 T100\r\nx\r\n", "mg a T0 t\r\n", "ms a 1 T-1\r\nx\r\n", "mg a v\r\n"],
        "set modes": [
            "ms a 1 MR\r\nr\r\n", "ms a 1 MA\r\na\r\n", "ms a 1 ME\r\ne\r\n", "ms a 1 ME\r\nE\r\n", "ms a 1 MA\r\na\r\n",
            "ms a 1 MP\r\np\r\n", "mg a v\r\n", "ms a 1 MS\r\ns\r\n", "mg a v\r\n",
        ],
        "wrong token": ["ms a 1 C999999\r\nx\r\n", "ms a 1\r\nx\r\n", "ms a 1 C999999\r\ny\r\n", "md a C999999\r\n", "mg a v\r\n"],
        "delete": ["md a\r\n", "ms a 1\r\nx\r\n", "md a\r\n", "mg a v\r\n"],
        "stale values": ["ms a 1\r\nx\r\n", "md a I T100\r\n", "mg a v\r\n", "mg a v\r\n"],
        "created on a miss": ["mg a N100 s v\r\n", "mg a N100 s v\r\n"],
        "arithmetic": [
            "ma n\r\n", "ma n N0 J10 v\r\n", "ma n\r\n", "ma n D5 v\r\n", "ma n MD D100 v t\r\n", "ms a 1\r\nx\r\n", "ma a\r\n",
        ],
        "opaque": ["mg a Oone k\r\n", "ms a 1 Otwo k\r\nx\r\n", "mg a k v Othree\r\n", "md a O4 k\r\n", "ma a O5 k\r\n"],
        "base64": [
            "ms Zm9v 1 b k\r\nx\r\n", "get foo\r\n", "mg Zm9v b k v\r\n", "md Zm9v b k\r\n", "mg Zm9v b k v\r\n",
            "ms IAANCg== 1 b\r\n7\r\n", "ma IAANCg== b v\r\n", "mg IAANCg== k b v\r\n",
        ],
        "flags for proxies": ["ms a 1 Ppath Lother\r\nx\r\n", "mg a v Ppath Lother\r\n"],
        "no-op": ["mn\r\n", "mn\r\nmn\r\n", "mn extra\r\n"],
        "debug of a miss": ["me a\r\n"],
    };
    compare(Memcached, EVERY_WAY, &table);
}

#[test]
fn quiet_mode() {
    let table = conversations! {
        "get": ["mg a q v\r\n", "ms a 1\r\nx\r\n", "mg a q v\r\n", "mg a q\r\n", "mg a v k q Oid\r\n"],
        "set": ["ms a 1 q\r\nx\r\n", "ms a 1 q ME Oid\r\ny\r\n", "ms a 1 C999999 q\r\ny\r\n", "ms b 1 C1 q\r\ny\r\n", "mg a v\r\n"],
        "delete": ["md a q\r\n", "ms a 1\r\nx\r\n", "md a q C999999\r\n", "md a q I\r\n", "md a q k\r\n", "mg a v\r\n"],
        "arithmetic": ["ma n q\r\n", "ma n N0\r\n", "ma n q\r\n", "ma n q v\r\n", "ma n q C999999\r\n", "mg n v\r\n"],
        "errors still show": ["ms a 1\r\nx\r\n", "ma a q\r\n", "mg a q !\r\n", "ms a 1 q MZ\r\nx\r\n", "mg a q q\r\n"],
        "q elsewhere": ["ms q 1 Oq\r\nq\r\n", "mg q v Oq\r\n", "md q\r\n", "mg q\r\n"],
        "a batch ended by a no-op": [
            "ms a 1 q\r\nA\r\nms c 1 q\r\nC\r\nms e 1 q\r\nE\r\nms f 1 q\r\nF\r\nmn\r\n",
            "mg a v q O1\r\nmg b v q O2\r\nmg c v q O3\r\nmg d v q O4\r\nmg e v q O5\r\nmg f v q O6\r\nmn\r\n",
        ],
    };
    compare(Memcached, WHOLE, &table);
}

#[test]
fn a_quiet_counter_shows_that_it_was_created() {
    let table = conversations! {
        "created, then counted": ["ma n q N0\r\n", "ma n q N0\r\n", "ma m N0 J5 v q k Oo\r\n", "ma m N0 J5 v q\r\n", "get n m\r\n"],
        "counted to its initial value": ["ma n q N0 MD v\r\n", "ma n q N0 MD v\r\n"],
        "with a time": ["ma n q N0\r\n", "ma n q N0 T-1\r\n", "get n\r\n"],
        "refused": ["ms a 1\r\nx\r\n", "ma a q N0\r\n", "ma n N0\r\n", "ma n q N0 C999999\r\n", "ma n q N0 !\r\n", "ma n q Nx\r\n"],
        "before a no-op": ["ma n q N0\r\nmn\r\nma n q N0\r\nmn\r\n"],
        "base64": ["ma YSBi b q N0 k\r\n", "ma YSBi b q N0 k\r\n", "mg YSBi b v\r\n"],
    };
    compare(Memcached, EVERY_WAY, &table);

    let route =
        "{rewrite: {add_prefix: p, route: {ttl: {max: 1h, route: {replicate: {to: [a, b]}}}}}}";
    let lab = Lab::start(Memcached, &["a", "b"], route);
    lab.client().exchange("ma n q N0 k v\r\n".repeat(2) + "mn\r\n", "VA 1 kn\r\n0\r\nMN\r\n");
    assert_eq!(lab.value("b", "pn").as_deref(), Some("1"));
}

/// memcached writes such a key as it is, unless an `ms` stored the item.
#[test]
fn a_binary_key_comes_back_in_base64_however_its_item_was_made() {
    for route in ["a", "{rewrite: {route: a, add_prefix: p}}", "{replicate: {to: [a, b]}}"] {
        let lab = Lab::start(Memcached, &["a", "b"], route);
        let mut client = lab.client();
        // "a\r\nEN\r\nb", "\n", "a b" and " a\r".
        for key in ["YQ0KRU4NCmI=", "Cg==", "YSBi", "IGEN"] {
            client.exchange(
                format!("mg {key} b k N0 s v\r\n"),
                format!("VA 0 k{key} b s0 W\r\n\r\n"),
            );
            client.exchange(format!("ms {key} 1 b MA\r\nx\r\n"), "HD\r\n");
            client.exchange(format!("mg {key} b Oo k\r\n"), format!("HD Oo k{key} b\r\n"));
            let line = client.status_of(format!("me {key} b\r\n")).unwrap();
            assert!(line.starts_with(&format!("ME {key} exp=")), "{route}: {line}");
            client.exchange(format!("ms {key} 1 b\r\ny\r\n"), "HD\r\n");
            client.exchange(format!("mg {key} b k v\r\n"), format!("VA 1 k{key} b\r\ny\r\n"));
            client.exchange(
                format!("md {key} b\r\nmg {key} b k\r\n"),
                format!("HD\r\nEN k{key} b\r\n"),
            );
        }
        assert_served(&mut client);
        assert_eq!(lab.relay("a").accepted(), 1, "{route}");
    }
}

#[test]
fn a_set_with_the_most_flags_still_gets_a_time() {
    let lab = Lab::start(Memcached, &["a"], "{ttl: {route: a, max: 100s}}");
    let request = "ms YQ== 5 b f h k l s t u v Oo I D1 J1 F1 R0 N0\r\nmg zz\r\n";
    lab.client().exchange(
        format!("{request}get a\r\n"),
        "HD kYQ== b Oo\r\nVALUE a 1 5\r\nmg zz\r\nEND\r\n",
    );
    assert!((1..=100).contains(&lab.ttl("a", "a")));
}

/// The server is a proxy with a lower limit. As memcached does, it then reads the value as commands.
#[test]
fn the_value_of_a_set_that_the_server_cannot_read_answers_nothing() {
    let server = Setup::new(Memcached).listener("limits", "{key: 20}").start(1);
    let rig = Setup::new(Memcached).start_before([server.address()]);
    let mut client = rig.client();
    client.send(format!("ms {} 11\r\nmg forged k\r\nmg a k\r\n", "k".repeat(21)));
    let error = client.read_line().unwrap();
    assert!(error.contains("answered `CLIENT_ERROR bad command line format`"), "{error}");
    assert_ne!(client.read_line().unwrap(), "EN kforged");
    assert_eq!(client.get_once_served("a"), Ok(None));
}

#[test]
fn errors() {
    let long_key = "k".repeat(251);
    let table = conversations! {
        "no key": ["mg\r\n", "md\r\n", "ma\r\n", "me\r\n", "ms\r\n"],
        "no length": ["ms a\r\n", "ms a text\r\n", "ms a -1\r\n"],
        "unknown command": ["mz a\r\n"],
        "unknown flag": ["mg a !\r\n", "md a !\r\n", "ma a !\r\n", "ms a 1 !\r\nx\r\n", "mg a v\r\n"],
        "repeated flag": ["mg a v v\r\n", "ms a 1 T1 T2\r\nx\r\n"],
        "bad number": ["mg a Ttext\r\n", "ms a 1 Ftext\r\nx\r\n", "md a Ctext\r\n", "ma a Dtext\r\n"],
        "bad mode": ["ms a 1 MZ\r\nx\r\n", "ma a MZ\r\n"],
        "bad base64": ["mg ??? b v\r\n", "ms ??? 1 b\r\nx\r\n", "md ??? b\r\n"],
        "long opaque": [format!("mg a O{}\r\n", "o".repeat(40)), format!("ms a 1 O{}\r\nx\r\n", "o".repeat(40))],
        "too many flags": [format!("mg a{}\r\n", " v".repeat(30))],
        "long key": [format!("mg {long_key} v\r\n"), format!("md {long_key}\r\n"), format!("ms {long_key} 1\r\nx\r\n")],
        "value longer than said": ["ms a 1\r\nlong\r\n", "ms a 1 q\r\nlong\r\n", "mg a v\r\n"],
    };
    compare(Memcached, WHOLE, &table);
}

#[test]
fn value_too_large_for_the_server() {
    let large =
        |flag| format!("ms a 1\r\nx\r\nms a {} {flag}\r\n{}\r\n", 2 * MIB, "v".repeat(2 * MIB));
    let table = conversations! {
        "the old value goes": [large("q"), "mg a v\r\n"],
        "in every mode": [large("MA"), "mg a v\r\n", large("ME"), "mg a v\r\n", large("C1"), "mg a v\r\n"],
    };
    compare(Memcached, &[Delivery::InTurn], &table);
}

/// Its reply holds times, so it cannot be compared whole.
#[test]
fn debug_describes_an_item() {
    let rig = Rig::start(Memcached);
    let mut client = rig.client();
    client.set("a", "x").unwrap();
    let line = client.status_of("me a\r\n").unwrap();
    assert!(line.starts_with("ME a exp=-1 "), "{line}");
}

#[test]
fn a_key_in_base64_is_placed_as_the_plain_key() {
    let rig = Rig::start(Memcached);
    let mut client = rig.client();
    // Three bytes each; the last base64 digit alone changes with the last letter.
    for (letter, digit) in ('a'..='s').zip('h'..='z') {
        client.set(&format!("ke{letter}"), "x").unwrap();
        client.exchange(format!("mg a2V{digit} b v\r\n"), "VA 1\r\nx\r\n");
    }
}
