//! Every command of both tables, in its least and oddest forms, is answered once, whatever the
//! route and whichever server is down.

use cacheway_protocol::{Command, Request, Scope};
use cacheway_tests::Protocol::{self, Memcached, Redis};
use cacheway_tests::{Address, Client, Resp, resp};

use super::{start, take_down};
use crate::hot_keys::heat;
use crate::lab::Lab;

for_each_tree!(both is_answered_once {
    selectors: "{by_command: {read: {hash: {to: [a, b], placement: jump}}, default: {split: {to: [{route: a, weight: 1}, {route: others, weight: 1}]}}}}",
    transforms: "{rewrite: {route: {ttl: {route: {rate_limit: {route: a, per_second: 100000000}}, max: 1h, jitter: 10%}}, add_prefix: 'p:'}}",
    reject_and_discard: "{failover: {to: [{reject: refused}, {discard: {}}], allow_stateful: true}}",
    routing_prefix: "{routing_prefix: {default: a, routes: {/x/a/: a, /x/b/: b}, background: true}}",
    failover: "{failover: {to: [a, b]}}",
    failover_on_miss: "{failover: {to: [a, b], when: [down, timeout, error, miss], allow_stateful: true}}",
    gutter: "{gutter: {primary: a, spare: b}}",
    stateful_gutter: "{gutter: {primary: a, spare: b, allow_stateful: true}}",
    replicate_with_repair: "{replicate: {to: [a, b], ack: all, repair: true}}",
    replicate_in_background: "{replicate: {to: [a, b], read: fastest, background: true, hedge_after: 1ms, repair: true}}",
    replicate_in_a_pool: "{replicate: {pool: others, copies: 2, ack: quorum, read: spread, hedge_after: p95}}",
    warm_up: "{warm_up: {cold: a, warm: b, ttl: 1h}}",
    shadow_and_delete_stream: "{shadow: {route: {delete_stream: {route: a, to: [b], sync: 1s}}, to: b}}",
    local_cache_and_coalesce: "{local_cache: {route: {coalesce: {route: a}}, keys: all, misses: true}}",
    hot_copies: "{hot_copies: {route: a, pool: b}}",
    lease: "{lease: {route: a, wait: 1ms, stale_for: 1m, refresh_early: true}}",
    nested: "{lease: {wait: 1ms, route: {replicate: {repair: true, to: [{gutter: {primary: a, spare: b}}, {warm_up: {cold: others, warm: a}}]}}}}",
});

/// `1` and the empty key are hot. Canaries go past the tree, over a living server's shared connection.
fn is_answered_once(protocol: Protocol, tree: &str) {
    let route = format!("{{prefix: {{rules: {{'canary-a': a, 'canary-b': b}}, default: {tree}}}}}");
    let lab = start(protocol, &route);
    let try_all = |living: &[&str], resp_version: &str| {
        if tree.contains("hot_copies") {
            for key in protocol.pick(&["1"][..], &["1", ""]) {
                heat_despite_errors(&lab, key);
            }
        }
        match protocol {
            Memcached => try_memcached(&lab, living),
            Redis => try_redis(&lab, living, resp_version),
        }
    };
    try_all(&["a", "b"], "2");
    take_down(&lab, "a");
    try_all(&["b"], "2");
    lab.heal("a");
    take_down(&lab, "b");
    try_all(&["a"], "3");
}

/// Rates are counted for all listeners together, so the key is read where a server is up.
fn heat_despite_errors(lab: &Lab, key: &str) {
    let listener = if lab.is_in_state("a", "up") { "a" } else { "b" };
    heat(&lab.proxy, &mut lab.proxy.client(listener), key);
}

/// `K` is each of [`MEMCACHED_KEYS`].
const MEMCACHED_FORMS: &[&str] = &[
    "get K",
    "get K K 1",
    "gets K",
    "gets K 1 K",
    "gat 0 K",
    "gat -1 K 1",
    "gat x K",
    "gats 100 K K",
    "gats 2147483647 K",
    "set K 0 0 0\r\n",
    "set K 4294967295 -1 1\r\nx",
    "set K 0 2147483647 1 noreply\r\n5",
    "add K 0 0 0\r\n",
    "add K 0 -1 1 noreply\r\n5",
    "replace K 0 100 0\r\n",
    "replace K 0 -1 1\r\n5",
    "append K 0 0 0\r\n",
    "prepend K 0 -1 1\r\n5",
    "cas K 0 0 0 0\r\n",
    "cas K 0 0 1 18446744073709551615\r\n5",
    "incr K 0",
    "incr K 18446744073709551615",
    "incr K -1",
    "decr K 1 noreply",
    "touch K 0",
    "touch K -1",
    "delete K",
    "delete K 0 noreply",
    "delete K 1",
    "mg K",
    "mg K v c f h k l s t u Oo",
    "mg K q T-1",
    "mg K N0 R0 v",
    "mg K N-1 T0 c",
    "mg K b k",
    "mg K ! v v",
    "ms K 0\r\n",
    "ms K 1 T-1 q\r\n5",
    "ms K 1 C0 I c k Oo\r\n5",
    "ms K 1 MA C18446744073709551615\r\n5",
    "ms K 1 ME b k\r\n5",
    "ms K 1 MX\r\n5",
    "md K",
    "md K I T-1 q",
    "md K C0 k Oo",
    "md K b",
    "ma K",
    "ma K N0 q",
    "ma K N-1 J18446744073709551615 D0 MD v t c",
    "ma K MX",
    "me K",
    "me K b",
    "gat 0",
    "version K",
    "stats K",
    "flush_all 0 noreply",
    "flush_all -1",
    "flush_all x",
];

/// A hot key, one that only `b` holds, an absent one, one for every route of a `routing_prefix`, a
/// side key of `lease`, the base64 of a space, and (as `LONGEST`) the longest key.
const MEMCACHED_KEYS: &[&str] =
    &["1", "second", "absent", "/*/*/k", "1|cw:lease", "IA==", "LONGEST"];

fn try_memcached(lab: &Lab, living: &[&str]) {
    let mut client = lab.client();
    let mut second = lab.server("b").client();
    let mut canaries = living.iter().cycle().enumerate();
    for command in Command::all(cacheway_protocol::Protocol::Memcached) {
        let is_own = |form: &&&str| form.split(' ').next() == Some(command.name);
        let mut requests = vec![command.name.to_owned()];
        for form in MEMCACHED_FORMS.iter().filter(is_own) {
            let keys = if form.contains('K') { MEMCACHED_KEYS } else { &[""] };
            let longest = "k".repeat(250);
            requests
                .extend(keys.iter().map(|key| form.replace('K', key).replace("LONGEST", &longest)));
        }
        assert!(requests.len() > 1, "{} has no forms", command.name);
        for request in requests {
            if request.contains("second") {
                second.set("second", "7").unwrap();
            }
            let (number, server) = canaries.next().unwrap();
            let value = format!("{number:05}");
            let canary =
                format!("ms canary-{server} 5 q\r\n{value}\r\nmg canary-{server} v Ocanary");
            client.send(format!("{request}\r\n{canary}\r\n"));
            let replies = replies_before_canary(&mut client, &request);
            let is_quiet = request.split([' ', '\r']).any(|word| word == "q" || word == "noreply");
            assert!(replies == 1 || (replies == 0 && is_quiet), "{replies} replies to {request:?}");
            assert_eq!(client.read_line().unwrap(), value, "the canary after {request:?}");
        }
    }
}

/// Reads up to the canary's value, and counts the whole replies before it.
fn replies_before_canary(client: &mut Client, request: &str) -> usize {
    let mut replies = 0;
    loop {
        let line = client.read_line().unwrap_or_else(|error| panic!("{request:?}: {error}"));
        let words: Vec<&str> = line.split(' ').collect();
        match words[..] {
            ["VA", _, "Ocanary"] => return replies,
            ["VALUE", _, _, length, ..] | ["VA", length, ..] => {
                client.read_block(length.parse().unwrap()).unwrap();
            }
            _ => {}
        }
        replies += usize::from(!matches!(words[0], "VALUE" | "STAT"));
    }
}

/// Forms that [`generic_forms`] doesn't reach. `''` is an empty argument, `SECOND` a key that only
/// `b` holds, and `PORT` that of `b`'s server.
const REDIS_FORMS: &[&str] = &[
    "eval_ro return(1) 0",
    "eval_ro return(nil) 0",
    "eval_ro return(KEYS) 2 1 SECOND",
    "eval_ro return(1) 9223372036854775807 1",
    "eval return(1) 0",
    "eval return(nil) 0 1",
    "eval return(redis.call('del',KEYS[1])) 1 SECOND",
    "sintercard 0 x",
    "sintercard 3 1 SECOND",
    "zunionstore 1 0 x",
    "zunionstore SECOND 2 SECOND SECOND",
    "lmpop 0 LEFT x",
    "lmpop 1 SECOND LEFT",
    "blpop absent 0.001",
    "blmpop 0.001 0 LEFT x",
    "bzmpop 0.001 0 MIN x",
    "xread STREAMS 1 1 0",
    "xread COUNT 1 STREAMS",
    "xread BLOCK 1 COUNT 1 STREAMS",
    "xread BLOCK 1 STREAMS absent $",
    "xreadgroup GROUP g c NOACK NOACK STREAMS",
    "sort 1 STORE",
    "sort SECOND BY nosort STORE ''",
    "sort_ro 1 GET # BY",
    "georadius 1 0 0 1 km STORE",
    "set 1 1 EX",
    "set 1 1 KEEPTTL GET XX",
    "set '' '' PXAT 1",
    "set /*/*/k 1 PX 9223372036854775807",
    "get /*/*/k",
    "incr /*/*/k",
    "mget /*/*/k 1 1|cw:lease",
    "del /*/*/k SECOND ''",
    "getex SECOND PERSIST",
    "getex 1 EX",
    "expire SECOND 9223372036854775807 GT",
    "restore 1 0 '' REPLACE ABSTTL",
    "copy SECOND SECOND DB 1 REPLACE",
    "copy 1 0 DB",
    "move SECOND 65536",
    "sscan SECOND 18446744073709551615",
    "hscan SECOND 18446744073709551616 COUNT",
    "zscan SECOND x MATCH",
    "scan 18446744073709551615",
    "script load return(1)",
    "script exists x",
    "function list",
    "pubsub channels",
    "client id",
    "command count",
    "migrate 127.0.0.1 PORT absent 0 1",
    "migrate 127.0.0.1 PORT '' 0 1 KEYS",
    "migrate 127.0.0.1 PORT '' 0 1 KEYS absent absent",
    "replicaof no one",
    "slaveof no one",
];

/// Their first argument is a host, so they get no forms that are made up.
const NAME_A_HOST: &[&str] = &["migrate", "replicaof", "slaveof"];

type Words = Vec<String>;

/// The name alone; the fewest arguments, all alike; and a few more than that.
fn generic_forms(command: &Command) -> Vec<Words> {
    let name: Words = command.name.split('|').map(str::to_owned).collect();
    let least = usize::from(command.arity.unsigned_abs());
    let filled = |count: usize, filler: &str| {
        let mut words = name.clone();
        words.resize(count, filler.to_owned());
        words
    };
    let mut forms = vec![name.clone()];
    if NAME_A_HOST.contains(&command.name) {
        return forms;
    }
    forms.extend(["0", "1", ""].map(|filler| filled(least, filler)));
    if command.arity < 0 {
        forms.extend([filled(least + 1, "-1"), filled(least + 2, "2")]);
    }
    if let Some(example) = Request::example(command.protocol, command.name, b"SECOND") {
        forms.push(example.args().iter().map(|arg| String::from_utf8_lossy(arg).into()).collect());
    }
    // A timeout that is refused keeps a blocking command from waiting.
    for form in forms.iter_mut().filter(|form| command.blocks && form.len() > 1) {
        let timeout = if command.name.ends_with("mpop") { 1 } else { form.len() - 1 };
        form[timeout] = "-1".to_owned();
    }
    forms.dedup();
    forms
}

fn redis_forms(command: &Command, port: u16) -> Vec<Words> {
    let mut forms = generic_forms(command);
    for form in REDIS_FORMS.iter().filter(|form| form.split(' ').next() == Some(command.name)) {
        let form = form.replace("PORT", &port.to_string());
        forms.push(form.split(' ').map(|word| word.replace("''", "")).collect());
    }
    forms
}

/// Gives `b` a key of the kind that the command most likely wants.
fn store_second(second: &mut Client, command: &Command) {
    let store: &[&str] = match command.name.as_bytes() {
        [b'h', ..] => &["HSET", "SECOND", "1", "1"],
        [b'l', ..] | [b'r', b'p', ..] => &["RPUSH", "SECOND", "1"],
        [b's', b'e' | b't', ..] => &["SET", "SECOND", "1"],
        [b's', ..] => &["SADD", "SECOND", "1"],
        [b'z', ..] => &["ZADD", "SECOND", "1", "1"],
        [b'x', ..] => &["XADD", "SECOND", "1", "1", "1"],
        _ => &["SET", "SECOND", "1"],
    };
    second.send([resp(&["DEL", "SECOND"]), resp(store)].concat());
    for _ in 0..2 {
        assert!(!matches!(Resp::read(second).unwrap(), Resp::Error(_)));
    }
}

fn try_redis(lab: &Lab, living: &[&str], resp_version: &str) {
    let Address::Tcp(second_address) = lab.server("b").address() else { unreachable!() };
    let mut second = lab.server("b").client();
    let mut client = lab.client();
    let hello = vec!["hello".to_owned(), resp_version.to_owned()];
    client.call(&hello);
    let commands = Command::all(cacheway_protocol::Protocol::Redis);
    for (command, server) in commands.into_iter().zip(living.iter().cycle()) {
        let forms = redis_forms(command, second_address.port());
        let mut pipeline = Vec::new();
        if command.name == "quit" {
            for form in forms {
                let mut leaver = lab.client();
                leaver.send(resp(&form));
                assert_eq!(leaver.read_until_closed(), "+OK\r\n");
            }
        } else if command.scope == Scope::Session {
            for form in forms {
                pipeline.extend([form, vec!["reset".to_owned()], hello.clone()]);
            }
        } else {
            store_second(&mut second, command);
            // The form that is all zeros has no key, if a command can have none.
            let queued = forms[1.min(forms.len() - 1)].clone();
            pipeline = forms;
            pipeline.extend([vec!["multi".to_owned()], queued, vec!["exec".to_owned()]]);
        }
        let canary = format!("canary-{server}");
        let mut bytes: Vec<u8> = pipeline.iter().flat_map(|words| resp(words)).collect();
        bytes.extend([Redis.set(&canary, command.name), Redis.get(&[&canary])].concat());
        client.send(bytes);
        for words in &pipeline {
            read_reply(&mut client, words);
        }
        let replies = [(); 2].map(|()| Resp::read(&mut client).unwrap());
        let expected = [Resp::Simple("OK".into()), Resp::bulk(command.name)];
        assert_eq!(replies, expected, "the canary after {pipeline:?}");
    }
}

/// A subscription, or its end, is confirmed for each channel.
fn read_reply(client: &mut Client, words: &[String]) {
    let confirmations = if words[0].ends_with("subscribe") { words.len().max(2) - 1 } else { 1 };
    for _ in 0..confirmations {
        let reply = Resp::read(client).unwrap_or_else(|error| panic!("{words:?}: {error}"));
        if matches!(reply, Resp::Error(_)) {
            return;
        }
    }
}
