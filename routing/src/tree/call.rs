//! Requests that a route waits for, and what it hands down with them.

use std::any::Any;
use std::cell::Cell;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use cacheway_protocol::{Cause, Failure, Key, Origin, Outcome, Protocol, Request};
use futures_util::future::{Either, select};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::locks::{KeyLock, Pass};
use super::{ReplyTo, Router, ServerId, Sink, Target, Tree};

/// How long a request waits for other requests on its key, or for a flush.
const LOCK_WAIT: Duration = Duration::from_secs(10);

/// The client behind a request that needs a server connection to itself.
pub trait Caller: Any {
    fn is_gone(&self) -> bool;
}

/// A key, as one server knows it.
pub(crate) type Place = (ServerId, Vec<u8>);

/// Sends the requests on one key to another server than the routes choose.
#[derive(Clone)]
pub(crate) struct Detour {
    pub from: Place,
    pub to: ServerId,
}

/// What the routes above have settled for a request and for all that is done on its behalf.
#[derive(Clone, Default)]
pub(super) struct Scope {
    /// Held until the last task that works for the request has ended.
    locks: Vec<Rc<KeyLock>>,
    pass: Option<Rc<Pass>>,
    /// Requests in different realms never wait for each other's locks.
    realm: u64,
    /// Where an invalidation must not go, because the new value is there.
    spared: Vec<Place>,
    detours: Vec<Detour>,
    pub caller: Option<Rc<dyn Caller>>,
    client: u64,
    pub is_hot: bool,
}

impl Scope {
    pub fn instead_of(&self, server: ServerId, request: &Request) -> ServerId {
        let applies = |detour: &&Detour| detour.from.0 == server && detour.from.1 == request.key();
        self.detours.iter().find(applies).map_or(server, |detour| detour.to)
    }

    pub fn spares(&self, tree: &Tree, server: ServerId, request: &Request) -> bool {
        let is_here =
            |(other, key): &Place| tree.store(*other) == tree.store(server) && key == request.key();
        request.origin() == Origin::Invalidation && self.spared.iter().any(is_here)
    }
}

impl Router {
    /// Sends `request` now. It goes on even if the returned future is dropped.
    pub fn call(&self, target: Target, request: Request) -> Call {
        let (call, reply_to) = Call::new();
        self.dispatch(target, request, reply_to);
        call
    }

    /// A router for requests that need `caller`'s own server connections.
    pub fn for_caller(&self, caller: Rc<dyn Caller>) -> Router {
        self.with_scope(|scope| scope.caller = Some(caller))
    }

    /// A router for one request of the connection numbered `client`.
    pub fn for_client(&self, client: u64, is_hot: bool) -> Router {
        self.with_scope(|scope| {
            scope.client = client;
            scope.is_hot = is_hot;
        })
    }

    /// Zero for a request that no client sent.
    pub(crate) fn client(&self) -> u64 {
        self.scope.as_ref().map_or(0, |scope| scope.client)
    }

    pub(crate) fn is_caller_gone(&self) -> bool {
        let caller = self.scope.as_ref().and_then(|scope| scope.caller.as_ref());
        caller.is_some_and(|caller| caller.is_gone())
    }

    /// A router for copies of traffic, which share no lock and no connection with the original.
    pub(crate) fn aside(&self) -> Router {
        self.with_scope(|scope| *scope = Scope { realm: scope.realm + 1, ..Scope::default() })
    }

    pub(crate) fn sparing(&self, places: Vec<Place>) -> Router {
        self.with_scope(|scope| scope.spared.extend(places))
    }

    pub(crate) fn with_detours(&self, detours: &[Detour]) -> Router {
        self.with_scope(|scope| scope.detours.extend_from_slice(detours))
    }

    /// A router that holds the locks of `keys`, against every worker and every tree. Whatever
    /// moves a value between servers, or must not be overtaken by such a move, holds them.
    pub(crate) async fn lock(&self, keys: &[Key]) -> Result<Router, Failure> {
        let mut hashes = self.lock_hashes(keys);
        let held = self.scope.as_ref().map_or(&[][..], |scope| &scope.locks);
        hashes.retain(|&hash| held.iter().all(|lock| lock.hash() != hash));
        let Some(&first) = hashes.first() else { return Ok(self.clone()) };
        let protocol = keys[0].protocol();
        let pass = self.pass(protocol, first).await?;
        let mut locks = Vec::new();
        for hash in hashes {
            let lock = match self.tree().locks.try_lock(hash) {
                Some(lock) => lock,
                None => {
                    let lock = self.tree().locks.lock(hash);
                    self.wait_behind("other requests on the same key", protocol, lock).await?
                }
            };
            locks.push(Rc::new(lock));
        }
        Ok(self.holding(pass, locks))
    }

    /// Like [`Self::lock`], for work that can be left undone. `None` if anybody holds the lock, this
    /// router included: the route above that took it may be about to write the key.
    pub(crate) fn try_lock(&self, keys: &[Key]) -> Option<Router> {
        let locks = &self.tree().locks;
        let hashes = self.lock_hashes(keys);
        let mut pass = None;
        if self.needs_pass() {
            pass = Some(locks.try_pass(*hashes.first()?)?);
        }
        let take = |hash| locks.try_lock(hash).map(Rc::new);
        Some(self.holding(pass, hashes.into_iter().map(take).collect::<Option<_>>()?))
    }

    /// A router that a flush waits for, as it does for any that holds a lock.
    pub(crate) async fn before_flush(&self, request: &Request) -> Result<Router, Failure> {
        let pass = self.pass(request.protocol(), xxh3_64(request.key())).await?;
        Ok(self.holding(pass, Vec::new()))
    }

    /// Holds the lock of every key until the result is dropped.
    pub(crate) async fn lock_all(&self, protocol: Protocol) -> Result<impl Sized, Failure> {
        self.wait_behind("other requests", protocol, self.tree().locks.lock_all()).await
    }

    /// A second pass could wait for a flush that waits for the first. No flush waits for a shadow.
    fn needs_pass(&self) -> bool {
        self.scope.as_ref().is_none_or(|scope| scope.pass.is_none() && scope.realm == 0)
    }

    async fn pass(&self, protocol: Protocol, hash: u64) -> Result<Option<Pass>, Failure> {
        if !self.needs_pass() {
            return Ok(None);
        }
        let locks = &self.tree().locks;
        match locks.try_pass(hash) {
            Some(pass) => Ok(Some(pass)),
            None => self.wait_behind("a flush", protocol, locks.pass(hash)).await.map(Some),
        }
    }

    async fn wait_behind<T>(
        &self,
        others: &str,
        protocol: Protocol,
        turn: impl Future<Output = T>,
    ) -> Result<T, Failure> {
        let taken = within(self.host().sleep(LOCK_WAIT), turn).await;
        taken.ok_or_else(|| {
            Failure::new(protocol, Cause::Timeout, &format!("timed out behind {others}"))
        })
    }

    fn holding(&self, pass: Option<Pass>, locks: Vec<Rc<KeyLock>>) -> Router {
        self.with_scope(|scope| {
            scope.locks.extend(locks);
            scope.pass = scope.pass.take().or(pass.map(Rc::new));
        })
    }

    /// Sorted, so that two requests can't each hold what the other waits for.
    fn lock_hashes(&self, keys: &[Key]) -> Vec<u64> {
        let realm = self.scope.as_ref().map_or(0, |scope| scope.realm);
        let mut hashes: Vec<u64> =
            keys.iter().map(|key| xxh3_64_with_seed(key.name(), realm)).collect();
        hashes.sort_unstable();
        hashes.dedup();
        hashes
    }

    fn with_scope(&self, change: impl FnOnce(&mut Scope)) -> Router {
        let mut scope = self.scope.as_deref().cloned().unwrap_or_default();
        change(&mut scope);
        Router { worker: self.worker.clone(), scope: Some(Rc::new(scope)) }
    }
}

/// The result of `work`, unless `limit` ends first.
pub(crate) async fn within<T>(
    limit: impl Future<Output = ()>,
    work: impl Future<Output = T>,
) -> Option<T> {
    match select(pin!(work), pin!(limit)).await {
        Either::Left((result, _)) => Some(result),
        Either::Right(_) => None,
    }
}

/// The outcome of a request that has been sent.
pub struct Call(Rc<Mailbox>);

#[derive(Default)]
struct Mailbox {
    outcome: Cell<Option<Outcome>>,
    waker: Cell<Option<Waker>>,
}

impl Call {
    pub fn new() -> (Call, ReplyTo) {
        let mailbox = Rc::new(Mailbox::default());
        (Call(mailbox.clone()), ReplyTo::new(mailbox, 0))
    }
}

impl Sink for Mailbox {
    fn complete(&self, _: u64, outcome: Outcome) {
        self.outcome.set(Some(outcome));
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }
}

impl Future for Call {
    type Output = Outcome;

    fn poll(self: Pin<&mut Self>, context: &mut Context) -> Poll<Outcome> {
        self.0.outcome.take().map(Poll::Ready).unwrap_or_else(|| {
            self.0.waker.set(Some(context.waker().clone()));
            Poll::Pending
        })
    }
}
