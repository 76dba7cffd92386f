//! One interface over both protocols: the decoders and writers, and the methods of `Request` and
//! `Key` that must read or write a protocol's bytes. Each hands over to `memcached/` or `resp/`.

mod batch;
mod decode;
mod edit;
#[cfg(test)]
mod fast_path_tests;
mod fence;
mod make;
mod meaning;
mod profile;
mod sharing;
mod writer;

pub use batch::{ReplyDecoder, batch_len, encode_batch};
pub use decode::RequestDecoder;
pub use fence::{Fence, Fenced};
pub use profile::Profile;
pub use writer::{BrokenReply, ReplyWriter};
