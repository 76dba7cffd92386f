//! A write whose prefix names several routes.

use std::collections::HashSet;
use std::sync::Arc;

use cacheway_protocol::{Effect, Failure, Origin, Outcome, Request};
use futures_util::future::join_all;

use super::Targets;
use crate::routes::background::Background;
use crate::routes::copies::{Copies, is_taken};
use crate::tree::{Builder, Event, Router, Target};
use crate::yaml::Path;

pub(super) struct Broadcast {
    copies: Copies,
    background: Option<Background>,
    invalidated: Arc<Event>,
}

impl Broadcast {
    pub fn new(all: &[Target], background: bool, builder: &mut Builder, path: &Path) -> Broadcast {
        Broadcast {
            copies: Copies::new(all, builder, path),
            background: background.then(|| Background::new(builder)),
            invalidated: builder.event("broadcast_missed"),
        }
    }

    /// The first target's outcome is the answer.
    pub async fn write(&self, router: &Router, mut targets: Targets, request: Request) -> Outcome {
        if !request.effect().is_repeatable() {
            // Two routes to the same servers would apply it twice.
            let mut seen = HashSet::new();
            targets.retain(|target| seen.insert(router.tree().places(*target, &request)));
        }
        let (copies, request) = (self.copies.with_targets(targets), request.detached());
        let lead = copies.call(router, 0, &request);
        let others: Vec<_> =
            copies.others(0).map(|index| copies.call(router, index, &request)).collect();
        let lead = lead.await;

        // A route that sends an invalidation relies on it having happened.
        let background = self.background.as_ref().filter(|_| request.origin() == Origin::Client);
        let bytes = request.size();
        let write = Write { router: router.clone(), copies, request, lead: lead.clone() };
        let invalidated = self.invalidated.clone();
        let finish = async move { write.settle(join_all(others).await, &invalidated).await };
        let left = match background {
            Some(background) => background.start(router, bytes, finish),
            None => Some(finish),
        };
        if let Some(finish) = left {
            finish.await?;
        }
        lead
    }
}

/// A write that the first of its routes has answered.
struct Write {
    router: Router,
    copies: Copies,
    request: Request,
    lead: Outcome,
}

impl Write {
    /// Invalidates the other routes that may still hold the older value.
    async fn settle(self, others: Vec<Outcome>, invalidated: &Event) -> Result<(), Failure> {
        let Write { router, copies, request, lead } = self;
        let is_conditional = request.effect() == Effect::Update;
        if is_conditional && lead.as_ref().is_ok_and(|reply| !request.may_have_changed(reply)) {
            return Ok(());
        }
        // Each route decides a conditional write by its own state, and so can end up elsewhere.
        let is_current = |index: &usize| {
            let other = &others[index - 1];
            is_taken(other) && !(is_conditional && lead.is_ok() && *other != lead)
        };
        let (current, stale): (Vec<usize>, Vec<usize>) = copies.others(0).partition(is_current);
        if stale.is_empty() {
            return Ok(());
        }
        invalidated.add();
        let written = is_taken(&lead).then_some(0).into_iter().chain(current);
        copies.invalidate(&router, &request, &request.subjects(), written, stale.into_iter()).await
    }
}
