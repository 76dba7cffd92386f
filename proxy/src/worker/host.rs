//! A worker, as its routes see it.

use std::any::Any;
use std::rc::Rc;
use std::time::{Duration, Instant};

use cacheway_protocol::Request;
use cacheway_routing::tree::{Caller, Condition, Host, Journey, ReplyTo, ServerId, StreamId};
use futures_util::future::LocalBoxFuture;

use crate::backend::worker::PoolMember;
use crate::{clock, journal};

pub struct WorkerHost {
    /// One for each of the tree's endpoints.
    pub members: Vec<Rc<PoolMember>>,
    /// One for each of the tree's streams, with its timer. Without one, clients wait for the disk.
    pub streams: Vec<(journal::Backlog, Option<Duration>)>,
}

impl Host for WorkerHost {
    fn send(
        &self,
        server: ServerId,
        request: Request,
        reply_to: ReplyTo,
        caller: Option<&Rc<dyn Caller>>,
    ) -> Journey {
        let pinned = caller.and_then(|caller| (caller.clone() as Rc<dyn Any>).downcast().ok());
        self.members[server.index()].send(request, reply_to, pinned)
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
        tokio::task::spawn_local(task);
    }
}
