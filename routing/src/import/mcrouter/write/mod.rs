//! From the graph to our listeners, pools and routes.
//!
//! A handle that needs the client's routing prefix gets keys with it, and every other gets them
//! without. So each handle is written once, and the prefix is removed on the edges between the two.

mod copies;
mod pools;
mod routes;

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use serde_json::{Map, Value, json};

use super::McrouterFlags;
use super::graph::{Graph, Handle, Hashing, Id, Roots};
use crate::import::draft::{Draft, Section};
use crate::yaml::Position;

/// mcrouter has no default, and this is the port of its examples.
const USUAL_PORT: u16 = 5000;

pub(super) fn config(graph: &Graph, roots: &Roots, flags: &McrouterFlags, draft: &mut Draft) {
    let mut writer = Writer {
        graph,
        flags,
        draft,
        names: names(graph, roots),
        written: HashMap::new(),
        pools: HashMap::new(),
    };
    let route = writer.entry(roots);
    writer.listeners(&route, roots.at);
}

/// The handles that get an entry in `routes`: those with a name, and those used more than once.
fn names(graph: &Graph, roots: &Roots) -> HashMap<Id, String> {
    let mut uses: HashMap<Id, usize> = HashMap::new();
    let mut queue: Vec<Id> = roots.aliases.values().copied().collect();
    while let Some(id) = queue.pop() {
        if *uses.entry(id).and_modify(|count| *count += 1).or_insert(1) == 1 {
            queue.extend(graph[id].children());
        }
    }
    let mut names = HashMap::from([(roots.default, "main".to_owned())]);
    for (alias, &id) in &roots.aliases {
        names.entry(id).or_insert_with(|| alias.trim_matches('/').replace('/', "-"));
    }
    for (id, count) in uses {
        if let Some(name) = &graph.facts(id).name {
            names.insert(id, name.clone());
        } else if count > 1 && graph[id] != Handle::Null {
            names.entry(id).or_insert_with(|| "shared".to_owned());
        }
    }
    names
}

struct Writer<'a> {
    graph: &'a Graph,
    flags: &'a McrouterFlags,
    draft: &'a mut Draft,
    names: HashMap<Id, String>,
    /// The names of the routes and pools that have been written.
    written: HashMap<Id, Value>,
    pools: HashMap<(Vec<Id>, Hashing), Value>,
}

impl Writer<'_> {
    fn entry(&mut self, roots: &Roots) -> Value {
        let keep = roots.aliases.values().any(|&id| self.needs_prefix(id));
        // Aliases count as one route only if they lead to the same name.
        let mut by_id = HashMap::new();
        let mut route = |id: Id| {
            let name = by_id.entry(id).or_insert_with(|| match self.route(id, keep) {
                name @ Value::String(_) => name,
                inline => self.draft.add(Section::Routes, "unprefixed", inline, roots.at),
            });
            name.clone()
        };
        let default = route(roots.default);
        let routes: Map<_, _> =
            roots.aliases.iter().map(|(it, &id)| (it.clone(), route(id))).collect();
        let mut options = json!({"default": default, "routes": routes});
        if self.flags.send_invalid_route_to_default {
            options["unknown"] = "default".into();
        }
        if by_id.len() > 1 {
            options["background"] = true.into();
            let message = "for a key such as `/*/*/k`, Cacheway also invalidates the routes that \
                miss a write, and sends a read only to the route that answers";
            let hint = "as in mcrouter, the client doesn't wait for the other routes; remove \
                `background` to rule out old values there";
            self.draft.warnings.add(roots.at, message, hint);
        }
        let options = with_flag(options, "keep", keep);
        self.draft.add(Section::Routes, "entry", json!({"routing_prefix": options}), roots.at)
    }

    fn listeners(&mut self, route: &Value, at: Position) {
        let McrouterFlags { ports, listen_addresses, enable_flush_cmd, .. } = self.flags;
        let mut assume = |what: String, flag: &str| {
            let hint = format!("pass `{flag}`, or edit the listener");
            let message = format!("Cacheway will listen on {what}");
            self.draft.warnings.add(Position::START, message, hint);
        };
        let mut ports = ports.clone();
        let mut ips = listen_addresses.clone();
        if ports.is_empty() {
            assume(format!("port {USUAL_PORT}, since mcrouter's isn't in this file"), "--port");
            ports.push(USUAL_PORT);
        }
        if ips.is_empty() {
            let what = "127.0.0.1 only, while mcrouter listens on every interface by default";
            assume(what.into(), "--listen-addresses");
            ips.push(IpAddr::V4(Ipv4Addr::LOCALHOST));
        }
        for (&ip, &port) in ips.iter().flat_map(|ip| ports.iter().map(move |port| (ip, port))) {
            let address = SocketAddr::new(ip, port).to_string();
            let listener = json!({"protocol": "memcached", "address": address, "route": route});
            let listener = with_flag(listener, "allow_flush", *enable_flush_cmd);
            self.draft.add(Section::Listeners, "app", listener, at);
        }
    }

    fn needs_prefix(&self, id: Id) -> bool {
        self.graph.facts(id).needs_routing_prefix
    }

    /// The route for `id`, for keys that arrive with their routing prefix or without.
    fn route(&mut self, id: Id, has_prefix: bool) -> Value {
        let route = self.written.get(&id).cloned().unwrap_or_else(|| {
            let route = match (self.handle(id), self.names.get(&id)) {
                (inline @ Value::Object(_), Some(name)) => {
                    self.draft.add(Section::Routes, name, inline, self.graph.facts(id).at)
                }
                (route, _) => route,
            };
            if route.is_string() {
                self.written.insert(id, route.clone());
            }
            route
        });
        if has_prefix && !self.needs_prefix(id) { without_prefix(route) } else { route }
    }

    fn routes(&mut self, ids: &[Id], has_prefix: bool) -> Vec<Value> {
        ids.iter().map(|&id| self.route(id, has_prefix)).collect()
    }
}

fn without_prefix(route: Value) -> Value {
    json!({"routing_prefix": {"default": route, "unknown": "default"}})
}

/// Defaults are left out, to keep the output short.
fn with(mut options: Value, key: &str, value: Option<impl Into<Value>>) -> Value {
    if let Some(value) = value {
        options[key] = value.into();
    }
    options
}

fn with_flag(options: Value, key: &str, is_on: bool) -> Value {
    with(options, key, is_on.then_some(true))
}
