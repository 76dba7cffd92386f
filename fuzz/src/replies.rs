//! A server's bytes read alike however they are cut, and a Redis client is sent whole frames.
//!
//! An input is a client's requests, a line `--`, and the server's replies.

use cacheway_protocol::resp::{self, FrameReader, Value};
use cacheway_protocol::{
    Desync, Dialect, Input, Outcome, Output, Place, Protocol, Reply, ReplyDecoder, ReplyLimits,
    ReplyWriter, Request, Snapshot, batch_len,
};

use crate::requests::Decoded;
use crate::{drain, piece_sizes};

const DIVIDER: &[u8] = b"--\r\n";
const LIMITS: ReplyLimits = ReplyLimits { size: 1 << 20, nesting: 6 };

pub fn check(protocol: Protocol, bytes: &[u8]) {
    let Some(at) = bytes.windows(DIVIDER.len()).position(|window| window == DIVIDER) else {
        return;
    };
    let asked = Decoded::whole(protocol, &bytes[..at]).routed;
    let bytes = &bytes[at + DIVIDER.len()..];
    check_replies(protocol, &asked, bytes);
    if protocol == Protocol::Redis {
        // The same commands as a transaction, and then again, to show that it leaves no state behind.
        let queued: Vec<Request> =
            asked.iter().map(|(request, _)| request.clone()).filter(|it| !it.is_part()).collect();
        let asked =
            [vec![(resp::transaction(&queued, Dialect::default()), Place::ONLY)], asked].concat();
        check_replies(protocol, &asked, bytes);
        let results = format!("+OK\r\n{}*{}\r\n", "+QUEUED\r\n".repeat(queued.len()), queued.len());
        check_replies(protocol, &asked, &[results.as_bytes(), bytes].concat());
    }
}

fn check_replies(protocol: Protocol, asked: &[(Request, Place)], bytes: &[u8]) {
    let whole = read(asked, bytes, usize::MAX);
    for size in piece_sizes(bytes) {
        assert_eq!(whole, read(asked, bytes, size), "in pieces of {size}");
    }

    let mut writer = ReplyWriter::default();
    let mut output = Output::default();
    let mut commands = 0;
    let mut replies = Vec::new();
    for ((request, place), outcome) in asked.iter().zip(whole.into_iter().flatten()) {
        if let Ok(reply) = &outcome {
            edit(request, reply);
            replies.push(reply.clone());
        }
        writer.write(request, *place, &outcome, &mut output).expect("a small reply is held back");
        commands += usize::from(place.is_last());
    }
    if protocol == Protocol::Redis {
        for pair in replies.windows(2) {
            Snapshot::from_replies(pair);
        }
        assert_eq!(count_frames(&drain(output)), commands, "one reply for each command");
    }
}

/// Batches the requests as a server connection does, and reads an outcome for each.
fn read(asked: &[(Request, Place)], bytes: &[u8], size: usize) -> Vec<Result<Outcome, Desync>> {
    let mut decoder = ReplyDecoder::default();
    let mut input = Input::default();
    let mut outcomes = Vec::new();
    for piece in bytes.chunks(size) {
        input.growing().extend_from_slice(piece);
        while let rest @ [(request, _), ..] = &asked[outcomes.len()..] {
            let own = rest.iter().position(|(_, place)| place.is_last()).unwrap_or(0);
            let batch =
                batch_len(rest.iter().enumerate().map(|(at, (request, _))| (request, at <= own)));
            let Some(outcome) = decoder.decode(&mut input, request, batch, &LIMITS).transpose()
            else {
                break;
            };
            let is_over = outcome.is_err() || decoder.is_poisoned();
            outcomes.push(outcome);
            if is_over {
                return outcomes;
            }
        }
    }
    outcomes
}

/// What routes do with a reply.
fn edit(request: &Request, reply: &Reply) {
    let renamed = request.restore_keys(reply.clone(), |key| [b"p:", key].concat());
    let _ = (request.may_have_changed(reply), request.may_have_missed(reply), reply.integer());
    if request.is_shareable() && request.may_share(reply) {
        request.adopt(reply.bytes().clone(), reply.status());
    }
    match request.protocol() {
        Protocol::Memcached => {
            if request.uses_cas() {
                reply.clone().with_cas_mask(1 << 40);
            }
            let _ = Snapshot::from_replies(std::slice::from_ref(reply));
        }
        Protocol::Redis => {
            assert_eq!(count_frames(renamed.bytes()), count_frames(reply.bytes()));
            if request.is_exec() {
                assert_eq!(count_frames(reply.clone().unblocked(true).bytes()), 1);
                let _ = reply.clone().without_last_element();
            }
            if reply.cursor().is_some() {
                assert_eq!(count_frames(reply.clone().with_cursor(u64::MAX).bytes()), 1);
            }
            if let Some(value) = Value::of(reply) {
                assert_eq!(count_frames(value.reply(true).bytes()), 1, "{value:?}");
            }
        }
    }
}

fn count_frames(bytes: &[u8]) -> usize {
    let mut reader = FrameReader::default();
    let mut input = Input::default();
    input.growing().extend_from_slice(bytes);
    let limits = ReplyLimits { nesting: LIMITS.nesting + 1, ..LIMITS };
    let count = std::iter::from_fn(|| reader.next(&mut input, &limits).expect("a frame")).count();
    assert!(input.is_empty(), "{} ends within a frame", bytes.escape_ascii());
    count
}
