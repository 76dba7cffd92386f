//! Buffers, and what the two protocols' decoders have in common.

mod incoming;
mod input;
mod output;

pub(crate) use incoming::MAX_NAME;
pub use incoming::{Incoming, Parts, Place, RequestLimits};
pub use input::Input;
pub use output::Output;

use crate::request::{Reply, Request};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReplyLimits {
    pub size: usize,
    pub nesting: usize,
}

/// What a server is to be sent for a request.
#[derive(Debug)]
pub enum Adapted {
    Same,
    /// This, which does the same. Its reply must be restored.
    Respelled(Request),
    /// Nothing, since this is the only reply that it could give.
    Answered(Reply),
    /// Nothing, since it can't do that.
    Lacking,
}

/// The server's bytes can no longer be matched to requests, so the connection must be dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Desync {
    #[error("sent a malformed reply")]
    Malformed,
    #[error("sent a reply that doesn't fit the request")]
    Unexpected,
    #[error("sent a reply larger than the pool's limits.reply")]
    TooLarge,
    #[error("sent a reply nested deeper than the pool's limits.nesting")]
    TooDeep,
    #[error("refused a command line, and may take its value for commands")]
    ValueNotRead,
}

/// Reads a length: up to 18 digits, so that sums of lengths can't overflow.
#[inline]
pub(crate) fn parse_length(text: &[u8]) -> Option<usize> {
    if !(1..=18).contains(&text.len()) {
        return None;
    }
    let add_digit =
        |sum: u64, digit: &u8| digit.is_ascii_digit().then(|| sum * 10 + u64::from(digit - b'0'));
    text.iter().try_fold(0, add_digit)?.try_into().ok()
}
