//! The one request that keeps its `q`: an `ma` that may create its key.
//!
//! memcached hides the reply if it counted, and shows it if it created the key. The two replies
//! look alike, so only the server can choose. An `mn` follows the request as a fence, and its `MN`
//! ends the reply, which may be empty.

use super::line::Line;
use super::tokens;
use crate::command::{Command, Syntax};
use crate::request::Request;

const REQUEST: &[u8] = b"mn\r\n";
pub(super) const REPLY: &[u8] = b"MN\r\n";

pub(super) fn is_needed(command: &Command, flags: &[&[u8]]) -> bool {
    command.syntax == Syntax::MetaCounter
        && b"qN".iter().all(|&letter| tokens::flag(flags, letter).is_some())
}

pub(super) fn after(line: Line) -> Request {
    line.finish(&[REQUEST])
}

#[inline]
pub(super) fn follows(request: &Request) -> bool {
    request.command.syntax == Syntax::MetaCounter
        && tokens::split_line(request.payload()).1 == REQUEST
}
