//! Memcached's text protocol, classic and meta.
//!
//! Server connections are shared, so a line is forwarded only if memcached is sure to answer it
//! exactly once. Every other line gets memcached's own error from here.

pub(crate) mod cas;
mod classic;
pub(crate) mod decode;
pub(crate) mod edit;
pub(crate) mod expiry;
mod fence;
mod key;
mod line;
pub(crate) mod make;
mod meta;
pub(crate) mod older;
pub(crate) mod operands;
mod raw_key;
pub(crate) mod replies;
pub(crate) mod sharing;
pub(crate) mod tokens;

use crate::command::Protocol;
use crate::request::Reply;

pub(crate) const END: &[u8] = b"END\r\n";

/// memcached drops a connection on which 2,048 bytes arrive without a line end, unless they are a
/// `get` or `gets`. Other lines stay below this, with room for the command's name.
pub(crate) const LINE_LIMIT: usize = 2000;

const UNKNOWN: &str = "ERROR";
const BAD_FORMAT: &str = "CLIENT_ERROR bad command line format";
const BAD_EXPTIME: &str = "CLIENT_ERROR invalid exptime argument";

fn refused(text: &str) -> Reply {
    Reply::refused(Protocol::Memcached, text)
}
