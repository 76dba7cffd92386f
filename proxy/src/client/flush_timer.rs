//! One timer for a whole worker, which sends the replies that a slow server is holding back.
//!
//! A session writes when its batch of replies is whole. One that has had finished replies for a
//! full tick is woken from here instead, to write them, or to compact those that must wait on.

use std::cell::RefCell;
use std::rc::{Rc, Weak};
use std::time::Duration;

use tokio::sync::Notify;

use super::pipeline::Pipeline;

/// A timer that is due sooner than the kernel's own tick makes every sleep reprogram the hardware.
const TICK: Duration = Duration::from_millis(4);

#[derive(Default)]
pub struct FlushTimer {
    /// Each pipeline with the number of its oldest slot, which changes when the pipeline writes.
    waiting: RefCell<Vec<(Weak<Pipeline>, u32)>>,
    has_work: Notify,
}

impl FlushTimer {
    #[inline]
    pub(super) fn add(&self, pipeline: Weak<Pipeline>, head: u32) {
        let mut waiting = self.waiting.borrow_mut();
        if waiting.is_empty() {
            self.has_work.notify_one();
        }
        waiting.push((pipeline, head));
    }

    pub async fn run(self: Rc<Self>) {
        let mut due = Vec::new();
        loop {
            if self.waiting.borrow().is_empty() {
                self.has_work.notified().await;
            }
            std::mem::swap(&mut due, &mut self.waiting.borrow_mut());
            tokio::time::sleep(TICK).await;
            for (pipeline, head) in due.drain(..) {
                if let Some(pipeline) = pipeline.upgrade()
                    && pipeline.head() == head
                {
                    pipeline.wake_overdue();
                }
            }
        }
    }
}
