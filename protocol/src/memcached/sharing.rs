//! Sharing the reply to an `mg`, whose opaque token differs from request to request.

use super::edit::edit_words;
use super::line::Fields;
use super::{meta, tokens};
use crate::request::{Reply, Request};

/// memcached refuses a long token, so two requests would then differ in more than the token.
pub(crate) fn is_steady(request: &Request) -> bool {
    Fields::of(request)
        .words
        .iter()
        .all(|flag| b"bfksuvO".contains(&flag[0]) && flag[1..].len() <= meta::MAX_OPAQUE)
}

/// The request's line, around its opaque token.
pub(crate) fn without_opaque(request: &Request) -> [&[u8]; 2] {
    let token = Fields::of(request).flag(b'O').map_or(0..0, |token| request.frame.range_of(token));
    if token.is_empty() {
        return [request.payload(), &[]];
    }
    [&request.frame[request.payload.range().start..token.start], &request.frame[token.end..]]
}

pub(crate) fn is_personal(reply: &Reply) -> bool {
    tokens::words(tokens::split_line(&reply.frame).0)
        .iter()
        .any(|flag| matches!(*flag, b"W" | b"X" | b"Z"))
}

pub(crate) fn with_own_opaque(request: &Request, reply: Reply) -> Reply {
    let Some(token) = Fields::of(request).flag(b'O') else { return reply };
    edit_words(reply, |words| {
        for flag in words.iter_mut().skip(1).filter(|flag| flag[0] == b'O') {
            *flag = [b"O", token].concat();
        }
    })
}
