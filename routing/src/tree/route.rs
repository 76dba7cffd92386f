//! What a node of the tree provides: a [`Selector`] or a [`Route`], and a [`Description`].

use std::borrow::Cow;
use std::time::Duration;

use cacheway_protocol::resp::Value;
use cacheway_protocol::{Cause, Failure, Outcome, Reply, Request};
use futures_util::future::LocalBoxFuture;

use super::{CopySet, Journey, Placing, ReplyTo, Router, Target, View};

/// A route that picks a child by key alone, and does nothing else.
pub(crate) trait Selector: Send + Sync {
    fn select(&self, view: View, key: &[u8]) -> Target;

    /// The child that the key goes to while all servers are up, and why.
    fn branch(&self, key: &[u8]) -> Branch;
}

/// The part of a route that decides where a key can live, apart from any tree.
pub(crate) trait Chooser: Send + Sync {
    /// Calls `follow` for each child that gets `key`, with the key as that child gets it.
    fn choose(&self, key: &[u8], follow: &mut dyn FnMut(Target, &[u8]));
}

pub(crate) trait Route: Send + Sync {
    /// Decides what is to be done, and changes nothing: routes above call it to look ahead, for
    /// requests that may never come. Whatever counts, spends or sends belongs in the methods below.
    fn step(&self, view: View, request: &Request) -> Step;

    /// Everywhere the request may go, its usual way first. `explain` prints these, and a route above
    /// finds the key's servers by them.
    fn branches(&self, request: &Request) -> Vec<Branch>;

    /// Takes a request over without waiting, after [`Step::Handle`]. It must answer `reply_to` or
    /// pass it on.
    fn handle(&self, _router: &Router, request: Request, reply_to: ReplyTo) -> Journey {
        reply_to.answer(Err(unserved(&request)))
    }

    /// Answers a request in several steps, after [`Step::Serve`], or after a [`Step::Try`] that came
    /// to `tried`. The client's later requests on the same key wait until this is done.
    fn serve<'a>(&'a self, _router: &'a Router, request: Request, _tried: Tried) -> Serving<'a> {
        Box::pin(std::future::ready(Err(unserved(&request))))
    }

    /// Every name that the route may have turned into `name`.
    fn names_before(&self, name: &[u8]) -> Vec<Vec<u8>> {
        vec![name.to_vec()]
    }

    /// Whether it can give two keys one name.
    fn merges_names(&self) -> bool {
        false
    }

    /// Itself, if its copies are refilled in the background.
    fn copy_set(&self) -> Option<&dyn CopySet> {
        None
    }
}

pub(super) fn unserved(request: &Request) -> Failure {
    Failure::new(request.protocol(), Cause::Error, "this route can't serve the request")
}

/// The child that a [`Step::Try`] went to, and what came of it.
pub(crate) type Tried = Option<(Target, Outcome)>;

pub(crate) type Serving<'a> = LocalBoxFuture<'a, Outcome>;

/// A route's decision. The earlier kinds cost less.
pub(crate) enum Step {
    To(Target),
    /// Send this request instead, which has the same keys.
    Changed(Target, Request),
    /// Send this request instead, which has other keys. The reply shows the original ones.
    Renamed(Target, Request),
    Answer(Outcome),
    /// Call [`Route::handle`], which usually passes the request on to this child.
    Handle(Target),
    /// Send it on. If it fails, or if `on_miss` is set and it may have missed, call [`Route::serve`].
    Try {
        target: Target,
        on_miss: bool,
    },
    /// Call [`Route::serve`].
    Serve,
}

impl Step {
    pub fn error(request: &Request, message: &str) -> Step {
        Step::Answer(Err(Failure::new(request.protocol(), Cause::Error, message)))
    }
}

/// The reply of a server that lacks the key and stores nothing.
pub(crate) fn nothing_here(request: &Request) -> Reply {
    // Only Redis has commands, such as INCR, with no reply for a key that stays absent.
    request.miss().unwrap_or_else(|| Value::Nil.reply(request.dialect().resp3))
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

/// What a route's children after the first are to a key. The order is by distance from clients.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum ChildRole {
    /// Each request goes to one child only.
    #[default]
    Alternative,
    /// It holds a copy that is as good as the first child's.
    Serving,
    /// It serves while the children before it are out.
    StandIn,
    /// It holds copies that reads may be answered from. Its keys are never listed.
    Aside,
    /// It gets a copy of the traffic, and no client sees its replies.
    Shadow,
    /// It belongs to somebody else, and only ever gets deletes.
    Remote,
}

/// What is fixed about one route. The tree gathers these over all the routes under a listener, so a
/// route never speaks for its children.
#[derive(Default)]
pub(crate) struct Description {
    pub later_children: ChildRole,
    /// Whether it asks which client a request is from, or whether its key is hot.
    pub needs_client: bool,
    /// Whether servers know keys by other names than clients do.
    pub renames_keys: bool,
    /// The child that gets every read, if the route only serves a read after that has failed.
    pub reads_first_from: Option<Target>,
    /// The child that gets every read, if the route does nothing else with one.
    pub passes_reads_to: Option<Target>,
    /// Needed unless a key can be in every child, under its own name.
    pub placing: Option<Placing>,
    /// The key prefixes that it has rules for.
    pub prefixes: Vec<String>,
    /// For a route that shares keys out at random: what makes its choice differ from another's.
    pub share_salt: Option<String>,
    /// Whether it stores nothing of its own, and lengthens no expiry time. A selector never does.
    pub keeps_lifetimes: bool,
    /// The longest that a value lives which it sends to a child after the first.
    pub later_lifetime: Option<Duration>,
}

impl Description {
    pub fn placing(placing: Placing) -> Description {
        Description { placing: Some(placing), ..Description::default() }
    }
}

pub(super) enum Logic {
    Forward(Target),
    Selector(Box<dyn Selector>),
    Route(Box<dyn Route>),
}

/// A route, ready to serve.
pub(crate) struct RouteNode {
    pub(super) logic: Logic,
    pub(super) description: Description,
    /// The route's key in the config, or `pool NAME`, or `route NAME`.
    pub(super) title: String,
    /// Each child, with the option that holds it.
    pub(super) children: Vec<(String, Target)>,
}

impl RouteNode {
    pub fn route(route: impl Route + 'static) -> RouteNode {
        RouteNode::new(Logic::Route(Box::new(route)))
    }

    pub fn selector(selector: impl Selector + 'static) -> RouteNode {
        RouteNode::new(Logic::Selector(Box::new(selector)))
    }

    /// Passes everything on to `child`.
    pub fn forward(child: Target) -> RouteNode {
        RouteNode::new(Logic::Forward(child))
    }

    /// Stands in for a route that couldn't be built, so that the rest can still be checked.
    pub fn placeholder() -> RouteNode {
        RouteNode::route(Unavailable("this route has an error".to_owned()))
    }

    /// A pool whose servers haven't been discovered. Even deletes fail: no server is known to owe them.
    pub fn empty_pool(name: &str) -> RouteNode {
        RouteNode::route(Unavailable(format!("pool {name} has no servers yet")))
    }

    pub fn described(self, description: Description) -> RouteNode {
        RouteNode { description, ..self }
    }

    fn new(logic: Logic) -> RouteNode {
        let description = Description::default();
        RouteNode { logic, description, title: String::new(), children: Vec::new() }
    }
}

struct Unavailable(String);

impl Route for Unavailable {
    fn step(&self, _: View, request: &Request) -> Step {
        Step::Answer(Err(Failure::new(request.protocol(), Cause::Down, &self.0)))
    }

    fn branches(&self, _: &Request) -> Vec<Branch> {
        Vec::new()
    }
}
