//! Commands that block. One whose key moves is called back and sent to the new owner, since nothing
//! would ever wake it at the old one.

use std::pin::pin;
use std::rc::Rc;

use cacheway_protocol::{Outcome, Request, Status};
use cacheway_routing::tree::Location;

use super::RedisSession;

/// A server, its database, and a key's name there.
type Place = (Location, Option<u16>, Vec<u8>);

impl RedisSession {
    pub(super) async fn block(self: Rc<Self>, request: Request) -> Outcome {
        self.is_blocking.set(true);
        // The client may have left already, and the session must get to see that it was blocking.
        if let Some(pipeline) = self.pipeline.upgrade() {
            pipeline.wake();
        }
        let outcome = loop {
            if let Some(outcome) = self.wait_unless_moved(&request).await {
                break outcome;
            }
        };
        self.is_blocking.set(false);
        self.pinned.release_idle();
        outcome
    }

    async fn wait_unless_moved(&self, request: &Request) -> Option<Outcome> {
        let place = self.place_of(request);
        let mut call = pin!(self.call_pinned(request.clone()));
        tokio::select! {
            biased;
            outcome = &mut call => return Some(outcome),
            () = self.moved_from(place, request) => {}
        }
        let outcome = self.pinned.recall(call).await;
        outcome.as_ref().is_ok_and(|reply| reply.status() != Status::Miss).then_some(outcome)
    }

    /// Completes once no write can reach `place` any more, so that no element is lost on its way out.
    async fn moved_from(&self, place: Option<Place>, request: &Request) {
        let shared = &self.listener.shared;
        loop {
            shared.handoffs.published.notified().await;
            if !shared.lasting.is_changing() && self.place_of(request) != place {
                return;
            }
        }
    }

    fn place_of(&self, request: &Request) -> Option<Place> {
        let settings = self.listener.settings();
        let tree = settings.router.tree();
        let (server, request) = tree.first_stop(settings.root, request.clone())?;
        let endpoint = tree.endpoint(server);
        Some((endpoint.location.clone(), endpoint.pool.database, request.key().to_vec()))
    }
}
