//! Walking a request down the tree.

use std::any::Any;
use std::cell::OnceCell;
use std::num::NonZeroU32;
use std::rc::{Rc, Weak};
use std::sync::Arc;

use cacheway_protocol::{Origin, Request};

use super::call::Scope;
use super::meter::Tally;
use super::route::{Logic, nothing_here, unserved};
use super::watch::{Recovery, with_original_keys};
use super::{Hop, Host, ReplyTo, RouteNode, ServerId, Step, Target, Tree, Tried, View};

/// One worker's way into one tree. It is cheap to clone, and keeps the tree alive.
#[derive(Clone)]
pub struct Router {
    pub(super) worker: Rc<PerWorker>,
    pub(super) scope: Option<Rc<Scope>>,
}

/// A router for a route's state on a worker, which would otherwise keep itself alive.
pub(crate) struct WeakRouter(Weak<PerWorker>);

impl WeakRouter {
    pub fn of(router: &Router) -> WeakRouter {
        WeakRouter(Rc::downgrade(&router.worker))
    }

    /// `None` once a reload has replaced the tree.
    pub fn upgrade(&self) -> Option<Router> {
        Some(Router { worker: self.0.upgrade()?, scope: None })
    }
}

pub(super) struct PerWorker {
    pub tree: Arc<Tree>,
    host: Rc<dyn Host>,
    pub tallies: Vec<Arc<Tally>>,
    locals: Box<[OnceCell<Box<dyn Any>>]>,
}

/// Whether a request keeps its place in line.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Journey {
    /// It is in one server's queue, or answered, and goes nowhere else.
    Direct,
    /// It may take further steps, which a later request could overtake.
    Indirect,
}

impl Router {
    /// `tallies` has an entry for each of the tree's meters.
    pub fn new(tree: Arc<Tree>, host: Rc<dyn Host>, tallies: Vec<Arc<Tally>>) -> Router {
        let locals = (0..tree.local_slots).map(|_| OnceCell::new()).collect();
        Router { worker: Rc::new(PerWorker { tree, host, tallies, locals }), scope: None }
    }

    pub fn tree(&self) -> &Arc<Tree> {
        &self.worker.tree
    }

    pub(crate) fn host(&self) -> &dyn Host {
        &*self.worker.host
    }

    /// This worker's state for the route that was given `slot` when it was built.
    pub(crate) fn local<T: Default + 'static>(&self, slot: usize) -> Rc<T> {
        let state = self.worker.locals[slot].get_or_init(|| Box::new(Rc::<T>::default()));
        state.downcast_ref::<Rc<T>>().cloned().unwrap_or_default()
    }

    #[inline]
    pub(crate) fn view(&self) -> View<'_> {
        View(self)
    }

    #[inline]
    pub(super) fn node(&self, index: u32) -> &RouteNode {
        &self.worker.tree.nodes[index as usize]
    }

    /// Like [`Self::dispatch`], for a client's request that the sink keeps: see
    /// [`super::Sink::request`]. A read of one key then passes selectors and one failover without
    /// being copied, and without an allocation.
    #[inline(always)]
    pub fn dispatch_kept(
        &self,
        mut target: Target,
        request: Request,
        mut reply_to: ReplyTo,
    ) -> Journey {
        let mut journey = Journey::Direct;
        if !request.effect().writes() && !request.is_multi_key() && self.scope.is_none() {
            let key = request.key();
            let trail = &mut reply_to.trail;
            while !trail.is_full() {
                if let Some(meter) = target.meter() {
                    trail.push(&self.worker, meter, true);
                }
                let index = match target.hop() {
                    Hop::Route(index) => index,
                    Hop::Server(server) => {
                        return journey.max(self.host().send(server, request, reply_to, None));
                    }
                };
                let node = self.node(index);
                if let Some(next) = self.view().select(node, key) {
                    target = next;
                } else if journey == Journey::Direct
                    && let Some(first) = node.description.reads_first_from
                    && let Some(index) = NonZeroU32::new(index)
                    && !request.has_cursor()
                {
                    trail.fall_back_on(&self.worker, index);
                    journey = Journey::Indirect;
                    target = first;
                } else if let Some(next) = node.description.passes_reads_to {
                    target = next;
                } else {
                    // The node's meter is on the trail already.
                    target = Target::new(Hop::Route(index), None);
                    break;
                }
            }
        }
        journey.max(self.dispatch(target, request, reply_to))
    }

    /// Sends `request` down from `target`. `reply_to` is always answered, perhaps at once.
    pub fn dispatch(
        &self,
        mut target: Target,
        mut request: Request,
        mut reply_to: ReplyTo,
    ) -> Journey {
        let mut journey = Journey::Direct;
        loop {
            if let Some(meter) = target.meter()
                && request.origin() == Origin::Client
            {
                if reply_to.trail.is_full() {
                    reply_to = reply_to.after(|outcome, reply_to| reply_to.deliver(outcome));
                }
                reply_to.trail.push(&self.worker, meter, !request.effect().writes());
            }
            let node = match target.hop() {
                Hop::Route(node) => node,
                Hop::Server(server) => return journey.max(self.send(server, request, reply_to)),
            };
            target = match self.view().step(node, &request) {
                Step::To(next) => next,
                Step::Changed(next, changed) => {
                    request = changed;
                    next
                }
                Step::Renamed(next, renamed) => {
                    let original = std::mem::replace(&mut request, renamed);
                    if original.reply_names_keys() {
                        let renamed = request.clone();
                        reply_to = reply_to.after(move |outcome, reply_to| {
                            reply_to.deliver(with_original_keys(&original, &renamed, outcome));
                        });
                    }
                    next
                }
                Step::Answer(outcome) => return journey.max(reply_to.answer(outcome)),
                Step::Try { target, on_miss } => {
                    let router = self.clone();
                    let request = request.clone();
                    reply_to = Recovery { router, node, request, target, on_miss }.before(reply_to);
                    journey = Journey::Indirect;
                    target
                }
                Step::Handle(next) => match &self.node(node).logic {
                    Logic::Route(route) => {
                        return journey.max(route.handle(self, request, reply_to));
                    }
                    _ => next,
                },
                Step::Serve => {
                    self.clone().serve(node, request, None, reply_to);
                    return Journey::Indirect;
                }
            };
        }
    }

    #[inline]
    fn send(&self, server: ServerId, request: Request, reply_to: ReplyTo) -> Journey {
        let Some(scope) = &self.scope else {
            return self.host().send(server, request, reply_to, None);
        };
        if scope.spares(self.tree(), server, &request) {
            return reply_to.answer(Ok(nothing_here(&request).assumed()));
        }
        let server = scope.instead_of(server, &request);
        let caller = if request.origin() == Origin::Client { scope.caller.as_ref() } else { None };
        self.host().send(server, request, reply_to, caller)
    }

    /// Has the route at `node` answer the request, in a task of its own.
    pub(super) fn serve(self, node: u32, request: Request, tried: Tried, reply_to: ReplyTo) {
        let host = self.worker.host.clone();
        let blocks = request.blocking().is_some();
        let task = Box::pin(async move {
            reply_to.deliver(match &self.node(node).logic {
                Logic::Route(route) => route.serve(&self, request, tried).await,
                _ => Err(unserved(&request)),
            });
        });
        if blocks { host.spawn_blocked(task) } else { host.spawn(task) }
    }
}
