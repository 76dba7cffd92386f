//! One interface over both protocols: the decoders and writers, and the methods of `Request` and
//! `Key` that must read or write a protocol's bytes. Each hands over to `memcached/` or `resp/`.

mod batch;
mod decode;
mod edit;
#[cfg(test)]
mod fast_path_tests;
mod make;
mod meaning;
mod sharing;
mod writer;

pub use batch::{ReplyDecoder, batch_len, encode_batch};
pub use decode::RequestDecoder;
pub use writer::{BrokenReply, ReplyWriter};
