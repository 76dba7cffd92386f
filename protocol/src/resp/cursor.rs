//! The cursors of `SCAN`, `SSCAN`, `HSCAN` and `ZSCAN`, in requests and in replies.

use super::{args, edit, encode, put_bulk, short_bulk};
use crate::request::{Reply, Request};

/// A page is its cursor and its elements.
const PAGE_HEADER: &[u8] = b"*2\r\n";

impl Request {
    /// `None` if it has no cursor, or one that Redis will refuse.
    pub fn cursor(&self) -> Option<u64> {
        let at = usize::from(self.command.cursor?);
        parse(args::of(&self.frame).get(at)?)
    }

    /// The same request with another cursor, if it has one.
    pub fn with_cursor(&self, cursor: u64) -> Request {
        let Some(at) = self.command.cursor else { return self.clone() };
        let mut digits = itoa::Buffer::new();
        let mut args = args::of(&self.frame);
        args[usize::from(at)] = digits.format(cursor).as_bytes();
        edit::with_frame(self, encode(&args).into())
    }
}

impl Reply {
    /// The next cursor, in the reply to a request that has one. `None` if it isn't a page.
    pub fn cursor(&self) -> Option<u64> {
        Some(split_page(&self.frame)?.0)
    }

    /// The same page with another cursor. Any other reply stays as it is.
    pub fn with_cursor(mut self, cursor: u64) -> Reply {
        let Some((_, elements)) = split_page(&self.frame) else { return self };
        let mut frame = PAGE_HEADER.to_vec();
        put_bulk(&mut frame, itoa::Buffer::new().format(cursor).as_bytes());
        frame.extend_from_slice(elements);
        self.frame = frame.into();
        self
    }
}

fn split_page(frame: &[u8]) -> Option<(u64, &[u8])> {
    let page = frame.strip_prefix(PAGE_HEADER)?;
    let cursor = short_bulk(page, 0)?;
    let elements = &page[cursor.end + 2..];
    Some((parse(&page[cursor])?, elements))
}

/// As Redis does, with `strtoul`: up to a NUL, with nothing for zero, and a minus wrapping around.
fn parse(text: &[u8]) -> Option<u64> {
    let number = |digits| str::from_utf8(digits).ok()?.parse().ok();
    match text.split(|&byte| byte == 0).next()? {
        [] => Some(0),
        [b'-', digits @ ..] if !digits.starts_with(b"+") => number(digits).map(u64::wrapping_neg),
        digits => number(digits),
    }
}
