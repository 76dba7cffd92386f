//! The model of Redis beside the real one, on two connections, so that each disturbs the other's
//! `WATCH`.

use cacheway_simulation::servers::Memory;
use cacheway_tests::Protocol::Redis;
use cacheway_tests::{Resp, resp};
use fastrand::Rng;

use crate::forms::draw;
use crate::pair::{Pair, Replies, SLACK_SECONDS};

/// Every time is far off or past. Set members are digits, which Redis keeps in order. `PAYLOAD` is
/// what each server last gave for a `DUMP`.
const FORMS: &[&str] = &[
    "SET K 1|-5|text|007 _|_|NX|XX _|_|GET _|_|KEEPTTL|EX,5000|PX,7000000|EX,0|PX,x",
    "SET|GETEX K _|7 _|PERSIST|EXAT,4000000000|PX|NX,XX|EX,5000,EX,7000|EX,5,PX,5",
    // No `SET` with a time that has passed: `DBSIZE` counts its key until Redis comes across it.
    "GETEX K PXAT 1",
    "SETEX|PSETEX K 5000000|0 3",
    "GET|GET|GETDEL|GETEX|STRLEN|INCR|DECR|TYPE|PERSIST K",
    "SETNX|GETSET|APPEND|INCRBY|DECRBY K 3|-20|x|9223372036854775807",
    "MGET|DEL|dEl|UNLINK|EXISTS|TOUCH|RENAME|RENAMENX K K",
    "MSET K 1 K abc|abc|_",
    "EXPIRE|PEXPIRE K 9000000|-1|x _|NX|XX|LT",
    "EXPIREAT|PEXPIREAT K 4000000000000|4000000000700|1 _|NX|XX|GT|LT",
    "RESTORE K 0|5000000|-1 PAYLOAD|PAYLOAD|PAYLOAD|junk _|REPLACE",
    "RESTORE K 4000000000000|1 PAYLOAD ABSTTL _|REPLACE",
    "HSET|HINCRBY K f|g 1|x _|_|_|h,2",
    "HGET|HDEL K f|g",
    "SADD|SREM|SISMEMBER|LPUSH|RPUSH K 1|2|3 _|4",
    "HGETALL|HLEN|SMEMBERS|SCARD|LPOP|RPOP|LLEN K",
    // No page of members, since each server has its own order.
    "SSCAN K x",
    "SSCAN K 0 COUNT,0|COUNT,x|COUNT|x,1",
    "LRANGE K 0|1|-2|-9 -1|0|1|9|-9",
    "WATCH|UNWATCH|MULTI|EXEC|EXEC|DISCARD",
    "WATCH K",
    "MULTI|EXEC|EXEC",
    "SELECT 0|0|0|1|16|x",
    "PING|ECHO|DBSIZE|NONSENSE|READONLY|GET _|_|x",
    "FLUSHALL|FLUSHDB|DBSIZE|DBSIZE|DBSIZE|DBSIZE _|ASYNC|x",
    "SCAN 0 MATCH a*|\\b|c?|*c COUNT 1000",
];

/// Their replies can't be the same, so they are kept out of transactions and judged one by one.
const UNLIKE_FORMS: &[&str] = &["TTL|PTTL|EXPIRETIME|PEXPIRETIME K", "DUMP K", "DUMP K"];

fn command(random: &mut Rng, is_in_transaction: bool) -> Vec<String> {
    let forms = if is_in_transaction || random.u8(..6) > 0 { FORMS } else { UNLIKE_FORMS };
    draw(forms[random.usize(..forms.len())], random)
}

fn integer(reply: &[u8]) -> Option<i64> {
    str::from_utf8(reply).ok()?.strip_prefix(':')?.trim_end().parse().ok()
}

fn bulk(reply: &[u8]) -> Option<&[u8]> {
    let start = reply.strip_prefix(b"$")?.iter().position(|&byte| byte == b'\n')? + 2;
    reply[start..].strip_suffix(b"\r\n")
}

fn agree(name: &str, replies: &Replies) -> bool {
    let slack = match name {
        _ if replies.real == replies.model => return true,
        "DUMP" => return bulk(&replies.real).is_some() && bulk(&replies.model).is_some(),
        "TTL" | "EXPIRETIME" => SLACK_SECONDS,
        "PTTL" | "PEXPIRETIME" => SLACK_SECONDS * 1000,
        _ => return false,
    };
    match (integer(&replies.real), integer(&replies.model)) {
        (Some(real @ 0..), Some(model @ 0..)) => (real - model).abs() <= slack,
        _ => false,
    }
}

fn encode(words: &[String], payload: &[u8]) -> Vec<u8> {
    let args: Vec<&[u8]> = words
        .iter()
        .map(|word| if word == "PAYLOAD" { payload } else { word.as_bytes() })
        .collect();
    resp(&args)
}

fn set_memory(pair: &mut Pair, memory: Memory) {
    let limit = if memory == Memory::Exhausted { "1" } else { "0" };
    let reply = pair.real.client().call(&["CONFIG", "SET", "maxmemory", limit]);
    assert_eq!(reply, Resp::Simple("OK".into()));
    pair.model.set_memory(memory);
}

/// Returns the first difference, after the commands that led to it. The second connection speaks
/// RESP3, and memory runs out for a tenth of the time.
fn compare(pair: &mut Pair, seed: u64) -> Result<(), String> {
    let mut random = Rng::with_seed(seed);
    let mut history = Vec::new();
    let mut payloads = Replies { real: Vec::new(), model: Vec::new() };
    let mut is_in_transaction = [false; 2];
    let hello = pair.ask(1, b"HELLO 3\r\n", b"HELLO 3\r\n");
    assert!(hello.real.starts_with(b"%7\r\n") && hello.model.starts_with(b"%7\r\n"));
    for turn in 0..10_000 {
        match turn % 200 {
            0 => set_memory(pair, Memory::Available),
            180 => set_memory(pair, Memory::Exhausted),
            _ => {}
        }
        let connection = random.usize(..2);
        let words = command(&mut random, is_in_transaction[connection]);
        let for_real = encode(&words, &payloads.real);
        let replies = pair.ask(connection, &for_real, &encode(&words, &payloads.model));
        let shown = format!("{turn} on {connection}: {}", words.join(" "));
        if !agree(&words[0], &replies) {
            let recent = history[history.len().saturating_sub(30)..].join("\n");
            return Err(format!("seed {seed}:\n{recent}\n{}", replies.difference(&shown)));
        }
        history.push(shown);
        match (words[0].as_str(), bulk(&replies.real), bulk(&replies.model)) {
            ("MULTI", ..) => is_in_transaction[connection] |= replies.real == b"+OK\r\n",
            ("EXEC" | "DISCARD", ..) => is_in_transaction[connection] = false,
            ("DUMP", Some(real), Some(model)) => {
                payloads = Replies { real: real.to_vec(), model: model.to_vec() };
            }
            _ => {}
        }
    }
    Ok(())
}

#[test]
fn random_commands_are_answered_as_by_redis() {
    for seed in 0..4 {
        if let Err(difference) = compare(&mut Pair::start(Redis, &[]), seed) {
            panic!("{difference}");
        }
    }
}

#[test]
fn the_comparison_notices_a_server_with_fewer_databases() {
    assert!(compare(&mut Pair::start(Redis, &["--databases", "1"]), 0).is_err());
}
