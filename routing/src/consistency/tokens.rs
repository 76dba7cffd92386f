//! CAS tokens and cursors mean something only at the copy that gave them out, so clients get them
//! with that copy's mark. The first copy's mark changes nothing, and nested routes' marks add up.

use cacheway_protocol::{Cause, Failure, Outcome, Protocol, Reply, Request};
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// A server's own cursor fits below this, and the copy's number goes above it.
const CURSOR_BITS: u32 = 32;

#[derive(Clone, Copy)]
pub(super) enum TokenMask {
    None,
    /// XORed into the token, so that it matches nothing at another copy.
    Cas(u64),
    /// A scan that comes to another copy starts again there, which may repeat members but skips none.
    Cursor {
        index: u64,
        copies: u64,
    },
}

impl TokenMask {
    pub fn new(request: &Request, index: usize, copies: usize, cas_seed: u64) -> TokenMask {
        if index > 0 && request.uses_cas() {
            // The top bit stays clear, for clients that keep tokens in signed integers.
            let hash = xxh3_64_with_seed(&index.to_le_bytes(), cas_seed);
            TokenMask::Cas((hash >> 33 | 1) << 32)
        } else if request.has_cursor() {
            TokenMask::Cursor { index: index as u64, copies: copies as u64 }
        } else {
            TokenMask::None
        }
    }

    /// The request as the copy is to get it.
    pub fn unmask(self, request: &Request) -> Request {
        match self {
            TokenMask::None => request.clone(),
            TokenMask::Cas(mask) => request.with_cas_mask(mask),
            TokenMask::Cursor { index, copies } => match request.cursor() {
                Some(cursor) => request.with_cursor(unmarked(cursor, index, copies).unwrap_or(0)),
                None => request.clone(),
            },
        }
    }

    /// The copy's reply as the client is to get it.
    pub fn apply(self, reply: Reply) -> Outcome {
        match self {
            TokenMask::None => Ok(reply),
            TokenMask::Cas(mask) => Ok(reply.with_cas_mask(mask)),
            TokenMask::Cursor { index, copies } => {
                // Zero ends the scan.
                let Some(cursor @ 1..) = reply.cursor() else { return Ok(reply) };
                let Some(cursor) = marked(cursor, index, copies) else {
                    let message = "the server's cursor is too large for this route";
                    return Err(Failure::new(Protocol::Redis, Cause::Error, message));
                };
                Ok(reply.with_cursor(cursor))
            }
        }
    }
}

fn marked(cursor: u64, index: u64, copies: u64) -> Option<u64> {
    let marks = (cursor >> CURSOR_BITS) * copies + index;
    Some(marks.checked_mul(1 << CURSOR_BITS)? | u64::from(cursor as u32))
}

/// `None` if the cursor is another copy's.
fn unmarked(cursor: u64, index: u64, copies: u64) -> Option<u64> {
    let marks = cursor >> CURSOR_BITS;
    (marks % copies == index).then_some((marks / copies) << CURSOR_BITS | u64::from(cursor as u32))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cursor_returns_only_to_the_copy_that_gave_it() {
        assert_eq!(marked(77, 0, 3), Some(77));
        let outer = marked(marked(77, 2, 3).unwrap(), 1, 2).unwrap();
        assert_eq!(unmarked(outer, 0, 2), None);
        let inner = unmarked(outer, 1, 2).unwrap();
        assert_eq!([0, 1, 2].map(|index| unmarked(inner, index, 3)), [None, None, Some(77)]);
        assert_eq!(marked(u64::MAX, 0, 2), None);
    }
}
