//! Every command of both tables, in its least and oddest forms, through every method of `Request`.
//! What is expected is written here by name, so that it doesn't come from the tables under test.

use std::collections::HashSet;
use std::time::Duration;

use bytes::{Buf, Bytes};
use cacheway_protocol::Effect::{Inspect, Read, Remove, Replace, Retime, Update};
use cacheway_protocol::Protocol::{Memcached, Redis};
use cacheway_protocol::resp::Blocking;
use cacheway_protocol::*;

const NOW: Duration = Duration::from_secs(1_800_000_000);
const LIMITS: RequestLimits =
    RequestLimits { key: 250, value: 100, line: 2000, arguments: 50, request: 4000 };

/// Counts at their edges, and every option that moves a key or changes an effect.
const ODD_REDIS_WORDS: &str = ",0,2,-1,9223372036854775807,18446744073709551616,{k}*,STORE,BY,\
    LIMIT,STREAMS,GROUP,BLOCK,KEYS,AUTH2,DB,EX,NX,KEEPTTL,PERSIST,REPLACE,ABSTTL";
const ODD_MEMCACHED_WORDS: &str =
    "0,-1,101,2147483647,18446744073709551616,noreply,b,q,k,v,c,T,T1,N1,C1,C0,M,ME,O,Ox,YQ==,\t";

/// The bytes of a command. A Memcached line is followed by a value of one byte, in case it takes one.
fn frame(protocol: Protocol, words: &[&str]) -> Vec<u8> {
    if protocol == Memcached {
        return format!("{}\r\nv\r\n", words.join(" ")).into();
    }
    let bulks: String = words.iter().map(|word| format!("${}\r\n{word}\r\n", word.len())).collect();
    format!("*{}\r\n{bulks}", words.len()).into()
}

fn wire(request: &Request) -> Bytes {
    let mut output = Output::default();
    encode_batch([request].into_iter(), &mut output);
    output.copy_to_bytes(output.len())
}

/// The requests that the first command in `bytes` becomes.
fn decode(protocol: Protocol, bytes: &[u8]) -> Vec<Request> {
    let mut input = Input::default();
    input.growing().extend_from_slice(bytes);
    match RequestDecoder::new(protocol).decode(&mut input, &LIMITS, Dialect::default()) {
        Some(Incoming::Keyed(request) | Incoming::Session(request)) => vec![request],
        Some(Incoming::Oversized { invalidation, .. }) => vec![invalidation],
        Some(Incoming::Split(parts)) => {
            if protocol == Redis {
                let whole = parts.whole();
                assert_eq!(wire(&whole), bytes);
                assert_eq!(parts.command().args(), whole.args());
            }
            parts.map(|(part, _)| part).collect()
        }
        _ => Vec::new(),
    }
}

/// The first request of a line, in which `''` is an empty word.
fn request(protocol: Protocol, line: &str) -> Request {
    let words: Vec<&str> = line.split(' ').map(|word| word.trim_matches('\'')).collect();
    let mut requests = decode(protocol, &frame(protocol, &words));
    assert!(!requests.is_empty(), "{line} is refused");
    requests.remove(0)
}

/// The command at every length up to a little over its least, each with one odd word in each place.
fn forms(command: &'static Command) -> Vec<Vec<&'static str>> {
    let name: Vec<&str> = command.name.split('|').collect();
    let least = usize::from(command.arity.unsigned_abs());
    let (odd_words, most) = match command.protocol {
        Memcached => (ODD_MEMCACHED_WORDS, 7),
        Redis if command.arity < 0 => (ODD_REDIS_WORDS, least + 2),
        Redis => (ODD_REDIS_WORDS, least + 1),
    };
    let mut forms = Vec::new();
    for length in name.len()..=most {
        let mut plain = name.clone();
        plain.resize(length, "1");
        for at in name.len()..length {
            for odd in odd_words.split(',') {
                forms.push([&plain[..at], &[odd], &plain[at + 1..]].concat());
            }
        }
        forms.push(plain);
    }
    forms
}

fn is_named(request: &Request, names: &str) -> bool {
    names.split_whitespace().any(|name| name == request.command().name)
}

fn check_facts_of_command(request: &Request) {
    let is = |names| is_named(request, names);
    let runs_code = is("eval evalsha fcall eval_ro evalsha_ro fcall_ro");
    let flushes = is("flushall flushdb flush_all");
    assert_eq!(request.runs_code(), runs_code);
    assert_eq!(request.flushes(), flushes);
    assert_eq!(request.runs_cached_script(), is("evalsha evalsha_ro"));
    assert_eq!(request.has_cursor(), is("scan sscan hscan zscan"));
    assert_eq!(request.is_exec(), is("exec"));
    assert_eq!(request.only_reads(), is("watch"));
    assert_eq!(request.fetches_value(), is("get gets mget mg"));
    assert_eq!(
        request.reaches_other_keys(),
        runs_code || flushes || is("scan keys dbsize randomkey pubsub migrate")
    );
    assert_eq!(request.verb().is_some(), request.command().scope == Scope::Session);
    assert!(request.verb().is_none() || request.operation().is_none());
    assert!(request.subcommand().is_none() || is("script function client"));
    assert!(!request.is_add() || is("add setnx set"));
    assert!(!request.is_retiming_read() || is("gat gats mg getex"));
    assert!(!request.writes_other_databases() || is("move copy"));
    assert!(!request.uses_cas() || is("gets gats cas mg ms md ma"));
    assert!(request.blocking().is_none() || request.command().blocks);
    assert_eq!(request.stored_value().is_some(), request.protocol() == Memcached && is("set"));
    assert!(request.class() != Class::Read || !request.effect().writes());
    assert_eq!(request.is_invalidation(), request.origin() != Origin::Client);
    assert!(!request.is_relayed());
    assert!(!request.is_silent() || request.protocol() == Memcached);
}

fn check_keys(request: &Request) {
    let keys = request.keys();
    assert_eq!(request.is_keyless(), keys.is_empty());
    assert_eq!(request.is_multi_key(), keys.len() > 1);
    assert_eq!(request.key(), keys.first().copied().unwrap_or_default());
    let subjects = request.subjects();
    let names: HashSet<&[u8]> = subjects.iter().map(Key::name).collect();
    assert_eq!(names, keys.iter().copied().collect());
    if request.is_shareable() {
        assert!(keys.len() == 1 && !request.effect().writes() && !request.has_cursor());
    }
    assert_eq!(request.identity(), request.detached().identity());
}

/// A server must read `made` as one command with the same keys and effect.
fn check_sent(made: &Request) {
    let sent = wire(made);
    let again = decode(made.protocol(), &sent);
    assert_eq!(again.len(), 1, "{sent:?}");
    assert_eq!(again[0].keys(), made.keys(), "{sent:?}");
    assert_eq!(again[0].effect(), made.effect(), "{sent:?}");
}

fn rename(key: &[u8]) -> Vec<u8> {
    [b"p:", key].concat()
}

/// What routes make of a request.
fn edits(request: &Request) -> Vec<Request> {
    let mut edits = vec![
        request.detached(),
        request.clone().in_database(1),
        request.with_cas_mask(1 << 40),
        request.with_cursor(7),
    ];
    if let Retimed::Changed(changed) = request.retimed(NOW, |_| Some(Duration::from_secs(9))) {
        assert!(request.effect().writes());
        edits.push(changed);
    }
    for edit in &edits {
        assert_eq!(edit.keys(), request.keys());
    }
    assert_eq!(request.with_cursor(7).cursor().is_some(), request.has_cursor());
    edits
}

/// The methods that take an outcome, with outcomes that fit the request and with some that don't.
fn check_outcomes(request: &Request) {
    let protocol = request.protocol();
    let replies = ["", "HD k O\r\n", "VALUE\r\n", "*0\r\n", "*2\r\n*0\r\n$1\r\n1\r\n"];
    let refusal = Reply::refused(protocol, "ERR no");
    for reply in replies.map(Reply::done).into_iter().chain(request.miss()).chain([refusal]) {
        let reply = reply.assumed();
        assert!(request.restore_keys(reply.clone(), rename).is_assumed());
        assert!(request.may_have_missed(&reply) || reply.status() != Status::Miss);
        assert!(!request.may_share(&reply) || reply.status() != Status::Refused);
        assert_eq!(request.adopt(reply.bytes().clone(), reply.status()).status(), reply.status());
        if request.may_have_lost_value(&Ok(reply.clone())) {
            assert!(
                request.may_have_changed(&reply) && is_named(request, "eval evalsha fcall migrate")
            );
        }
    }
    let writes = request.effect().writes() && !request.only_reads();
    let unsent = Failure::new(protocol, Cause::Stale, "stale");
    assert!(!request.may_have_lost_value(&Err(unsent.clone())));
    assert_eq!(request.may_have_lost_value(&Err(unsent.clone().applied_if(true))), writes);
    assert!(request.miss_instead_of(&unsent).is_none() || !writes || request.is_retiming_read());
}

/// The methods that mean something for a few commands only must be harmless for the others.
fn call_the_rest(request: &Request) {
    let _ = (request.operands().words, request.args(), request.size(), request.dialect());
    let _ = (request.reply_names_keys(), request.unknown_subcommand());
    assert_eq!(request.without_blocking().keys(), request.keys());
    assert_eq!(request.clone().placed_by_first_argument().is_part(), request.is_part());
}

fn check(request: &Request) {
    check_facts_of_command(request);
    check_keys(request);
    check_outcomes(request);
    call_the_rest(request);
    let mut made = edits(request);
    let renamed = request.with_keys(rename).expect("a short key can be renamed");
    if request.command().scope == Scope::Keyed {
        let expected: Vec<Vec<u8>> = request.keys().into_iter().map(rename).collect();
        assert_eq!(renamed.keys()[..], expected);
        made.push(renamed);
        for edit in &made {
            check_sent(edit);
        }
    }
    if request.is_part() {
        call_the_rest(&request.detached());
    }
}

/// Names the form that a failed assertion or a panic was about.
struct Trying<'a>(&'a [&'a str]);

impl Drop for Trying<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the command was {:?}", self.0);
        }
    }
}

fn check_table(protocol: Protocol) {
    for command in Command::all(protocol) {
        let mut accepted = 0;
        for words in forms(command) {
            let _trying = Trying(&words);
            let requests = decode(protocol, &frame(protocol, &words));
            for request in &requests {
                check(request);
            }
            accepted += requests.len();
            // `resp::command` takes what the decoder refuses, and leaves whole what it splits.
            if protocol == Redis && requests.first().is_none_or(Request::is_part) {
                let whole = resp::command(&words, Dialect::default());
                check_keys(&whole);
                call_the_rest(&whole);
                edits(&whole);
            }
        }
        let is_served = matches!(command.scope, Scope::Keyed | Scope::Session);
        assert_eq!(accepted > 0, is_served, "{}", command.name);
    }
}

#[test]
fn every_memcached_command_in_odd_forms() {
    check_table(Memcached);
}

#[test]
fn every_redis_command_in_odd_forms() {
    check_table(Redis);
}

#[test]
fn every_keyed_command_has_an_example_on_its_key() {
    for command in [Memcached, Redis].into_iter().flat_map(Command::all) {
        let example = Request::example(command.protocol, command.name, b"k");
        let key = example.as_ref().map(Request::key);
        let expected = (command.scope == Scope::Keyed).then_some(&b"k"[..]);
        assert_eq!(key, expected, "{}", command.name);
    }
}

#[test]
fn keys_and_effects_of_odd_forms() {
    let cases = [
        // A count of keys that is 0, negative, too large or no number.
        ("EVAL_RO s 0", "", Inspect),
        ("EVAL s -1 k", "", Update),
        ("EVAL s 2 k", "", Update),
        ("EVAL s 1 k j", "k", Update),
        ("FCALL f 9223372036854775807 k", "", Update),
        ("SINTERCARD 0 x", "", Inspect),
        ("LMPOP x k LEFT", "", Update),
        ("ZUNIONSTORE d 0 k", "d", Update),
        // An option without its operand.
        ("SORT k STORE", "k", Update),
        ("XREAD COUNT 1 STREAMS", "", Inspect),
        ("XREAD COUNT 1 BLOCK", "", Inspect),
        ("MIGRATE h 1 '' 0 1 KEYS", "", Update),
        ("SET k v EX", "k", Update),
        // An operand that is spelled like an option.
        ("SORT store", "store", Inspect),
        ("SORT k BY store", "k", Inspect),
        ("SORT k LIMIT store d", "k", Inspect),
        ("SORT k GET # STORE store", "k store", Update),
        ("GEORADIUSBYMEMBER k store 1 m", "k", Inspect),
        ("GEORADIUS k 0 0 1 m STORE a STOREDIST b", "k b", Update),
        ("XREADGROUP GROUP streams streams STREAMS k >", "k", Update),
        ("XREAD STREAMS streams block 0 0", "streams block", Inspect),
        ("MIGRATE h 1 '' 0 1 AUTH keys KEYS a b", "a b", Update),
        ("RESTORE k 0 replace", "k", Update),
        ("RESTORE k 0 v FREQ replace", "k", Update),
        ("SET nx nx", "nx", Replace),
        // Options that change the effect.
        ("RESTORE k 0 v REPLACE", "k", Replace),
        ("SET k v PX 1", "k", Replace),
        ("SET k v KEEPTTL", "k", Update),
        ("GETEX k", "k", Read),
        ("GETEX k PERSIST", "k", Retime),
        ("EXPIRE k 1", "k", Retime),
        ("EXPIRE k 1 NX", "k", Update),
        ("DEL k", "k", Remove),
    ];
    for (line, keys, effect) in cases {
        let request = request(Redis, line);
        let expected: Vec<&[u8]> = keys.split_whitespace().map(str::as_bytes).collect();
        assert_eq!((request.keys().to_vec(), request.effect()), (expected, effect), "{line}");
        check(&request);
    }
}

#[test]
fn an_operand_is_no_option() {
    let redis = |line| request(Redis, line);
    assert!(redis("SET k v NX").is_add());
    assert!(!redis("SET k v IFEQ nx").is_add());
    assert!(!redis("SET k v NX GET").is_add());
    assert_eq!(redis("XREAD BLOCK 0 STREAMS k 0").blocking(), Some(Blocking::Forever));
    assert_eq!(redis("XREAD STREAMS block 0").blocking(), None);
    assert_eq!(redis("XREADGROUP GROUP block 0 STREAMS k >").blocking(), None);
    assert!(redis("COPY a b DB 1").writes_other_databases());
    assert!(!redis("COPY db 1").writes_other_databases());
    assert_eq!(request(Memcached, "delete noreply").key(), b"noreply");
    assert!(!request(Memcached, "delete noreply").is_silent());
}

#[test]
fn the_empty_key_is_a_key() {
    for line in ["GET ''", "MGET ''", "EVAL_RO s 1 ''"] {
        let request = request(Redis, line);
        assert!(!request.is_keyless() && !request.detached().is_keyless(), "{line}");
    }
}

#[test]
fn a_refusal_costs_the_old_value_only_where_a_server_drops_it() {
    let too_large = "SERVER_ERROR object too large for cache";
    let cases = [
        (Memcached, "set k 0 0 1", too_large, true),
        (Memcached, "ms k 1 MA", too_large, true),
        (Memcached, "add k 0 0 1", too_large, false),
        (Memcached, "set k 0 0 1", "CLIENT_ERROR bad data chunk", false),
        (Redis, "SET k v", resp::TOO_LARGE_FOR_POOL, true),
        (Redis, "INCR k", resp::NOT_AN_INTEGER, false),
        (Redis, "EVAL s 1 k", "ERR midway", true),
        (Redis, "EVAL_RO s 1 k", "ERR midway", false),
    ];
    for (protocol, line, error, is_lost) in cases {
        let outcome = Ok(Reply::refused(protocol, error));
        assert_eq!(request(protocol, line).may_have_lost_value(&outcome), is_lost, "{line}");
    }
}

#[test]
fn a_cursor_is_read_and_replaced_in_requests_and_replies() {
    let scan = request(Redis, "SSCAN 5 6 COUNT 7");
    assert_eq!(scan.cursor(), Some(6));
    assert_eq!(scan.with_cursor(10).args().join(&b' '), b"SSCAN 5 10 COUNT 7");
    assert_eq!(request(Redis, "SCAN -1").cursor(), Some(u64::MAX));
    assert_eq!(request(Redis, "SCAN x").cursor(), None);

    let page = Reply::done("*2\r\n$1\r\n6\r\n*1\r\n$1\r\n7\r\n");
    assert_eq!(page.cursor(), Some(6));
    assert_eq!(page.with_cursor(10), Reply::done("*2\r\n$2\r\n10\r\n*1\r\n$1\r\n7\r\n"));
    assert_eq!(resp::error("ERR no").with_cursor(10), resp::error("ERR no"));
}
