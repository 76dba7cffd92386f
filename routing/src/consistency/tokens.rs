//! CAS tokens and cursors mean something only at the copy that gave them out, so clients get them
//! with that copy's mark. The first copy's mark changes nothing, and nested routes' marks add up.

use cacheway_protocol::{Cause, Failure, Outcome, Protocol, Reply, Request};
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// A server's own cursor fits below this, and the copy's number goes above it.
const CURSOR_BITS: u32 = 32;

pub(super) enum TokenMask {
    None,
    /// XORed into the token, so that it matches nothing at another copy.
    Cas(u64),
    Cursor(Box<Scan>),
}

/// One step of a scan, at one of `copies`.
pub(super) struct Scan {
    index: u64,
    copies: u64,
    /// The request, if its cursor is another copy's. The scan then starts again here, which may repeat
    /// members but skips none.
    restarted: Option<Request>,
}

impl TokenMask {
    /// Also returns the request as the copy at `index` is to get it.
    pub fn new(request: &Request, index: usize, copies: usize, cas_seed: u64) -> (Self, Request) {
        if index > 0 && request.uses_cas() {
            // The top bit stays clear, for clients that keep tokens in signed integers.
            let mask = (xxh3_64_with_seed(&index.to_le_bytes(), cas_seed) >> 33 | 1) << 32;
            return (TokenMask::Cas(mask), request.with_cas_mask(mask));
        }
        let Some(cursor) = request.cursor() else { return (TokenMask::None, request.clone()) };
        let mut scan = Scan { index: index as u64, copies: copies as u64, restarted: None };
        let own = unmarked(cursor, scan.index, scan.copies);
        if own.is_none() && cursor != 0 {
            scan.restarted = Some(request.clone());
        }
        (TokenMask::Cursor(Box::new(scan)), request.with_cursor(own.unwrap_or(0)))
    }

    /// The copy's reply as the client is to get it.
    pub fn apply(self, reply: Reply) -> Outcome {
        match self {
            TokenMask::None => Ok(reply),
            TokenMask::Cas(mask) => Ok(reply.with_cas_mask(mask)),
            TokenMask::Cursor(scan) => scan.mark(reply),
        }
    }
}

impl Scan {
    fn mark(&self, page: Reply) -> Outcome {
        let failure = |message| Failure::new(Protocol::Redis, Cause::Error, message);
        // An empty last page would tell the client that it has seen every member.
        if self.restarted.as_ref().is_some_and(|request| request.may_have_missed(&page)) {
            return Err(failure("the copy that this scan began on is gone; start it again"));
        }
        // Zero ends the scan.
        let Some(cursor @ 1..) = page.cursor() else { return Ok(page) };
        match marked(cursor, self.index, self.copies) {
            Some(cursor) => Ok(page.with_cursor(cursor)),
            None => Err(failure("the server's cursor is too large for this route")),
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
