//! `coalesce`: identical reads in flight on one worker share one request.
//!
//! Writes, deletes and CAS reads pass through. A read joins another only if no write of the key has
//! begun since that one did.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;

use cacheway_protocol::{Outcome, Request};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::consistency::Reuse;
use crate::tree::{
    Branch, Builder, Event, Journey, ReplyTo, Route, RouteNode, RouteSpec, Router, Sink, Spec,
    Stamp, Step, Target, View,
};
use crate::yaml::Path;

/// Lets identical reads in flight share one request.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Coalesce")]
pub(crate) struct Config {
    route: RouteSpec,
}

impl Spec for Config {
    fn build(&self, builder: &mut Builder, path: &Path) -> RouteNode {
        let route = builder.child("", &self.route, &path.key("route"));
        RouteNode::route(Coalesce {
            reuse: Reuse::new(route, builder),
            slot: builder.local_slot(),
            joined: builder.event("coalesced"),
        })
    }
}

struct Coalesce {
    reuse: Reuse,
    slot: usize,
    joined: Arc<Event>,
}

/// The latest read in flight for each identity. Their number is bounded by the clients' windows.
type Flights = RefCell<HashMap<Box<[u8]>, Rc<Flight>>>;

struct Flight {
    router: Router,
    route: Target,
    flights: Rc<Flights>,
    identity: Box<[u8]>,
    stamp: Stamp,
    /// The read that was sent, and then those that joined it.
    readers: RefCell<Vec<(Request, ReplyTo)>>,
    has_landed: Cell<bool>,
}

impl Route for Coalesce {
    fn step(&self, _: View, request: &Request) -> Step {
        if request.is_shareable() {
            Step::Handle(self.reuse.route)
        } else {
            Step::To(self.reuse.route)
        }
    }

    fn handle(&self, router: &Router, request: Request, reply_to: ReplyTo) -> Journey {
        let flights = router.local::<Flights>(self.slot);
        let identity = request.identity();
        if let Some(flight) = flights.borrow().get(&identity[..])
            && router.tree().writes().is_current(&flight.stamp)
        {
            self.joined.add();
            flight.readers.borrow_mut().push((request, reply_to));
            // It may yet have to be sent by itself.
            return Journey::Indirect;
        }
        let Some(stamp) = self.reuse.stamp(router, &request) else {
            return router.dispatch(self.reuse.route, request, reply_to);
        };
        let flight = Rc::new(Flight {
            router: router.clone(),
            route: self.reuse.route,
            flights: flights.clone(),
            identity: identity[..].into(),
            stamp,
            readers: RefCell::new(vec![(request.clone(), reply_to)]),
            has_landed: Cell::new(false),
        });
        let journey = router.dispatch(self.reuse.route, request, ReplyTo::new(flight.clone(), 0));
        if !flight.has_landed.get() {
            flights.borrow_mut().insert(flight.identity.clone(), flight);
        }
        journey
    }

    fn branches(&self, request: &Request) -> Vec<Branch> {
        let reason = if request.is_shareable() { "unless the same read is in flight" } else { "" };
        vec![Branch::new(reason, self.reuse.route)]
    }
}

impl Sink for Flight {
    fn complete(&self, _: u64, outcome: Outcome) {
        self.has_landed.set(true);
        let mut flights = self.flights.borrow_mut();
        if flights.get(&self.identity).is_some_and(|latest| std::ptr::eq(&**latest, self)) {
            flights.remove(&self.identity);
        }
        drop(flights);
        for (index, (request, reply_to)) in self.readers.take().into_iter().enumerate() {
            match &outcome {
                Ok(reply) if index > 0 && !request.may_share(reply) => {
                    self.router.dispatch(self.route, request, reply_to);
                }
                Ok(reply) if index > 0 => {
                    reply_to.deliver(Ok(request.adopt(reply.bytes().clone(), reply.status())))
                }
                _ => reply_to.deliver(outcome.clone()),
            }
        }
    }
}
