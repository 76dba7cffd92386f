//! Commands that concern all shards.

use std::collections::BTreeSet;

use cacheway_tests::Protocol::Redis;
use cacheway_tests::{Client, Resp, Rig, Setup};

use crate::lab::{assert_refused, call, ok, texts};
use crate::support::{keys, store_own_names};

pub fn scan_all(client: &mut Client, options: &str) -> BTreeSet<String> {
    let mut cursor = "0".to_owned();
    let mut found = BTreeSet::new();
    loop {
        let page = call(client, &format!("SCAN {cursor} {options}"));
        found.extend(texts(&page.items()[1]));
        cursor = page.items()[0].text();
        if cursor == "0" {
            return found;
        }
    }
}

#[test]
fn scan_starts_from_every_spelling_of_zero() {
    let rig = Setup::new(Redis).start(1);
    let mut client = rig.client();
    client.set("a", "v").unwrap();
    for cursor in ["", "-0", "+0", "00", "0\0x"] {
        assert_eq!(client.call(&["SCAN", cursor]), rig.servers[0].client().call(&["SCAN", cursor]));
    }
}

#[test]
fn scan_keys_dbsize_and_randomkey_see_every_shard() {
    let rig = Rig::start(Redis);
    let keys = keys("key", 200);
    let mut client = rig.client();
    assert_eq!(call(&mut client, "RANDOMKEY"), Resp::Null);
    store_own_names(&mut client, &keys);
    call(&mut client, "RPUSH list x");
    assert_eq!(scan_all(&mut client, "MATCH key:* COUNT 7"), keys.iter().cloned().collect());
    assert_eq!(scan_all(&mut client, "TYPE list"), ["list".to_owned()].into());
    assert_eq!(
        (texts(&call(&mut client, "KEYS key:1*")).len(), call(&mut client, "DBSIZE")),
        (111, Resp::Integer(201))
    );
    let drawn: Vec<String> = (0..60)
        .map(|_| call(&mut client, "RANDOMKEY").text())
        .filter(|key| key != "list")
        .collect();
    assert!(rig.servers.iter().all(|server| !server.holds(&drawn).is_empty()));
    assert_refused(call(&mut client, "SCAN x"), "invalid cursor");
}

#[test]
fn flushing_needs_permission() {
    for is_allowed in [false, true] {
        let rig = Setup::new(Redis).listener("allow_flush", &is_allowed.to_string()).start(3);
        let mut client = rig.client();
        for command in ["FLUSHDB", "FLUSHALL ASYNC"] {
            store_own_names(&mut client, &keys("key", 30));
            let reply = call(&mut client, command);
            if is_allowed {
                assert_eq!(reply, ok())
            } else {
                assert_refused(reply, "allow_flush")
            }
            assert_eq!(call(&mut client, "DBSIZE"), Resp::Integer(if is_allowed { 0 } else { 30 }));
        }
    }
}

#[test]
fn scripts_and_functions_are_loaded_on_every_shard() {
    let rig = Rig::start(Redis);
    let mut client = rig.client();
    let sha = client.call(&["SCRIPT", "LOAD", "return KEYS[1]"]).text();
    let library = "#!lua name=lib\nredis.register_function{function_name='own', callback=function(keys) return keys[1] end, flags={'no-writes'}}";
    assert_eq!(client.call(&["FUNCTION", "LOAD", library]).text(), "lib");
    for key in keys("key", 20) {
        for (command, name) in
            [("EVALSHA", &*sha), ("EVALSHA_RO", &sha), ("FCALL", "own"), ("FCALL_RO", "own")]
        {
            assert_eq!(client.call(&[command, name, "1", &key]).text(), key);
        }
    }
    client.exchange(format!("SCRIPT EXISTS {sha}\r\n"), "*1\r\n:1\r\n");
    call(&mut rig.servers[2].client(), "SCRIPT FLUSH");
    client.exchange(format!("SCRIPT EXISTS {sha}\r\n"), "*1\r\n:0\r\n");
}
