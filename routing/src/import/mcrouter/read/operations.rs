//! `OperationSelectorRoute`, and its commonest use: writes to all copies, and reads from one.

use std::collections::{BTreeSet, HashMap};

use super::super::graph::{Copies, Handle, Id, Read};
use super::super::json::Json;
use super::Reader;
use crate::import::{Fallible, refuse};
use crate::yaml::{did_you_mean, quoted};

/// Each of our classes, and the operations in it. The first stands for the class, and so also
/// takes the meta commands and the requests that routes make.
const CLASSES: [(&str, &[&str]); 3] = [
    ("read", &["get", "gets"]),
    (
        "write",
        &[
            "set", "add", "replace", "append", "prepend", "cas", "incr", "decr", "touch", "gat",
            "gats",
        ],
    ),
    ("delete", &["delete"]),
];

/// Operations that Cacheway doesn't route.
const UNROUTED: [(&str, &str); 5] = [
    ("lease-get", "Cacheway doesn't speak it; memcached's `mg` with `N` takes a lease"),
    ("lease-set", "Cacheway doesn't speak it; memcached's `ms` with `C` fills a lease"),
    ("metaget", "Cacheway doesn't speak it; memcached's `me` shows the same"),
    ("flushre", "Cacheway doesn't speak it"),
    ("flush_all", "a listener with `allow_flush` sends it to every server"),
];

fn operations() -> impl Iterator<Item = &'static str> {
    CLASSES.into_iter().flat_map(|(_, operations)| operations).copied()
}

/// An operation without a route is absent.
type Policies = HashMap<&'static str, Id>;

impl<'a> Reader<'a> {
    pub(super) fn operation_selector(&mut self, json: &'a Json) -> Fallible<Id> {
        let mut policies = self.policies(json)?;
        self.merge_copies(&mut policies, json)?;
        let refused = self.add(Handle::Error("no route for this command".into()), json.at)?;
        let route = |operation| policies.get(operation).copied().unwrap_or(refused);
        if operations().all(|operation| route(operation) == route("get")) {
            return Ok(route("get"));
        }
        let mut routes = Vec::new();
        for (class, members) in CLASSES {
            let usual = route(members[0]);
            let exceptions = members.iter().map(|&operation| (operation, route(operation)));
            routes.push((class, usual));
            routes.extend(exceptions.filter(|(_, route)| *route != usual));
        }
        self.add(Handle::ByCommand(routes), json.at)
    }

    fn policies(&mut self, json: &'a Json) -> Fallible<Policies> {
        let default = json.optional("default_policy", |route| self.one(route))?;
        let mut policies: Policies = operations().filter_map(|it| Some((it, default?))).collect();
        let listed = match default {
            Some(_) => json.get("operation_policies"),
            None => Some(json.require("operation_policies")?),
        };
        for (name, route) in listed.map(Json::entries).transpose()?.into_iter().flatten() {
            if let Some(operation) = operations().find(|operation| *operation == name) {
                policies.insert(operation, self.one(route)?);
            } else if let Some((_, why)) = UNROUTED.iter().find(|(other, _)| *other == name) {
                route.dismiss();
                self.warnings.add(route.at, format!("the route for `{name}` is left out"), *why);
            } else {
                let hint = did_you_mean(name, operations()).unwrap_or("remove it".into());
                return refuse(route.at, format!("{} is not an operation", quoted(name)), hint);
            }
        }
        Ok(policies)
    }

    /// If `set` goes to all of some copies and `get` to one of them, gives one route to every
    /// operation that stays among those copies.
    fn merge_copies(&mut self, policies: &mut Policies, json: &Json) -> Fallible<()> {
        let (Some(&set), Some(&get)) = (policies.get("set"), policies.get("get")) else {
            return Ok(());
        };
        let Handle::Copies(Copies { ref children, wait: wait @ Some(_), read: None }) =
            self.graph[set]
        else {
            return Ok(());
        };
        let all = BTreeSet::from_iter(children.iter().copied());
        let Some((mut order, read)) = self.way_to_read(get, &all) else { return Ok(()) };
        let preferred = BTreeSet::from_iter(order.iter().copied());
        order.extend(children.iter().filter(|child| !preferred.contains(child)));
        self.spend(order.len(), json.at)?;
        let merged = Handle::Copies(Copies { children: order, wait, read: Some(read) });
        let merged = self.add(merged, json.at)?;

        let mut widened = Vec::new();
        for operation in operations() {
            let route = policies.get(operation).copied();
            if route.is_none_or(|route| self.among(route, &all).is_some()) {
                policies.insert(operation, merged);
                let usual = if operation.starts_with("get") { get } else { set };
                if route != Some(usual) {
                    widened.push(operation);
                }
            }
        }
        if !widened.is_empty() {
            let message = format!(
                "these go through the same `replicate` as `get` and `set`, though mcrouter routes \
                 them otherwise or not at all: {}",
                widened.join(", ")
            );
            let hint = "that keeps the copies alike; a `by_command` route above it can undo it";
            self.warnings.add(json.at, message, hint);
        }
        Ok(())
    }

    /// The copies that `route` picks from, if it goes nowhere but to some of `all`.
    fn among(&self, route: Id, all: &BTreeSet<Id>) -> Option<Vec<Id>> {
        let reached = match &self.graph[route] {
            _ if all.contains(&route) => vec![route],
            handle @ (Handle::Hash { .. }
            | Handle::Copies(_)
            | Handle::Failover { .. }
            | Handle::MissFailover(_)) => handle.children(),
            _ => return None,
        };
        reached.iter().all(|copy| all.contains(copy)).then_some(reached)
    }

    /// The copies that `get` prefers, and how it picks one, if `replicate` can do the same.
    fn way_to_read(&self, get: Id, all: &BTreeSet<Id>) -> Option<(Vec<Id>, Read)> {
        let reached = self.among(get, all)?;
        let reaches_all = BTreeSet::from_iter(reached.iter().copied()) == *all;
        let is_pool =
            self.graph.servers(&reached).is_some() && !self.graph.facts(get).needs_routing_prefix;
        let read = match &self.graph[get] {
            _ if all.contains(&get) => Read::InOrder,
            Handle::Failover { .. } => Read::InOrder,
            Handle::MissFailover(_) if reaches_all => Read::UntilHit,
            Handle::Copies(Copies { wait: None, .. }) if reaches_all => Read::Any,
            Handle::Hash { hashing, .. } if reaches_all && is_pool => Read::Hashed(hashing.clone()),
            _ => return None,
        };
        Some((reached, read))
    }
}
