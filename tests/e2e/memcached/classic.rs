//! The classic commands, compared with a real memcached.

use cacheway_tests::Protocol::Memcached;
use cacheway_tests::{MIB, Rig};

use crate::comparison::{Delivery, EVERY_WAY, WHOLE, compare, conversations};
use crate::support::{keys, store_own_names};

#[test]
fn everyday_commands() {
    let table = conversations! {
        "set and get": ["get a\r\n", "set a 5 0 3\r\none\r\n", "get a\r\n", "set a 0 100 3\r\ntwo\r\n", "get a\r\n"],
        "empty value": ["set a 0 0 0\r\n\r\n", "get a\r\n"],
        "value that looks like a reply": ["set a 0 0 19\r\n\r\nEND\r\nVALUE a 0 1\n\r\n", "get a\r\n"],
        "binary value": [b"set a 0 0 4\r\n\x00\xff\x80\r\r\n", "get a\r\n"],
        "largest flags": ["set a 4294967295 0 1\r\nx\r\n", "get a\r\n"],
        "expired at once": ["set a 0 -1 1\r\nx\r\n", "get a\r\n", "set b 0 2592001 1\r\nx\r\n", "get b\r\n"],
        "add": ["add a 0 0 1\r\nx\r\n", "add a 0 0 1\r\ny\r\n", "get a\r\n"],
        "replace": ["replace a 0 0 1\r\nx\r\n", "set a 0 0 1\r\ny\r\n", "replace a 1 0 1\r\nz\r\n", "get a\r\n"],
        "append and prepend": [
            "append a 0 0 1\r\nx\r\n", "prepend a 0 0 1\r\nx\r\n", "set a 7 0 1\r\nm\r\n",
            "append a 0 0 1\r\nz\r\n", "prepend a 0 0 1\r\na\r\n", "get a\r\n",
        ],
        "counters": [
            "incr n 1\r\n", "decr n 1\r\n", "set n 0 0 2\r\n10\r\n", "incr n 5\r\n", "decr n 100\r\n",
            "incr n 18446744073709551615\r\n", "incr n 2\r\n", "get n\r\n",
        ],
        "counting a C string": ["set n 0 0 2\r\n1\0\r\n", "incr n 1\r\n"],
        "counting text": ["set a 0 0 1\r\nx\r\n", "incr a 1\r\n", "decr a 1\r\n", "get a\r\n"],
        "touch": ["touch a 10\r\n", "set a 0 0 1\r\nx\r\n", "touch a 100\r\n", "touch a -1\r\n", "get a\r\n"],
        "delete": ["delete a\r\n", "set a 0 0 1\r\nx\r\n", "delete a\r\n", "get a\r\n", "delete a 0\r\n"],
        "several keys": [
            "set a 1 0 1\r\nA\r\nset b 2 0 1\r\nB\r\nset d 3 0 1\r\nD\r\nset f 4 0 1\r\nF\r\nset h 5 0 1\r\nH\r\n",
            "get h g f e d c b a\r\n", "get a a b a missing b\r\n", "get x y z\r\n",
            "gat 100 a b c d e f g h\r\n", "gat -1 h a\r\n", "get a b h\r\n",
        ],
        "neighbouring gets": [
            "set a 0 0 1\r\n1\r\n", "get a\r\nget a\r\nget no\r\nget a no\r\nget no\r\nget a\r\n",
            "get a\r\nset a 0 0 1\r\n2\r\nget a\r\ndelete a\r\nget a\r\n",
        ],
        "bare line feeds": ["set a 0 0 1\nx\r\n", "get a\n", "delete a\n"],
        "extra spaces": ["set  a  0  0  1 \r\nx\r\n", "get   a   b  \r\n", " get a\r\n", "delete a \r\n"],
        "verbosity": ["verbosity 0\r\n", "verbosity 0 noreply\r\n", "verbosity\r\n"],
        "sizes": ["stats sizes\r\n"],
        "quit": ["set a 0 0 1\r\nx\r\n", "get a\r\nquit\r\nget a\r\n"],
    };
    compare(Memcached, EVERY_WAY, &table);
}

#[test]
fn noreply() {
    let table = conversations! {
        "success": [
            "set a 0 0 1 noreply\r\n1\r\n", "append a 0 0 1 noreply\r\n2\r\n", "prepend a 0 0 1 noreply\r\n3\r\n",
            "incr a 9 noreply\r\n", "decr a 1 noreply\r\n", "touch a 100 noreply\r\n", "get a\r\n",
            "replace a 0 0 1 noreply\r\nr\r\n", "add b 0 0 1 noreply\r\nb\r\n", "get a b\r\n",
            "delete a noreply\r\n", "delete b 0 noreply\r\n", "get a b\r\n",
        ],
        "failure": [
            "set a 0 0 1\r\nx\r\n", "add a 0 0 1 noreply\r\ny\r\n", "replace b 0 0 1 noreply\r\ny\r\n",
            "append b 0 0 1 noreply\r\ny\r\n", "cas a 0 0 1 999999 noreply\r\ny\r\n", "incr b 1 noreply\r\n",
            "touch b 1 noreply\r\n", "delete b noreply\r\n", "get a b\r\n",
        ],
        "errors": [
            "set a 0 0 1\r\nx\r\n", "incr a 1 noreply\r\n", "incr a text noreply\r\n", "touch a text noreply\r\n",
            "delete a 5 noreply\r\n", "set a text 0 1 noreply\r\ny\r\n", "set a 0 0 1 noreply\r\nlong\r\n", "get a\r\n",
        ],
        "tuning": ["cache_memlimit 64 noreply\r\n", "slabs automove 1 noreply\r\n", "lru temp_ttl -1 noreply\r\n"],
        "as a key": ["set noreply 0 0 1\r\nx\r\n", "get noreply\r\n", "get a noreply\r\n", "delete noreply\r\n"],
        "misspelt": ["set a 0 0 1 norepl\r\nx\r\n", "set a 0 0 1 NOREPLY\r\n1\r\n", "incr a 1 other\r\n", "touch a 0 other\r\n"],
    };
    compare(Memcached, WHOLE, &table);
}

/// Each server numbers its own writes, so the numbers match only while one key is in use.
#[test]
fn compare_and_swap() {
    let table = conversations! {
        "one key": [
            "cas a 0 0 1 1\r\nx\r\n", "gets a\r\n", "set a 3 0 1\r\nx\r\n", "gets a\r\n", "gats 100 a\r\n",
            "cas a 0 0 1 999999\r\ny\r\n", "get a\r\ngets a\r\nget a\r\ngets a a\r\n", "mg a c v\r\n", "ms a 1 c\r\nz\r\n",
        ],
    };
    compare(Memcached, WHOLE, &table);
}

#[test]
fn tokens_from_a_gets_across_servers_work_once_each() {
    let rig = Rig::start(Memcached);
    let mut client = rig.client();
    let keys = keys("key", 20);
    store_own_names(&mut client, &keys);
    client.send(format!("gets {}\r\n", keys.join(" ")));
    let mut swaps = Vec::new();
    for key in &keys {
        let header = client.read_line().unwrap();
        let token = header.strip_prefix(&format!("VALUE {key} 0 {} ", key.len())).unwrap();
        swaps.push(format!("cas {key} 0 0 3 {token}\r\nnew\r\n"));
        client.expect(format!("{key}\r\n"));
    }
    client.expect("END\r\n");
    for swap in swaps {
        client.exchange(swap.repeat(2), "STORED\r\nEXISTS\r\n");
    }
}

#[test]
fn large_requests() {
    let store = |command: &str, length: usize, suffix: &str| {
        format!("{command} a 0 0 {length}{suffix}\r\n{}\r\n", "v".repeat(length))
    };
    let many = keys("key", 3000);
    let sets: String =
        many.iter().step_by(3).map(|key| format!("set {key} 0 0 1 noreply\r\nx\r\n")).collect();
    let table = conversations! {
        "large value": [store("set", 1_000_000, ""), "get a b a\r\n"],
        "set too large for the server": [store("set", 1, ""), store("set", 2 * MIB, ""), "get a\r\n"],
        "silent set too large": [store("set", 1, ""), store("set", 2 * MIB, " noreply"), "get a\r\n"],
        "append too large": [store("set", 1, ""), store("append", 2 * MIB, ""), "get a\r\n"],
        "three thousand keys": [sets, format!("get {}\r\n", many.join(" "))],
    };
    compare(Memcached, &[Delivery::InTurn], &table);
}
