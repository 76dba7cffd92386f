//! A transaction as one request. Sent in one piece, it leaves no state on the connection.

use super::{args, edit, encode, make, put_header};
use crate::command::{Effect, Scope, redis as table};
use crate::request::{Dialect, Reply, Request, Shape};

/// `MULTI`, the queued commands and `EXEC`. Its reply is that of `EXEC`, and its keys are theirs.
pub fn transaction(queued: &[Request], dialect: Dialect) -> Request {
    let is_read =
        |request: &Request| request.command.scope == Scope::Keyed && !request.effect.writes();
    let effect = if queued.iter().all(is_read) { Effect::Inspect } else { Effect::Update };
    Request { effect, ..watched_transaction(queued, dialect) }
}

/// Counts as a write even if it only reads, so that it is routed as its `WATCH` was.
pub fn watched_transaction(queued: &[Request], dialect: Dialect) -> Request {
    let exec = make::command(&[b"EXEC"], dialect);
    let mut frame = encode(&[b"MULTI"]);
    frame.reserve_exact(queued.iter().chain([&exec]).map(|request| request.frame.len()).sum());
    for request in queued.iter().chain([&exec]) {
        frame.extend_from_slice(&request.frame);
    }
    let changes_keys =
        |request: &Request| request.command.scope == Scope::Keyed && request.effect.writes();
    let command =
        if queued.iter().any(changes_keys) { exec.command } else { &table::EXEC_OF_READS };
    edit::with_frame(
        &Request { command, shape: Shape::MultiKey, effect: Effect::Update, ..exec },
        frame.into(),
    )
}

/// What `EXEC` answers when a watched key has changed.
pub fn aborted(dialect: Dialect) -> Reply {
    super::replies::reply(if dialect.resp3 { "_\r\n" } else { "*-1\r\n" }.into())
}

impl Reply {
    /// The reply to `EXEC` without its last result, which must be an integer or an error. Any
    /// reply but an array stays as it is.
    pub fn without_last_element(self) -> Reply {
        let [b'*', b'1'..=b'9', .., _] = self.frame[..] else { return self };
        let mut start = 0;
        let Some(count) = args::header(&self.frame, &mut start) else { return self };
        let Some(end) = memchr::memrchr(b'\n', &self.frame[..self.frame.len() - 1]) else {
            return self;
        };
        let mut frame = Vec::new();
        put_header(&mut frame, b'*', count - 1);
        frame.extend_from_slice(self.frame.get(start..=end).unwrap_or_default());
        self.edited_to(Reply::done(frame))
    }
}
