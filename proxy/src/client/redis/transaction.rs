//! `MULTI`, `EXEC`, `DISCARD`, `WATCH` and `UNWATCH`.
//!
//! Commands are queued here, and go to their server in one piece at `EXEC`. So only a client that
//! watches keys needs a server connection to itself.

use std::rc::Rc;

use cacheway_protocol::resp::{self, Value};
use cacheway_protocol::{Outcome, Reply, Request, Scope, Status};

use super::RedisSession;
use crate::client::access;
use crate::client::action::Action;

/// What a queued command or a watched key is taken to cost besides its own bytes.
const OVERHEAD: usize = 96;

#[derive(Default)]
pub(super) struct Transaction {
    /// `Some` from `MULTI` on.
    queued: Option<Vec<Request>>,
    is_spoiled: bool,
    watched: Vec<Vec<u8>>,
    /// Whether a `WATCH` has been made that can no longer be relied on.
    is_watch_lost: bool,
    pub bytes: usize,
}

impl Transaction {
    #[inline]
    pub fn is_open(&self) -> bool {
        self.queued.is_some()
    }

    pub fn has_watches(&self) -> bool {
        !self.watched.is_empty()
    }

    pub fn spoil(&mut self) {
        self.is_spoiled |= self.is_open();
    }

    /// Counts `request` against `limit`, or refuses it.
    fn make_room(&mut self, request: &Request, limit: usize) -> Result<(), Reply> {
        let bytes = self.bytes + request.size() + OVERHEAD * request.keys().len().max(1);
        if bytes > limit {
            return Err(resp::error(
                "ERR transaction is larger than the listener's limits.unread_requests",
            ));
        }
        self.bytes = bytes;
        Ok(())
    }
}

impl RedisSession {
    pub(super) fn queue(&self, request: Request) -> Reply {
        let (mut transaction, command) = (self.transaction.borrow_mut(), request.command());
        let runs_anywhere =
            matches!(command.name, "ping" | "echo" | "time" | "unwatch" | "publish" | "spublish");
        let room = match command.scope == Scope::Keyed || runs_anywhere {
            true => transaction.make_room(&request, self.listener.settings().limits.request),
            false => Err(resp::error(format!(
                "ERR {} is not available inside a transaction through Cacheway",
                command.name.replace('|', " ").to_uppercase()
            ))),
        };
        if let Err(refusal) = room {
            transaction.spoil();
            return refusal;
        }
        transaction.queued.get_or_insert_default().push(request.detached());
        Value::status("QUEUED").reply(false)
    }

    pub(super) fn transact(self: &Rc<Self>, request: Request) -> Action {
        let is_open = self.transaction.borrow().is_open();
        let refusal = match (request.command().name, is_open) {
            ("exec", true) => return self.execute(),
            ("watch", false) => return Action::Exclusive(Box::pin(self.clone().watch(request))),
            ("multi", true) => "ERR MULTI calls can not be nested",
            ("watch", true) => "ERR WATCH inside MULTI is not allowed",
            ("exec", false) => "ERR EXEC without MULTI",
            ("discard", false) => "ERR DISCARD without MULTI",
            (name, _) => {
                match name {
                    "multi" => self.transaction.borrow_mut().queued = Some(Vec::new()),
                    _ => self.end_transaction(),
                }
                return Action::Reply(Value::ok().reply(false));
            }
        };
        Action::Reply(resp::error(refusal))
    }

    pub(super) fn end_transaction(&self) {
        self.transaction.take();
        self.pinned.release();
    }

    async fn watch(self: Rc<Self>, request: Request) -> Outcome {
        let limit = self.listener.settings().limits.request;
        let room = self.transaction.borrow_mut().make_room(&request, limit);
        let outcome = match room {
            Ok(()) => self.call_pinned(request.clone()).await,
            Err(refusal) => Ok(refusal),
        };
        let mut transaction = self.transaction.borrow_mut();
        match &outcome {
            Ok(reply) if reply.status() != Status::Refused => {
                transaction.watched.extend(request.keys().iter().map(|key| key.to_vec()))
            }
            // A client that pipelines may go on to EXEC without having seen this error.
            _ => transaction.is_watch_lost = true,
        }
        outcome
    }

    fn execute(self: &Rc<Self>) -> Action {
        let Transaction { queued, is_spoiled, watched, is_watch_lost, .. } =
            self.transaction.take();
        let (mut queued, dialect) = (queued.unwrap_or_default(), self.dialect());
        let config = &self.listener.settings().listener.config;
        let refusal = if is_spoiled {
            Some(resp::error("EXECABORT Transaction discarded because of previous errors."))
        } else if !access::still_allows(config, &self.client, &queued) {
            Some(resp::error(
                "EXECABORT Transaction discarded because of: NOPERM this user's limits have changed",
            ))
        } else {
            is_watch_lost.then(|| resp::aborted(dialect))
        };
        if refusal.is_some() || watched.is_empty() {
            self.pinned.release();
            return refusal
                .map_or_else(|| Action::Route(resp::transaction(&queued, dialect)), Action::Reply);
        }
        // With the watched keys among its own, the transaction is routed to where they are, or refused.
        queued.push(resp::command(&[vec![b"EXISTS".to_vec()], watched].concat(), dialect));
        let this = self.clone();
        Action::Exclusive(Box::pin(async move {
            this.pinned.begin_commit();
            let outcome = this.call_pinned(resp::watched_transaction(&queued, dialect)).await;
            this.pinned.release();
            outcome.map(Reply::without_last_element)
        }))
    }
}
