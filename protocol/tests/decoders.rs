//! Properties of the decoders over generated input. What the bytes mean is tested end to end,
//! against real servers.

use cacheway_protocol::*;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const LIMITS: RequestLimits =
    RequestLimits { key: 250, value: 40, line: 400, arguments: 12, request: 2000 };

const MEMCACHED_WORDS: &[&str] = &[
    "get",
    "gets",
    "gat",
    "set",
    "cas",
    "incr",
    "delete",
    "touch",
    "mg",
    "ms",
    "md",
    "ma",
    "me",
    "mn",
    " ",
    " ",
    " ",
    " ",
    "\r\n",
    "\r\n",
    "\n",
    "k",
    " k ",
    "0 0 1\r\n",
    "0",
    "1",
    "-1",
    "99",
    " noreply",
    " q",
    " b",
    " k",
    " T5",
    " C1",
    "YQ==",
    "\0",
    "x\r\n",
];

const REDIS_WORDS: &[&str] = &[
    "*1\r\n",
    "*2\r\n",
    "*3\r\n",
    "*0\r\n",
    "$3\r\nGET\r\n",
    "$3\r\nSET\r\n",
    "$4\r\nMGET\r\n",
    "$1\r\nk\r\n",
    "$1\r\nk\r\n",
    "$0\r\n\r\n",
    "$1\r\nkxx",
    "\r\n",
    "\r\n",
    "SET ",
    "MSET ",
    "EVAL ",
    "SORT ",
    "XREAD ",
    "STREAMS ",
    "BLOCK ",
    "ZUNIONSTORE ",
    "MIGRATE ",
    "RESTORE ",
    "GETEX ",
    "EXPIRE ",
    "OBJECT ",
    "COPY ",
    "k ",
    "k ",
    "1 ",
    "2 ",
    "EX ",
    "DB ",
    "STORE ",
    "BY ",
    "\"\" ",
    "'",
];

const REPLY_WORDS: &[&str] = &[
    "VALUE k 0 1\r\nv\r\n",
    "VALUE j 0 1\r\nv\r\n",
    "VALUE k",
    "END\r\n",
    "VA 1 k b\r\nv\r\n",
    "HD c1\r\n",
    "ERROR\r\n",
    "\r\n",
    "*2\r\n",
    "%1\r\n",
    "|1\r\n",
    "*-1\r\n",
    "$1\r\nv\r\n",
    "$-1\r\n",
    "$0\r\n\r\n",
    ":1\r\n",
    "+OK\r\n",
    "-ERR\r\n",
    "_\r\n",
    "$9",
    "*99999999999999999\r\n",
];

fn stream(words: &'static [&str]) -> impl Strategy<Value = Vec<u8>> {
    prop::collection::vec(prop::sample::select(words), 0..60)
        .prop_map(|words| words.concat().into_bytes())
}

/// Feeds `bytes` in pieces of `size`, and returns the requests and everything else as text.
fn decode(protocol: Protocol, bytes: &[u8], size: usize) -> (Vec<Request>, Vec<String>) {
    let mut decoder = RequestDecoder::new(protocol);
    let mut input = Input::default();
    let mut requests = Vec::new();
    let mut others = Vec::new();
    for piece in bytes.chunks(size) {
        input.growing().extend_from_slice(piece);
        while let Some(incoming) = decoder.decode(&mut input, &LIMITS, Dialect::default()) {
            match incoming {
                Incoming::Keyed(request) => requests.push(request),
                Incoming::Split(parts) => requests.extend(parts.map(|(part, _)| part)),
                Incoming::Close { .. } => return (requests, others),
                other => others.push(format!("{other:?}")),
            }
        }
    }
    (requests, others)
}

fn wire(request: &Request) -> Vec<u8> {
    let mut output = Output::default();
    encode_batch([request].into_iter(), &mut output);
    let length = output.len();
    bytes::Buf::copy_to_bytes(&mut output, length).to_vec()
}

fn check_requests(protocol: Protocol, bytes: &[u8], size: usize) -> Result<(), TestCaseError> {
    let ((whole, answers), (pieces, piece_answers)) =
        (decode(protocol, bytes, usize::MAX), decode(protocol, bytes, size));
    prop_assert_eq!(
        whole.iter().map(wire).collect::<Vec<_>>(),
        pieces.iter().map(wire).collect::<Vec<_>>()
    );
    prop_assert_eq!(answers, piece_answers);
    for request in whole {
        let now = std::time::Duration::from_secs(1_800_000_000);
        let mut variants = vec![request.detached()];
        variants.extend(request.with_keys(|key| [b"p:", key].concat()));
        variants.extend(request.uses_cas().then(|| request.with_cas_mask(1 << 40)));
        if let Retimed::Changed(changed) = request.retimed(now, |_| Some(now / 1000)) {
            variants.push(changed);
        }
        let _ = (request.miss(), request.blocking(), request.subjects());
        // Whatever a route makes of a request, a server sees exactly one, and must answer it.
        for variant in variants {
            let (again, others) = decode(protocol, &wire(&variant), usize::MAX);
            prop_assert!(
                again.len() + others.len() <= 1
                    && again
                        .iter()
                        .all(|again| !again.is_silent() && again.keys() == variant.keys()),
                "{variant:?}"
            );
        }
    }
    Ok(())
}

fn read_replies(
    request: &Request,
    batch: usize,
    bytes: &[u8],
    size: usize,
) -> Vec<Result<Outcome, Desync>> {
    let mut decoder = ReplyDecoder::default();
    let mut input = Input::default();
    let mut outcomes = Vec::new();
    for piece in bytes.chunks(size) {
        input.growing().extend_from_slice(piece);
        while let Some(outcome) = decoder
            .decode(&mut input, request, batch, &ReplyLimits { size: 1 << 20, nesting: 4 })
            .transpose()
        {
            outcomes.push(outcome.clone());
            let Ok(outcome) = outcome else { return outcomes };
            let _ = outcome.map(|reply| request.restore_keys(reply, <[u8]>::to_vec));
        }
    }
    outcomes
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 3000, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn memcached_requests_read_alike_however_they_are_cut(bytes in stream(MEMCACHED_WORDS), size in 1..9usize) {
        check_requests(Protocol::Memcached, &bytes, size)?;
    }

    #[test]
    fn redis_requests_read_alike_however_they_are_cut(bytes in stream(REDIS_WORDS), size in 1..9usize) {
        check_requests(Protocol::Redis, &bytes, size)?;
    }

    #[test]
    fn replies_read_alike_however_they_are_cut(bytes in stream(REPLY_WORDS), size in 1..9usize, batch in 1..4usize) {
        for (protocol, text) in [(Protocol::Memcached, "get k\r\nmg k k\r\n"), (Protocol::Redis, "MGET k\r\nDEL k k\r\nLMPOP 1 k LEFT\r\n")] {
            for request in decode(protocol, text.as_bytes(), usize::MAX).0 {
                let batch = if request.is_part() { batch } else { 1 };
                prop_assert_eq!(read_replies(&request, batch, &bytes, usize::MAX), read_replies(&request, batch, &bytes, size));
            }
        }
    }
}

#[test]
fn a_merged_get_is_dealt_out_by_key_with_misses_and_repeats() {
    let (requests, _) = decode(
        Protocol::Memcached,
        b"get a\r\nget ab b\r\nget a c\r\nset a 0 0 0\r\n\r\nget a\r\n",
        usize::MAX,
    );
    assert_eq!(
        batch_len(requests.iter().map(|request| (request, false))),
        5,
        "a batch ends at a write"
    );
    let mut decoder = ReplyDecoder::default();
    let mut input = Input::default();
    input.replace("VALUE ab 0 1\r\n1\r\nVALUE a 0 1\r\n2\r\nEND\r\n".into());
    let mut next = |request| {
        decoder
            .decode(&mut input, request, 5, &ReplyLimits { size: 99, nesting: 1 })
            .unwrap()
            .unwrap()
            .unwrap()
    };
    let frames: Vec<_> =
        requests[..5].iter().map(|request| next(request).bytes().to_vec()).collect();
    assert_eq!(
        frames,
        ["", "VALUE ab 0 1\r\n1\r\n", "", "VALUE a 0 1\r\n2\r\n", ""].map(str::as_bytes)
    );
    assert!(input.is_empty());
}
