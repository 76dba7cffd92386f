//! Bytes to frames and back, for Memcached and RESP, and what each command means to a proxy.
//!
//! Nothing here touches a socket, a clock or a metric. [`RequestDecoder`] reads what clients send,
//! [`encode_batch`] and [`ReplyDecoder`] speak to servers, and [`ReplyWriter`] answers clients.
//! Routes see only [`Request`] and [`Outcome`], which hide the protocol.
//!
//! Each folder uses only those in the rows before it:
//!
//! | Folder | Holds |
//! |---|---|
//! | `command/` | The command tables. Every fact about a command is a field of its row |
//! | `request/` | [`Request`], [`Reply`] and [`Key`], and what their fields alone say |
//! | `codec/` | Buffers, and what the two protocols' decoders have in common |
//! | `memcached/`, `resp/` | Reading, making and editing one protocol's bytes |
//! | `unified/` | The decoders, writers and methods that choose between the two protocols |

mod codec;
mod command;
mod memcached;
mod request;
pub mod resp;
mod unified;

pub use codec::{
    Adapted, Desync, Incoming, Input, Output, Parts, Place, ReplyLimits, RequestLimits,
};
pub use command::{
    ChannelKind, Class, Command, Effect, Operation, Protocol, Scope, Subcommand, Verb,
};
pub use memcached::operands::Operands;
pub use request::{
    Cause, Dialect, Expiry, Failure, Frame, Key, Origin, Outcome, Reply, Request, Restore, Retimed,
    Snapshot, Status,
};
pub use unified::{
    BrokenReply, Fence, Fenced, Profile, ReplyDecoder, ReplyWriter, RequestDecoder, batch_len,
    encode_batch,
};
