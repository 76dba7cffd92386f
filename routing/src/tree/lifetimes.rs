//! How long the values that a tree stores on each server can live.

use std::collections::BTreeSet;
use std::time::Duration;

use super::Tree;
use super::route::Logic;
use super::target::Hop;

impl Tree {
    /// For each endpoint, the longest that a value lives which the routes store there, as in a
    /// gutter's spare. [`Duration::MAX`] where they don't bound that.
    pub fn value_lifetimes(&self) -> Vec<Duration> {
        let mut longest = vec![None; self.endpoints.len()];
        let mut seen = BTreeSet::new();
        let mut queue: Vec<_> =
            self.roots.values().map(|root| (root.hop(), Duration::MAX)).collect();
        while let Some((hop, lifetime)) = queue.pop() {
            if !seen.insert((hop, lifetime)) {
                continue;
            }
            if let Hop::Server(server) = hop {
                longest[server.index()] = longest[server.index()].max(Some(lifetime));
            }
            let Some(node) = self.node(hop) else { continue };
            let is_kept =
                node.description.keeps_lifetimes || !matches!(node.logic, Logic::Route(_));
            let passed_on = if is_kept { lifetime } else { Duration::MAX };
            for (index, (_, child)) in node.children.iter().enumerate() {
                let own = if index > 0 { node.description.later_lifetime } else { None };
                queue.push((child.hop(), own.unwrap_or(passed_on)));
            }
        }
        longest.into_iter().map(|lifetime| lifetime.unwrap_or(Duration::MAX)).collect()
    }
}
