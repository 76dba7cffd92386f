//! The client side: one session for each connection, from its bytes to the route tree and back.

mod access;
mod action;
mod broadcast;
mod dispatch;
mod flush_timer;
mod listener;
mod memcached;
mod pipeline;
mod redis;
mod session;

pub use access::server_users;
pub use flush_timer::FlushTimer;
pub use listener::{ListenerSettings, WorkerListener};
pub use session::start;
