//! `MULTI`, `EXEC`, `DISCARD`, `WATCH` and `UNWATCH`.
//!
//! Commands are queued here, and go to their server in one piece at `EXEC`. So only a client that
//! watches keys needs a server connection to itself.

use std::rc::Rc;

use cacheway_protocol::resp::{self, Value};
use cacheway_protocol::{Outcome, Reply, Request, Status, Verb};

use super::{RedisSession, exclusive};
use crate::client::access;
use crate::client::action::Action;
use crate::net::SCRATCH_SIZE;

/// What a queued command or a watched key is taken to cost besides its own bytes.
const OVERHEAD: usize = 96;

/// | State | Fields | Entered by | `EXEC` |
/// |---|---|---|---|
/// | Closed | `queued` is `None` | `EXEC`, `DISCARD` or `RESET`, which also end every watch | Is refused |
/// | Open | `queued` is `Some` | `MULTI` | Is routed like any request |
/// | Open, watching | `watched` has keys too | `WATCH`, then `MULTI` | Runs on the pinned connection |
/// | Open, watch lost | `is_watch_lost` | A `WATCH` that fails, then `MULTI` | Answers that a key has changed |
/// | Spoiled | `is_spoiled` | A command that is refused while it is open | Answers `EXECABORT` |
#[derive(Default)]
pub(super) struct Transaction {
    queued: Option<Vec<Request>>,
    is_spoiled: bool,
    watched: Vec<Vec<u8>>,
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
        let mut transaction = self.transaction.borrow_mut();
        let room = match request.verb() {
            // These run on whichever server the transaction's keys are.
            None
            | Some(Verb::Ping | Verb::Echo | Verb::Time | Verb::Unwatch | Verb::Publish(_)) => {
                transaction.make_room(&request, self.listener.settings().limits.request)
            }
            Some(_) => Err(resp::error(format!(
                "ERR {} is not available inside a transaction through Cacheway",
                request.command().title()
            ))),
        };
        if let Err(refusal) = room {
            transaction.spoil();
            return refusal;
        }
        // A larger request has had a buffer made for it.
        let request = if request.size() > SCRATCH_SIZE { request } else { request.detached() };
        transaction.queued.get_or_insert_default().push(request);
        Value::status("QUEUED").reply(false)
    }

    pub(super) fn transact(self: &Rc<Self>, verb: Verb, request: Request) -> Action {
        let is_open = self.transaction.borrow().is_open();
        let refuse = |text| Action::Reply(resp::error(text));
        match verb {
            Verb::Multi if is_open => return refuse("ERR MULTI calls can not be nested"),
            Verb::Multi => self.transaction.borrow_mut().queued = Some(Vec::new()),
            Verb::Watch if is_open => return refuse("ERR WATCH inside MULTI is not allowed"),
            Verb::Watch => return exclusive(self.clone().watch(request)),
            Verb::Exec if is_open => return self.execute(),
            Verb::Exec => return refuse("ERR EXEC without MULTI"),
            Verb::Discard if !is_open => return refuse("ERR DISCARD without MULTI"),
            _ => self.end_transaction(),
        }
        Action::Reply(Value::ok().reply(false))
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
        let mut queued = queued.unwrap_or_default();
        let dialect = self.dialect();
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
            return match refusal {
                Some(refusal) => Action::Reply(refusal),
                None => Action::Route(resp::transaction(&queued, dialect)),
            };
        }
        // With the watched keys among its own, the transaction is routed to where they are, or refused.
        queued.push(resp::command(&[vec![b"EXISTS".to_vec()], watched].concat(), dialect));
        let this = self.clone();
        exclusive(async move {
            this.pinned.begin_commit();
            let outcome = this.call_pinned(resp::watched_transaction(&queued, dialect)).await;
            this.pinned.release();
            outcome.map(Reply::without_last_element)
        })
    }
}
