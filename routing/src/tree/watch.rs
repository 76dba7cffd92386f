//! Seeing the outcome of a request that a route has passed on.

use std::cell::{Cell, LazyCell};
use std::collections::HashMap;
use std::rc::Rc;

use cacheway_protocol::{Outcome, Reply, Request, Status};

use super::{ChildRole, ReplyTo, Router, Sink, Target};

/// Has a route serve a request whose [`super::Step::Try`] has failed or missed.
pub(super) struct Recovery {
    pub router: Router,
    pub node: u32,
    pub request: Request,
    pub target: Target,
    pub on_miss: bool,
}

impl Recovery {
    #[inline]
    pub fn before(self, reply_to: ReplyTo) -> ReplyTo {
        reply_to.after(move |outcome, reply_to| match outcome {
            Ok(reply) if !(self.on_miss && self.leaves_open(&reply)) => {
                reply_to.deliver(Ok(reply));
            }
            _ => self.router.serve(self.node, self.request, Some((self.target, outcome)), reply_to),
        })
    }

    /// A copy on the side can only spare a read, so its refusal is no answer either.
    #[inline]
    fn leaves_open(&self, reply: &Reply) -> bool {
        self.request.may_have_missed(reply)
            || (reply.status() == Status::Refused
                && self.router.node(self.node).description.later_children == ChildRole::Aside)
    }
}

/// Puts the keys of `request` into the outcome of its `renamed` twin.
pub(crate) fn with_original_keys(
    request: &Request,
    renamed: &Request,
    outcome: Outcome,
) -> Outcome {
    if !request.reply_names_keys() {
        return outcome;
    }
    let new_names: LazyCell<HashMap<_, _>, _> =
        LazyCell::new(|| request.keys().into_iter().zip(renamed.keys()).collect());
    Ok(request.restore_keys(outcome?, |key| new_names.get(key).copied().unwrap_or(key).to_vec()))
}

impl ReplyTo {
    /// A way back that calls `then` with the outcome and with this one, which `then` must answer.
    #[inline]
    pub(crate) fn after(self, then: impl FnOnce(Outcome, ReplyTo) + 'static) -> ReplyTo {
        ReplyTo::new(Rc::new(Watch(Cell::new(Some((then, self))))), 0)
    }
}

struct Watch<F>(Cell<Option<(F, ReplyTo)>>);

impl<F: FnOnce(Outcome, ReplyTo)> Sink for Watch<F> {
    fn complete(&self, _: u64, outcome: Outcome) {
        if let Some((then, reply_to)) = self.0.take() {
            then(outcome, reply_to);
        }
    }
}
