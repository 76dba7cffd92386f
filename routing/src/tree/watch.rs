//! Letting a route see the outcome of a request that it has passed on.

use std::cell::Cell;
use std::rc::Rc;

use cacheway_protocol::{Outcome, Request};

use super::{ReplyTo, Router, Sink, Target};

pub(super) enum Then {
    Translate,
    Recover { target: Target, on_miss: bool },
}

struct Watch {
    router: Router,
    node: u32,
    request: Request,
    then: Then,
    reply_to: Cell<Option<ReplyTo>>,
}

impl Router {
    #[inline]
    pub(super) fn watch(
        &self,
        node: u32,
        request: Request,
        reply_to: ReplyTo,
        then: Then,
    ) -> ReplyTo {
        let (router, reply_to) = (self.clone(), Cell::new(Some(reply_to)));
        ReplyTo::new(Rc::new(Watch { router, node, request, then, reply_to }), 0)
    }
}

impl Sink for Watch {
    fn complete(&self, _: u64, outcome: Outcome) {
        let Some(reply_to) = self.reply_to.take() else { return };
        let Watch { router, node, request, .. } = self;
        match (&self.then, outcome) {
            (Then::Translate, outcome) => {
                reply_to.deliver(outcome.map(|reply| router.route(*node).translate(request, reply)))
            }
            (Then::Recover { on_miss, .. }, Ok(reply))
                if !(*on_miss && request.may_have_missed(&reply)) =>
            {
                reply_to.deliver(Ok(reply))
            }
            (Then::Recover { target, .. }, outcome) => {
                router.clone().serve(*node, request.clone(), Some((*target, outcome)), reply_to)
            }
        }
    }
}
