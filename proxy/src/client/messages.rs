//! Pub/sub messages on their way to a client. While memory is tight they are read only as fast as the
//! client takes them, and the rest wait at the server, under its own limits.

use std::io;
use std::rc::{Rc, Weak};
use std::task::{Context, Poll};

use cacheway_protocol::{Input, Output};

use super::account::Turn;
use super::intake::{Intake, Read};
use super::pipeline::{Overrun, Pipeline, Ring};
use crate::net::Stream;

/// Reads one of a subscriber's connections, at the subscriber's cost.
pub struct MessageIntake {
    pipeline: Weak<Pipeline>,
    intake: Intake,
    turn: Turn,
    charged: usize,
    /// Whether reading has been put off since the server last had nothing more to send.
    is_behind: bool,
    /// Whether the last read was put off.
    pub is_paused: bool,
}

impl Pipeline {
    pub fn push_messages(&self, messages: &mut Output) {
        let ring = &mut *self.ring.borrow_mut();
        if !messages.is_empty() {
            ring.last_reply = messages.len();
        }
        ring.messages.append(messages);
        self.account.set_charge(ring.footprint());
        self.wake();
    }

    /// Wakes the subscriptions' readers, if the client has taken all that they had read.
    #[inline]
    pub fn resume_messages(&self, is_behind: bool) {
        let ring = &mut *self.ring.borrow_mut();
        ring.pace.is_behind = is_behind;
        if !ring.message_readers.is_empty() && !ring.holds_messages_back() {
            for waker in ring.message_readers.drain(..) {
                waker.wake();
            }
        }
    }
}

impl Ring {
    fn holds_messages_back(&self) -> bool {
        self.pace.is_behind || !self.messages.is_empty()
    }
}

impl MessageIntake {
    pub fn new(pipeline: &Rc<Pipeline>) -> MessageIntake {
        MessageIntake {
            pipeline: Rc::downgrade(pipeline),
            intake: Intake::default(),
            turn: Turn::new(pipeline.account.ledger().clone()),
            charged: 0,
            is_behind: false,
            is_paused: false,
        }
    }

    /// Like [`crate::net::poll_fill`].
    pub fn poll_fill(
        &mut self,
        stream: &mut Stream,
        context: &mut Context,
        input: &mut Input,
    ) -> Poll<io::Result<usize>> {
        let Some(pipeline) = self.pipeline.upgrade() else { return Poll::Ready(Ok(0)) };
        let allowance = pipeline.account.ledger().allowance();
        self.intake.compact(input);
        self.charge(&pipeline, input);
        let read = Read::plan(input, allowance);
        let lacking = read.lacks(0, allowance);
        let mut ring = pipeline.ring.borrow_mut();
        let is_rationed = allowance.is_tight || lacking.is_some();
        let may_read = if is_rationed && ring.holds_messages_back() {
            if !ring.message_readers.iter().any(|waker| waker.will_wake(context.waker())) {
                ring.message_readers.push(context.waker().clone());
            }
            false
        } else {
            lacking.is_none_or(|size| pipeline.account.ask(size, &mut self.turn, context.waker()))
        };
        drop(ring);
        self.turn.keep_if_wanted();
        self.is_paused = !may_read;
        if !may_read {
            self.is_behind = true;
            return Poll::Pending;
        }
        let count = self.intake.poll_read(stream, context, input, read);
        self.charge(&pipeline, input);
        match count {
            Poll::Pending => self.is_behind &= !input.is_empty(),
            // Subscribing anew would hide the gap from the client.
            Poll::Ready(Ok(0) | Err(_)) if self.is_behind => {
                pipeline.ring.borrow_mut().overrun.get_or_insert(Overrun::MessagesLost);
                pipeline.wake();
            }
            Poll::Ready(_) => {}
        }
        count
    }

    fn charge(&mut self, pipeline: &Pipeline, input: &Input) {
        let size = self.intake.footprint(input, 0);
        let ring = &mut *pipeline.ring.borrow_mut();
        ring.message_buffers =
            ring.message_buffers - std::mem::replace(&mut self.charged, size) + size;
        pipeline.account.set_charge(ring.footprint());
        pipeline.account.settle();
    }
}

impl Drop for MessageIntake {
    fn drop(&mut self) {
        if let Some(pipeline) = self.pipeline.upgrade() {
            self.charge(&pipeline, &Input::default());
        }
    }
}
