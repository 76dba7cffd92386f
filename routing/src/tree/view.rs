//! Deciding where a request goes, and looking further ahead, without changing anything.

use std::time::{Duration, Instant};

use cacheway_protocol::{Reply, Request};

use super::route::{Logic, Selector};
use super::{Condition, Hop, RouteNode, Router, ServerId, Step, Target};

/// What a route may know while it decides. Unlike a [`Router`], it can't send, lock or spawn.
#[derive(Clone, Copy)]
pub(crate) struct View<'a>(pub(super) &'a Router);

impl View<'_> {
    pub fn now(self) -> Instant {
        self.0.host().now()
    }

    pub fn unix_time(self) -> Duration {
        self.0.host().unix_time()
    }

    /// Whether the key was hot as the client named it, before any rewriting.
    pub fn is_hot(self) -> bool {
        self.0.scope.as_ref().is_some_and(|scope| scope.is_hot)
    }

    pub fn share_keys(self, one: ServerId, other: ServerId) -> bool {
        self.0.host().share_keys(one, other)
    }

    pub fn is_up(self, server: ServerId, key: &[u8]) -> bool {
        !self.0.host().condition(server, key).is_down
    }

    /// The condition of the server that `request` would reach first.
    pub fn condition(self, target: Target, request: &Request) -> Condition {
        let node = match target.hop() {
            Hop::Server(server) => return self.0.host().condition(server, request.key()),
            Hop::Route(node) => node,
        };
        match self.step(node, request) {
            // A route that can recover may well answer though its first server is down.
            Step::Try { target, .. } => {
                Condition { is_down: false, ..self.condition(target, request) }
            }
            Step::To(next) | Step::Handle(next) => self.condition(next, request),
            Step::Changed(next, changed) | Step::Renamed(next, changed) => {
                self.condition(next, &changed)
            }
            Step::Answer(_) | Step::Serve => Condition::default(),
        }
    }

    #[inline]
    pub(super) fn step(self, node: u32, request: &Request) -> Step {
        match &self.0.node(node).logic {
            Logic::Forward(next) => Step::To(*next),
            Logic::Route(route) => route.step(self, request),
            Logic::Selector(selector) if request.is_multi_key() => {
                match self.select_common(&**selector, request) {
                    Some(next) => Step::To(next),
                    None => Step::Answer(Ok(Reply::cross_slot())),
                }
            }
            Logic::Selector(selector) => Step::To(selector.select(self, request.key())),
        }
    }

    /// Keys that different rules match still go together if those rules lead to the same place.
    fn select_common(self, selector: &dyn Selector, request: &Request) -> Option<Target> {
        let way = |key| {
            let next = move |target: &Target| self.select(self.0.tree().node(target.hop())?, key);
            std::iter::successors(Some(selector.select(self, key)), next)
        };
        let keys = request.keys();
        let mut first = way(keys.first().copied().unwrap_or_default());
        first.find(|stop| {
            keys.iter().skip(1).all(|key| way(key).any(|other| other.hop() == stop.hop()))
        })
    }

    /// Where `key` goes from `node`, if that depends on the key alone.
    #[inline(always)]
    pub(super) fn select(self, node: &RouteNode, key: &[u8]) -> Option<Target> {
        match &node.logic {
            Logic::Forward(next) => Some(*next),
            Logic::Selector(selector) => Some(selector.select(self, key)),
            Logic::Route(_) => None,
        }
    }
}
