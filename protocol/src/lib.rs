//! Bytes to frames and back, for Memcached and RESP, and what each command means to a proxy.
//!
//! Nothing here touches a socket, a clock or a metric. [`RequestDecoder`] reads what clients send,
//! [`encode_batch`] and [`ReplyDecoder`] speak to servers, and [`ReplyWriter`] answers clients.
//! Routes see only [`Request`] and [`Outcome`], which hide the protocol.
//!
//! This crate is a part of the `cacheway` binary, not a library with a stable interface.

mod batch;
mod command;
mod edit;
mod expiry;
#[cfg(test)]
mod fast_path_tests;
mod frame;
mod incoming;
mod input;
mod key;
mod meaning;
mod memcached;
mod output;
mod reply;
mod request;
pub mod resp;
mod sharing;
mod snapshot;
#[cfg(test)]
mod tests;
mod writer;

pub use batch::{Desync, ReplyDecoder, ReplyLimits, batch_len, encode_batch};
pub use command::{Class, Command, Effect, Protocol, Scope};
pub use expiry::{Expiry, Retimed};
pub use frame::Frame;
pub use incoming::{Incoming, Parts, RequestDecoder, RequestLimits};
pub use input::Input;
pub use key::Key;
pub use memcached::operands::Operands;
pub use output::Output;
pub use reply::{Cause, Failure, Outcome, Reply, Status};
pub use request::{Dialect, Origin, Request};
pub use snapshot::{Restore, Snapshot};
pub use writer::{BrokenReply, Place, ReplyWriter};
