//! The paths for a whole `get` and a whole value read what the general decoders do, at every limit.

use super::{ReplyDecoder, RequestDecoder};
use crate::codec::{Incoming, Input, ReplyLimits, RequestLimits};
use crate::command::Protocol;
use crate::request::{Dialect, Reply, Request};
use crate::{memcached, resp};

const ROOMY: RequestLimits =
    RequestLimits { key: 250, value: 1000, line: 1000, arguments: 10, request: 1000 };

fn input_of(text: &str) -> Input {
    let mut input = Input::default();
    input.growing().extend_from_slice(text.as_bytes());
    input
}

/// Each limit in turn at every size that matters, with the others out of the way.
fn all_limits(protocol: Protocol) -> impl Iterator<Item = RequestLimits> {
    let with_size = |size: usize| {
        [
            RequestLimits { key: size.min(ROOMY.key), ..ROOMY },
            RequestLimits { value: size, ..ROOMY },
            RequestLimits { line: size, ..ROOMY },
            RequestLimits { arguments: size, ..ROOMY },
            RequestLimits { request: size, ..ROOMY },
        ]
    };
    (1..60).chain(245..280).flat_map(with_size).map(move |limits| limits.for_protocol(protocol))
}

/// What servers and routes see of it.
fn described(incoming: Option<Incoming>) -> Vec<String> {
    let describe = |request: Request| {
        let name = request.command.name;
        let key = request.key();
        let payload = request.payload();
        let Request { effect, shape, quiet, dialect, .. } = request;
        format!("{name} {key:?} {payload:?} {effect:?} {shape:?} {quiet:?} {dialect:?}")
    };
    match incoming {
        Some(Incoming::Keyed(request)) => vec![describe(request)],
        Some(Incoming::Split(parts)) => parts.map(|(part, _)| describe(part)).collect(),
        other => vec![format!("{other:?}")],
    }
}

fn keys() -> impl Iterator<Item = String> {
    let odd = [" k", "k ", "k j", "k\r", "\r", "k\0j", "k\tj", "k\r\nj"].map(String::from);
    [0, 1, 9, 10, 32, 33, 249, 250, 251].map(|length| "k".repeat(length)).into_iter().chain(odd)
}

#[test]
fn a_memcached_get_reads_alike() {
    for (key, end) in keys().flat_map(|key| ["\r\n", "\n", "\r", ""].map(|end| (key.clone(), end)))
    {
        for limits in all_limits(Protocol::Memcached) {
            let text = format!("get {key}{end}mn");
            let mut input = input_of(&text);
            let mut general_input = input_of(&text);
            let fast = RequestDecoder::new(Protocol::Memcached).decode(
                &mut input,
                &limits,
                Dialect::default(),
            );
            let general = memcached::decode::Decoder::default().decode(&mut general_input, &limits);
            assert_eq!(described(fast), described(general), "{text:?} {limits:?}");
            assert_eq!(*input, *general_input);
        }
    }
}

#[test]
fn a_redis_get_or_set_reads_alike() {
    let dialect = Dialect { database: 3, resp3: true };
    let commands = |key: String| {
        let bulk = format!("${}\r\n{key}", key.len());
        [
            format!("*2\r\n$3\r\nGET\r\n{bulk}\r\n"),
            format!("*2\r\n$3\r\nget\r\n{bulk}xx"),
            format!("*2\r\n$3\r\nget\r\n$0{}\r\n", &bulk[1..]),
            format!("*3\r\n$3\r\nSET\r\n{bulk}\r\n$1\r\nv\r\n"),
            format!("*3\r\n$3\r\nSET\r\n$1\r\nk\r\n{bulk}\r\n"),
        ]
    };
    for text in keys().flat_map(commands) {
        for limits in all_limits(Protocol::Redis) {
            // A frame that has been begun is finished by the general decoder.
            let [fast, general] = [0, 4].map(|begun| {
                let mut decoder = RequestDecoder::new(Protocol::Redis);
                let mut input = input_of(&text[..begun]);
                let early = decoder.decode(&mut input, &limits, dialect);
                input.growing().extend_from_slice(&text.as_bytes()[begun..]);
                described(early.or_else(|| decoder.decode(&mut input, &limits, dialect)))
            });
            assert_eq!(fast, general, "{text:?} {limits:?}");
        }
    }
}

/// Calls `check` with every start of each reply, and every limit on its size. Some must be taken.
fn check_replies(replies: &[String], check: impl Fn(&str, ReplyLimits) -> bool) {
    let starts = replies.iter().flat_map(|reply| (0..=reply.len()).map(|end| &reply[..end]));
    let cases = starts.flat_map(|text| (0..30).map(move |size| (text, size)));
    assert!(
        cases.filter(|&(text, size)| check(text, ReplyLimits { size, nesting: 2 })).count() > 0
    );
}

#[test]
fn a_memcached_value_reads_alike() {
    let get = RequestDecoder::new(Protocol::Memcached)
        .decode_get(&mut input_of("get k\r\n"), &ROOMY, Dialect::default())
        .unwrap();
    let lines = [
        "k 0 5",
        "k 0 05",
        "k 0 4",
        "k 0 0",
        "k 0 5 77",
        "k 4294967295 5",
        "k 4294967296 5",
        "k 0 4294967301",
        "k  0 5",
        "k 5",
        "k1 0 5",
        "j 0 5",
    ];
    let ends =
        ["\r\nhello\r\nEND\r\n", "\r\n\r\nEND\r\n", "\nhello\r\nEND\r\n", "\r\nhello\r\nVALUE "];
    let replies = lines.map(|line| ends.map(|end| format!("VALUE {line}{end}"))).concat();
    for remaining in [1, 2] {
        check_replies(&replies, |text, limits| {
            let mut decoder = memcached::replies::Decoder::default();
            let mut input = input_of(text);
            let mut general_input = input_of(text);
            let fast = decoder.decode_value(&mut input, &get, remaining, &limits);
            if let Some(frame) = &fast {
                let general = decoder.decode(&mut general_input, &get, remaining, &limits);
                assert_eq!(general, Ok(Some(Ok(Reply::done(frame.clone())))), "{text:?}");
            }
            assert_eq!(*input, *general_input, "{text:?}");
            fast.is_some()
        });
    }
}

#[test]
fn a_redis_value_reads_alike() {
    let get = resp::command(&["GET", "k"], Dialect::default());
    let headers = ["$5", "$05", "$4", "$0", "$-1", "$12", "$5x", "$", "=5", "+5"];
    let ends = ["\r\nhello\r\n+OK\r\n", "\r\n\r\n", "\nhello\r\n", "\r\nhello\r\nworld\r\n"];
    let replies = headers.map(|header| ends.map(|end| format!("{header}{end}"))).concat();
    check_replies(&replies, |text, limits| {
        let mut input = input_of(text);
        let Some(fast) = ReplyDecoder::default().decode_value(&mut input, &get, 1, &limits) else {
            assert_eq!(&*input, text.as_bytes());
            return false;
        };
        // Inside an array, it is read by the general decoder.
        let mut general_input = input_of(&format!("*1\r\n{text}"));
        let limits = ReplyLimits { size: limits.size + 4, ..limits };
        let range = resp::command(&["LRANGE", "k", "0", "0"], Dialect::default());
        let general = ReplyDecoder::default().decode(&mut general_input, &range, 1, &limits);
        let array = Reply::done([b"*1\r\n", &fast.bytes()[..]].concat());
        assert_eq!((general, &*general_input), (Ok(Some(Ok(array))), &*input), "{text:?}");
        true
    });
}
