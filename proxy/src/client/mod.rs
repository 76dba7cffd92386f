//! The client side: one session for each connection, from its bytes to the route tree and back.

mod access;
mod account;
mod action;
mod broadcast;
mod dispatch;
mod flush_timer;
mod intake;
mod listener;
mod memcached;
mod messages;
mod pacing;
mod pieces;
mod pipeline;
mod redis;
mod session;
mod stall;

pub use access::server_users;
pub use flush_timer::FlushTimer;
pub use listener::{ListenerSettings, WorkerListener};
pub use session::start;
