//! What every route provides.

use std::borrow::Cow;

use cacheway_protocol::{Cause, Failure, Outcome, Reply, Request};
use futures_util::future::LocalBoxFuture;

use super::{Journey, ReplyTo, Router, Target};

pub(crate) type Serving<'a> = LocalBoxFuture<'a, Outcome>;

/// A route's decision, made without waiting. The earlier kinds cost less.
pub(crate) enum Step {
    To(Target),
    /// Send this request instead.
    Changed(Target, Request),
    Answer(Outcome),
    /// Send this request instead, and pass its reply through [`Route::translate`].
    Translate(Target, Request),
    /// Send it on. If it fails, or if `on_miss` is set and it may have missed, call [`Route::serve`].
    Try {
        target: Target,
        on_miss: bool,
    },
    /// Call [`Route::handle`].
    Handle,
    /// Call [`Route::serve`].
    Serve,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Standing {
    Serving,
    /// They hold copies on the side: flushed with the rest, and never scanned.
    Aside,
    /// They belong to somebody else, and only ever get deletes.
    Remote,
}

/// One place where a route may send a request.
pub(crate) struct Branch {
    /// Why or when the request goes there.
    pub reason: Cow<'static, str>,
    pub target: Target,
    /// The request as it goes there, if the route changes its key.
    pub request: Option<Request>,
}

impl Branch {
    pub fn new(reason: impl Into<Cow<'static, str>>, target: Target) -> Branch {
        Branch { reason: reason.into(), target, request: None }
    }
}

pub(crate) trait Route: Send + Sync {
    fn step(&self, router: &Router, request: &Request) -> Step;

    /// Everywhere the request may go, its usual way first. Sends nothing.
    fn branches(&self, request: &Request) -> Vec<Branch>;

    /// Answers a request that takes more than one step. `tried` is what a [`Step::Try`] came to.
    /// The client's later requests on the same key wait until this is done.
    fn serve<'a>(
        &'a self,
        _router: &'a Router,
        request: Request,
        _tried: Option<(Target, Outcome)>,
    ) -> Serving<'a> {
        Box::pin(std::future::ready(Err(unserved(&request))))
    }

    /// Takes a request over without waiting. `reply_to` must be answered.
    fn handle(&self, _router: &Router, request: Request, reply_to: ReplyTo) -> Journey {
        reply_to.deliver(Err(unserved(&request)));
        Journey::Direct
    }

    fn translate(&self, _request: &Request, reply: Reply) -> Reply {
        reply
    }

    /// For a route that picks a child by key alone, and does nothing else: that child.
    fn select(&self, _router: &Router, _key: &[u8]) -> Option<Target> {
        None
    }

    /// For a route that sends every read to one child, and only serves it if that fails: that child.
    fn reads_first_from(&self) -> Option<Target> {
        None
    }

    /// Where the request would go first. A route whose `step` has side effects overrides this.
    fn peek(&self, router: &Router, request: &Request) -> Step {
        self.step(router, request)
    }

    /// What its children after the first are to clients.
    fn later_children(&self) -> Standing {
        Standing::Serving
    }

    /// Whether it asks which client a request is from, or whether its key is hot.
    fn needs_client(&self) -> bool {
        false
    }

    /// Whether servers know keys by other names than clients do.
    fn renames_keys(&self) -> bool {
        false
    }

    fn prefixes(&self) -> Vec<&str> {
        Vec::new()
    }

    /// For a route that shares keys out at random: what makes its choice differ from another's.
    fn share_salt(&self) -> Option<&str> {
        None
    }
}

fn unserved(request: &Request) -> Failure {
    Failure::new(request.protocol(), Cause::Error, "this route can't serve the request")
}
