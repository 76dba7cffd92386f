//! Opening and closing *spare* connections, which take up a server's room though the proxy could do without them.
//!
//! | A spare connection | Closes |
//! |---|---|
//! | Is unused: returned or a further lane, with nothing in flight | Within two [`LOOK_EVERY`] of its last reply, or at once if room is wanted |
//! | Is borrowed, and only blocks or watches | If room is wanted, and closing the unused ones made none |
//! | Leads to a server that is drained | As [`super::release`] says |

use std::pin::pin;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use cacheway_protocol::{Cause, Profile, resp};
use tokio::time::sleep;

use super::connection::{Purpose, Queue};
use super::driver::{Driver, End};
use super::release::until_released;
use crate::backend::shared::{ControlConnection, OpenError, open_known};
use crate::clock;
use crate::net::descriptors;

const LOOK_EVERY: Duration = Duration::from_secs(1);

impl Queue {
    /// A spare connection takes no descriptor and no room that is kept for those that all clients need.
    pub async fn open_spare(&self) -> Result<(ControlConnection, Profile), OpenError> {
        let node = &self.node;
        node.room.wait_for_turn().await;
        if node.context.memory.is_some() || descriptors::can_lend() {
            open_known(node, self.dialect).await
        } else if self.purpose.get() == Purpose::Lane {
            Err(node.failure(Cause::Error, "can't be given another file descriptor").into())
        } else {
            Err(OpenError::Refused(resp::error(descriptors::NONE_TO_LEND)))
        }
    }
}

impl Driver {
    /// Runs the connection for as long as it is spare. `None` if it isn't, or no longer.
    pub async fn drive_as_spare(&mut self, client_id: Option<i64>) -> Option<End> {
        if self.queue.purpose.get() == Purpose::Shared {
            return None;
        }
        let node = self.queue.node.clone();
        node.room.spares.fetch_add(1, Relaxed);
        let _in_use = node.context.drain.keep_waiting();
        let mut released = Box::pin(until_released(self.queue.clone(), client_id));
        let mut end = None;
        while end.is_none() && self.queue.purpose.get() != Purpose::Shared {
            let wanted = pin!(node.room.wanted.notified());
            end = tokio::select! {
                biased;
                end = self.drive() => Some(end),
                end = &mut released => Some(end),
                () = wanted => self.give_way(),
                () = sleep(LOOK_EVERY) => self.close_if_stale(),
            };
        }
        node.room.spares.fetch_sub(1, Relaxed);
        end
    }

    fn is_unused(&self) -> bool {
        matches!(self.queue.purpose.get(), Purpose::Returned | Purpose::Lane)
            && self.queue.entries.borrow().is_empty()
    }

    fn close_if_stale(&self) -> Option<End> {
        (self.is_unused() && clock::now() - self.heard_at >= LOOK_EVERY).then_some(End::Done)
    }

    fn give_way(&self) -> Option<End> {
        if self.is_unused() {
            return Some(End::Done);
        }
        let only_waits = self.queue.purpose.get() == Purpose::Borrowed
            && self.queue.entries.borrow().iter().all(|entry| entry.request.command().blocks);
        (only_waits && self.queue.node.room.take_eviction()).then_some(End::Evicted)
    }
}
