//! The way back: where a request's outcome goes, and who learns of it on the way.

use std::num::NonZeroU32;
use std::rc::Rc;

use cacheway_protocol::{Outcome, Request};

use super::router::PerWorker;
use super::{Journey, Router, Verdict};

/// Something that waits for outcomes.
pub trait Sink {
    fn complete(&self, tag: u64, outcome: Outcome);

    /// The request that awaits its outcome, if the sink keeps it.
    fn request(&self, _tag: u64) -> Option<Request> {
        None
    }
}

/// Where one request's outcome goes.
pub struct ReplyTo {
    sink: Rc<dyn Sink>,
    tag: u64,
    pub(super) trail: Trail,
}

/// What a request has passed on its way down the tree.
#[derive(Default)]
pub(super) struct Trail {
    /// `None` while the trail is empty.
    worker: Option<Rc<PerWorker>>,
    meters: [u16; 3],
    len: u8,
    reads: bool,
    /// The route that takes over if the request fails. Its children come before it in the tree, so
    /// it is never the first.
    fallback: Option<NonZeroU32>,
    /// The meters before this one count the fallback's outcome, and not the failure.
    first_below_fallback: u8,
}

impl ReplyTo {
    #[inline]
    pub fn new(sink: Rc<dyn Sink>, tag: u64) -> ReplyTo {
        ReplyTo { sink, tag, trail: Trail::default() }
    }

    #[inline(always)]
    pub fn deliver(self, outcome: Outcome) {
        if outcome.is_err() && self.trail.fallback.is_some() {
            return self.fall_back(outcome);
        }
        self.trail.count(0, &outcome);
        self.sink.complete(self.tag, outcome);
    }

    /// Whether both are parts of one command, going straight back to its client. A sink that takes
    /// parts puts the command's number in the high half of their tags.
    #[inline]
    pub fn is_same_command(&self, other: &ReplyTo) -> bool {
        Rc::ptr_eq(&self.sink, &other.sink)
            && self.tag >> 32 == other.tag >> 32
            && self.trail.fallback.or(other.trail.fallback).is_none()
    }

    /// Delivers an outcome that no server was asked for.
    pub(crate) fn answer(self, outcome: Outcome) -> Journey {
        self.deliver(outcome);
        Journey::Direct
    }

    #[cold]
    fn fall_back(mut self, failure: Outcome) {
        let Some(node) = self.trail.fallback.take() else { return self.deliver(failure) };
        let Some((worker, request)) = self.trail.worker.clone().zip(self.sink.request(self.tag))
        else {
            return self.deliver(failure);
        };
        self.trail.count(self.trail.first_below_fallback, &failure);
        self.trail.len = self.trail.first_below_fallback;
        let router = Router { worker, scope: None };
        let first = router.node(node.get()).description.reads_first_from;
        router.serve(node.get(), request, first.map(|first| (first, failure)), self);
    }
}

impl Trail {
    #[inline]
    pub fn is_full(&self) -> bool {
        usize::from(self.len) >= self.meters.len()
    }

    #[inline]
    pub fn push(&mut self, worker: &Rc<PerWorker>, meter: u16, reads: bool) {
        self.worker.get_or_insert_with(|| worker.clone());
        self.meters[usize::from(self.len)] = meter;
        self.len += 1;
        self.reads = reads;
    }

    #[inline]
    pub fn fall_back_on(&mut self, worker: &Rc<PerWorker>, node: NonZeroU32) {
        self.worker.get_or_insert_with(|| worker.clone());
        self.fallback = Some(node);
        self.first_below_fallback = self.len;
    }

    #[inline]
    fn count(&self, first: u8, outcome: &Outcome) {
        let Some(worker) = &self.worker else { return };
        let verdict = Verdict::of(self.reads, outcome);
        for &meter in &self.meters[first.into()..self.len.into()] {
            worker.tallies[usize::from(meter)].add(verdict);
        }
    }
}
