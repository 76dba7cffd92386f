//! The guard in front of a route whose source has a `max_lag`: while the source is further behind
//! than that, reads miss or fail. Writes and deletes pass.

use std::sync::Arc;
use std::time::Duration;

use cacheway_protocol::{Cause, Failure, Origin, Request};

use crate::settings::WhenBehind;
use crate::tree::{Branch, Event, Freshness, Journey, ReplyTo, Route, Router, Step, Target, View};

pub(super) struct LagGuard {
    pub route: Target,
    pub source: String,
    pub freshness: Arc<Freshness>,
    pub max_lag: Duration,
    pub when_behind: WhenBehind,
    pub refused: Arc<Event>,
}

impl Route for LagGuard {
    fn step(&self, view: View, request: &Request) -> Step {
        let reads = request.origin() == Origin::Client
            && (!request.effect().writes() || request.is_retiming_read());
        if reads && self.freshness.lag(view.now()).is_none_or(|lag| lag > self.max_lag) {
            Step::Handle(self.route)
        } else {
            Step::To(self.route)
        }
    }

    fn handle(&self, _: &Router, request: Request, reply_to: ReplyTo) -> Journey {
        self.refused.add();
        let message = format!("source {} is behind by more than its max_lag", self.source);
        let mut failure = Failure::new(request.protocol(), Cause::Error, &message);
        failure.shown_as_miss = self.when_behind == WhenBehind::Miss;
        reply_to.answer(Err(failure))
    }

    fn branches(&self, _: &Request) -> Vec<Branch> {
        vec![Branch::new("", self.route)]
    }
}
