//! A client's bytes read alike however they are cut, and each request reaches a server as one.

use std::time::Duration;

use bytes::Bytes;
use cacheway_protocol::{
    Dialect, Incoming, Input, Operation, Output, Place, Protocol, Request, RequestDecoder,
    RequestLimits, Retimed, encode_batch,
};

use crate::{drain, piece_sizes};

/// Limits so small that short inputs reach them.
const TIGHT: RequestLimits =
    RequestLimits { key: 250, value: 40, line: 400, arguments: 12, request: 600 };
/// Limits for what routes have made longer.
const LOOSE: RequestLimits =
    RequestLimits { key: 4096, value: 4096, line: 8192, arguments: 99, request: 8192 };
pub(crate) const NOW: Duration = Duration::from_secs(1_800_000_000);

#[derive(Default)]
pub(crate) struct Decoded {
    pub routed: Vec<(Request, Place)>,
    /// Everything else, as text.
    others: Vec<String>,
    is_unfinished: bool,
}

impl Decoded {
    pub fn whole(protocol: Protocol, bytes: &[u8]) -> Decoded {
        Decoded::in_pieces(protocol, bytes, usize::MAX, &LOOSE)
    }

    fn in_pieces(protocol: Protocol, bytes: &[u8], size: usize, limits: &RequestLimits) -> Decoded {
        let mut decoder = RequestDecoder::new(protocol);
        let mut input = Input::default();
        let mut decoded = Decoded::default();
        for piece in bytes.chunks(size) {
            input.growing().extend_from_slice(piece);
            while let Some(incoming) = decoder.decode(&mut input, limits, Dialect::default()) {
                match incoming {
                    Incoming::Keyed(request) => decoded.routed.push((request, Place::ONLY)),
                    Incoming::Split(parts) => decoded.routed.extend(parts),
                    Incoming::Session(request) => {
                        decoded.others.push(format!("{:?}", wire(&request)))
                    }
                    Incoming::Close { .. } => {
                        decoded.others.push("close".into());
                        return decoded;
                    }
                    other => decoded.others.push(format!("{other:?}")),
                }
            }
        }
        Decoded { is_unfinished: !input.is_empty(), ..decoded }
    }

    fn summary(&self) -> (Vec<(Bytes, Place)>, &[String]) {
        (self.routed.iter().map(|(request, place)| (wire(request), *place)).collect(), &self.others)
    }
}

pub fn check(protocol: Protocol, bytes: &[u8]) {
    let whole = Decoded::in_pieces(protocol, bytes, usize::MAX, &TIGHT.for_protocol(protocol));
    for size in piece_sizes(bytes) {
        let cut = Decoded::in_pieces(protocol, bytes, size, &TIGHT.for_protocol(protocol));
        assert_eq!(whole.summary(), cut.summary(), "in pieces of {size}");
    }
    for (request, _) in &whole.routed {
        let _ = (request.miss(), request.blocking(), request.subjects(), request.stored_value());
        if request.is_shareable() {
            request.identity();
        }
        for variant in variants(request) {
            check_forwarded(&variant);
        }
    }
}

/// What routes make of a request.
fn variants(request: &Request) -> Vec<Request> {
    let mut variants = vec![request.clone(), request.detached()];
    variants.extend(request.with_keys(|key| [b"p:", key].concat()));
    if request.uses_cas() {
        variants.push(request.with_cas_mask(1 << 40));
    }
    if request.has_cursor() {
        variants.push(request.with_cursor(u64::MAX));
    }
    if let Retimed::Changed(changed) =
        request.retimed(NOW, |expiry| Some(expiry.capped(NOW / 1000)))
    {
        variants.push(changed);
    }
    variants
}

/// On a shared connection, anything but one whole request that is answered shifts every later reply.
fn check_forwarded(request: &Request) {
    let sent = wire(request);
    // An `ma` that keeps its `q` is followed by an `mn`, which ends its reply.
    let may_be_fenced = request.operation() == Some(Operation::MetaCounter);
    let fence = if may_be_fenced && sent.ends_with(b"\nmn\r\n") { 4 } else { 0 };
    let again = Decoded::whole(request.protocol(), &sent[..sent.len() - fence]);
    let is_same =
        matches!(&again.routed[..], [(one, _)] if !one.is_silent() && one.keys() == request.keys());
    assert!(
        is_same && again.others.is_empty() && !again.is_unfinished,
        "{request:?} went out as {sent:?}, which reads as {:?}",
        again.summary()
    );
}

fn wire(request: &Request) -> Bytes {
    let mut output = Output::default();
    encode_batch([request].into_iter(), &mut output);
    drain(output)
}
