//! Walking a request down the tree.

use std::any::Any;
use std::cell::OnceCell;
use std::num::NonZeroU32;
use std::rc::Rc;
use std::sync::Arc;

use cacheway_protocol::{Origin, Outcome, Reply, Request};

use super::call::Scope;
use super::meter::Tally;
use super::watch::Then;
use super::{Condition, Hop, Host, ReplyTo, Route, ServerId, Step, Target, Tree};

/// One worker's way into one tree. It is cheap to clone, and keeps the tree alive.
#[derive(Clone)]
pub struct Router {
    pub(super) worker: Rc<PerWorker>,
    pub(super) scope: Option<Rc<Scope>>,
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
    pub(super) fn route(&self, index: u32) -> &dyn Route {
        &*self.worker.tree.nodes[index as usize].route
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
            let (key, trail, nodes) =
                (request.key(), &mut reply_to.trail, &self.worker.tree.nodes[..]);
            while !trail.is_full() {
                if let Some(meter) = target.meter() {
                    trail.push(&self.worker, meter, true);
                }
                let node = match target.hop() {
                    Hop::Route(node) => node,
                    Hop::Server(server) => {
                        return journey.max(self.host().send(server, request, reply_to, None));
                    }
                };
                let route = &*nodes[node as usize].route;
                target = if let Some(next) = route.select(self, key) {
                    next
                } else if let (Journey::Direct, Some(first), Some(node)) =
                    (journey, route.reads_first_from(), NonZeroU32::new(node))
                {
                    trail.fall_back_on(&self.worker, node);
                    journey = Journey::Indirect;
                    first
                } else {
                    // Its meter is on the trail already.
                    target = Target::new(Hop::Route(node), None);
                    break;
                };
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
            if let Some(meter) = target.meter().filter(|_| request.origin() == Origin::Client) {
                if reply_to.trail.is_full() {
                    reply_to = reply_to.with_new_trail();
                }
                reply_to.trail.push(&self.worker, meter, !request.effect().writes());
            }
            let node = match target.hop() {
                Hop::Route(node) => node,
                Hop::Server(server) => return journey.max(self.send(server, request, reply_to)),
            };
            target = match self.route(node).step(self, &request) {
                Step::To(next) => next,
                Step::Changed(next, changed) => {
                    request = changed;
                    next
                }
                Step::Answer(outcome) => {
                    reply_to.deliver(outcome);
                    return journey;
                }
                Step::Translate(next, changed) => {
                    reply_to = self.watch(
                        node,
                        std::mem::replace(&mut request, changed),
                        reply_to,
                        Then::Translate,
                    );
                    next
                }
                Step::Try { target, on_miss } => {
                    journey = Journey::Indirect;
                    reply_to = self.watch(
                        node,
                        request.clone(),
                        reply_to,
                        Then::Recover { target, on_miss },
                    );
                    target
                }
                Step::Handle => {
                    return journey.max(self.route(node).handle(self, request, reply_to));
                }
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
        if let Some(absent) =
            scope.spares(self.tree(), server, &request).then(|| request.miss()).flatten()
        {
            reply_to.deliver(Ok(absent));
            return Journey::Direct;
        }
        let caller = scope.caller.as_ref().filter(|_| request.origin() == Origin::Client);
        self.host().send(server, request, reply_to, caller)
    }

    pub(super) fn serve(
        self,
        node: u32,
        request: Request,
        tried: Option<(Target, Outcome)>,
        reply_to: ReplyTo,
    ) {
        let host = self.worker.host.clone();
        host.spawn(Box::pin(async move {
            reply_to.deliver(self.route(node).serve(&self, request, tried).await)
        }));
    }

    /// The step of a route that only selects by key. Several keys must agree on a way.
    #[inline]
    pub(crate) fn select(&self, route: &impl Route, request: &Request) -> Step {
        let target = if request.is_multi_key() {
            self.select_common(route, request)
        } else {
            route.select(self, request.key())
        };
        target.map_or_else(|| Step::Answer(Ok(Reply::cross_slot())), Step::To)
    }

    /// Keys that different rules match still go together if those rules lead to the same place.
    fn select_common(&self, route: &dyn Route, request: &Request) -> Option<Target> {
        let way = |key| {
            std::iter::successors(route.select(self, key), move |target| match target.hop() {
                Hop::Route(node) => self.route(node).select(self, key),
                Hop::Server(_) => None,
            })
        };
        let keys = request.keys();
        let mut first = way(keys.first().copied().unwrap_or_default());
        first.find(|stop| {
            keys.iter().skip(1).all(|key| way(key).any(|other| other.hop() == stop.hop()))
        })
    }

    /// The condition of the server that `request` would reach first. Sends nothing.
    pub(crate) fn condition(&self, target: Target, request: &Request) -> Condition {
        match target.hop() {
            Hop::Server(server) => self.host().condition(server, request.key()),
            Hop::Route(node) => match self.route(node).peek(self, request) {
                // A route that can recover may well answer though its first server is down.
                Step::Try { target, .. } => {
                    Condition { is_down: false, ..self.condition(target, request) }
                }
                Step::To(next) => self.condition(next, request),
                Step::Changed(next, changed) | Step::Translate(next, changed) => {
                    self.condition(next, &changed)
                }
                Step::Answer(_) | Step::Handle | Step::Serve => Condition::default(),
            },
        }
    }
}
