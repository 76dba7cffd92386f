//! What is done about a command that the session itself understands.

use cacheway_protocol::{Outcome, Reply, Request};
use futures_util::future::LocalBoxFuture;

pub enum Action {
    Reply(Reply),
    Close(Reply),
    Route(Request),
    /// Answered by a task, while the client's later commands go on.
    Later(LocalBoxFuture<'static, Outcome>),
    /// Answered by a task, which the client's later commands wait for.
    Exclusive(LocalBoxFuture<'static, Outcome>),
}
