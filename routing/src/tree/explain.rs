//! Following a request through the tree without sending it.

use std::fmt::Write;

use cacheway_protocol::Request;
use serde_json::{Value, json};

use super::route::Logic;
use super::{Branch, Hop, Place, ServerId, Target, Tree};

/// The most nodes that an outline shows, since a route that is used twice is drawn twice.
const MAX_OUTLINE: usize = 2000;

impl Tree {
    /// The ways that `request` may take from `target`, as an indented list, and the servers reached.
    pub fn explain(&self, target: Target, request: &Request) -> String {
        let mut text = String::new();
        self.write_step(&Branch::new("", target), request, 0, &mut text);
        let mut servers: Vec<String> = Vec::new();
        for (server, _) in self.places(target, request) {
            let name = self.endpoint(server).location.to_string();
            if !servers.contains(&name) {
                servers.push(name);
            }
        }
        let servers = if servers.is_empty() { "none".to_owned() } else { servers.join(", ") };
        format!("{text}servers: {servers}\n")
    }

    fn write_step(&self, branch: &Branch, request: &Request, depth: usize, text: &mut String) {
        let request = branch.request.as_ref().unwrap_or(request);
        let indent = "  ".repeat(depth);
        let colon = if branch.reason.is_empty() { "" } else { ": " };
        let _ = writeln!(text, "{indent}{}{colon}{}", branch.reason, self.title(branch.target));
        for next in self.branches(branch.target, request) {
            self.write_step(&next, request, depth + 1, text);
        }
    }

    /// Every server that `request` may reach from `target`, with each of its keys as named there.
    pub(crate) fn places(&self, target: Target, request: &Request) -> Vec<Place> {
        if let Hop::Server(server) = target.hop() {
            return request.keys().into_iter().map(|key| (server, key.to_vec())).collect();
        }
        let places =
            |branch: Branch| self.places(branch.target, branch.request.as_ref().unwrap_or(request));
        self.branches(target, request).into_iter().flat_map(places).collect()
    }

    /// The server that `request` usually reaches, and the request as it arrives there.
    pub fn first_stop(&self, target: Target, request: Request) -> Option<(ServerId, Request)> {
        if let Hop::Server(server) = target.hop() {
            return Some((server, request));
        }
        let branch = self.branches(target, &request).into_iter().next()?;
        self.first_stop(branch.target, branch.request.unwrap_or(request))
    }

    /// The routes under `target`, for drawing.
    pub fn outline(&self, target: Target) -> Value {
        self.outline_within("", target, &mut { MAX_OUTLINE })
    }

    fn outline_within(&self, role: &str, target: Target, room: &mut usize) -> Value {
        let all = self.node(target.hop()).map_or(&[][..], |node| &node.children);
        let mut children = Vec::new();
        for (role, child) in all {
            let Some(left) = room.checked_sub(1) else { break };
            *room = left;
            children.push(self.outline_within(role, *child, room));
        }
        let meter = target.meter().map(|meter| &self.meters[usize::from(meter)]);
        let server = target.hop().server().map(|server| self.endpoint(server));
        json!({
            "role": role,
            "title": self.title(target),
            "meter": meter.map(|meter| json!({"route": meter.route, "prefix": meter.prefix})),
            "server": server.map(|server| json!({"pool": server.pool_name, "server": server.location.to_string()})),
            "omitted": all.len() - children.len(),
            "children": children,
        })
    }

    pub(super) fn branches(&self, target: Target, request: &Request) -> Vec<Branch> {
        match self.node(target.hop()).map(|node| &node.logic) {
            Some(Logic::Forward(next)) => vec![Branch::new("", *next)],
            Some(Logic::Selector(selector)) => vec![selector.branch(request.key())],
            Some(Logic::Route(route)) => route.branches(request),
            None => Vec::new(),
        }
    }

    fn title(&self, target: Target) -> String {
        match target.hop() {
            Hop::Route(node) => self.nodes[node as usize].title.clone(),
            Hop::Server(server) => format!("server {}", self.endpoint(server).location),
        }
    }
}
