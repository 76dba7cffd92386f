//! Long conversations of commands drawn at random, for the cases that no table thought of.

use cacheway_tests::Protocol;
use fastrand::Rng;

use crate::comparison::{Conversation, Delivery, compare_memory_pool};

/// In a form, a word with `|` is one of its choices, of which `_` is nothing. `K` is a key. No reply
/// depends on the clock: times are far off or past, and only absolute ones are asked for.
const MEMCACHED: &[&str] = &[
    "set|add|replace|append|prepend K 0|7 0|0|5000|-1 2 _|noreply\r\n10|99|ab",
    "cas K 0 0 2 0|1|999999\r\n42",
    "get|gets K K",
    "gat|gats 0|5000|-1 K",
    "incr|decr K 1|95|18446744073709551615",
    "touch K 0|5000|-1",
    "delete K",
    "mg K _|v _|c _|f _|s _|h _|u _|k _|Oo _|_|N5000 _|_|R9000|R100 _|_|T0|T5000",
    "ms K 2 _|c _|k _|F9 _|T5000 _|I _|_|C1|C999999 _|MS|ME|MR|MA|MP\r\n10|ab",
    "md K _|I _|T5000 _|_|C999999 _|k _|q",
    // No `T`, which memcached forgets when the counter grows longer.
    "ma K _|v _|c _|N0 _|_|q _|J5 _|D50 _|MD _|_|C999999 _|k",
];

const REDIS: &[&str] = &[
    "SET K 1|-5|text|1.5 _|_|NX|XX _|GET _|_|KEEPTTL",
    "SET|GETEX K _|7 EXAT|PXAT 4000000000000|1|0",
    "GET|GETDEL|GETEX|STRLEN|INCR|DECR|TYPE|PERSIST|EXPIRETIME|PEXPIRETIME K",
    "SETNX|GETSET|APPEND|INCRBY|DECRBY|INCRBYFLOAT K 3|-20|x",
    "GETRANGE|SETRANGE K 0|2|-1|-3|9 0|1|-1|-4|7",
    "MGET|DEL|UNLINK|EXISTS|TOUCH|RENAME|RENAMENX|COPY|LCS K K",
    "MSET|MSETNX K 1 K abc",
    "LCS K K IDX _|WITHMATCHLEN",
    "COPY K K DB 0|1 _|REPLACE",
    "MOVE K 0|1",
    "SELECT 0|1",
    "EXPIREAT|PEXPIREAT K 4000000000000|4000000000700|-1 _|NX|XX|GT|LT _|_|XX",
];

fn request(form: &str, random: &mut Rng) -> Vec<u8> {
    let mut choose = |word: &str| {
        let choices = if word == "K" { "a|b|c" } else { word };
        random.choice(choices.split('|').collect::<Vec<_>>()).unwrap().to_owned()
    };
    let line = |line: &str| {
        let words: Vec<_> = line.split(' ').map(&mut choose).filter(|word| word != "_").collect();
        words.join(" ") + "\r\n"
    };
    form.split("\r\n").map(line).collect::<String>().into_bytes()
}

fn random_commands_are_answered_as_by_a_real_server(protocol: Protocol) {
    let forms = protocol.pick(MEMCACHED, REDIS);
    let mut random = Rng::with_seed(1);
    let mut conversation = || {
        let draw = |_| request(random.choice(forms).unwrap(), &mut random);
        Conversation { name: "random", requests: (0..100).map(draw).collect() }
    };
    let table: Vec<_> = (0..60).map(|_| conversation()).collect();
    compare_memory_pool(protocol, &[Delivery::InTurn], &table);
}

for_both_protocols!(random_commands_are_answered_as_by_a_real_server);
