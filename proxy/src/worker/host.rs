//! A worker, as its routes see it.

use std::any::Any;
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use cacheway_protocol::Request;
use cacheway_routing::tree::{Caller, Condition, Host, Journey, ReplyTo, ServerId, StreamId};
use futures_util::future::LocalBoxFuture;

use crate::backend::worker::{PoolMember, Work};
use crate::{clock, journal};

pub struct WorkerHost {
    /// One for each of the tree's endpoints.
    pub members: Vec<Rc<PoolMember>>,
    /// One for each of the tree's streams, with its timer. Without one, clients wait for the disk.
    pub streams: Vec<(journal::Backlog, Option<Duration>)>,
    pub work: Rc<Work>,
}

impl Host for WorkerHost {
    fn send(
        &self,
        server: ServerId,
        request: Request,
        reply_to: ReplyTo,
        caller: Option<&Rc<dyn Caller>>,
    ) -> Journey {
        let member = &self.members[server.index()];
        match caller {
            None => member.send(request, reply_to, None),
            Some(caller) => send_pinned(member, request, reply_to, caller),
        }
    }

    fn condition(&self, server: ServerId, key: &[u8]) -> Condition {
        self.members[server.index()].condition(key)
    }

    fn enqueue(
        &self,
        stream: StreamId,
        request: &Request,
    ) -> LocalBoxFuture<'static, Result<(), String>> {
        let (backlog, sync_every) = &self.streams[stream.0];
        let keys = journal::StoredKeys::of(request);
        if sync_every.is_none() {
            return Box::pin(backlog.add(&keys).on_disk());
        }
        backlog.add_lazily(&keys);
        Box::pin(std::future::ready(Ok(())))
    }

    fn now(&self) -> Instant {
        clock::now()
    }

    fn unix_time(&self) -> Duration {
        clock::unix_time()
    }

    fn sleep(&self, time: Duration) -> LocalBoxFuture<'static, ()> {
        Box::pin(tokio::time::sleep(time))
    }

    fn spawn(&self, task: LocalBoxFuture<'static, ()>) {
        let counted = self.work.task();
        tokio::task::spawn_local(async move {
            task.await;
            drop(counted);
        });
    }

    fn spawn_blocked(&self, task: LocalBoxFuture<'static, ()>) {
        tokio::task::spawn_local(task);
    }

    fn share_keys(&self, one: ServerId, other: ServerId) -> bool {
        let standing = |server: ServerId| &self.members[server.index()].backend().standing;
        standing(one).shares_keys_with(standing(other))
    }

    fn has_missed_flush(&self, server: ServerId) -> bool {
        self.members[server.index()].backend().standing.has_missed_flush.load(SeqCst)
    }
}

#[inline(never)]
fn send_pinned(
    member: &Rc<PoolMember>,
    request: Request,
    reply_to: ReplyTo,
    caller: &Rc<dyn Caller>,
) -> Journey {
    let pinned = (caller.clone() as Rc<dyn Any>).downcast().ok();
    let member = if request.blocking().is_some() { &member.uncounted() } else { member };
    member.send(request, reply_to, pinned)
}
