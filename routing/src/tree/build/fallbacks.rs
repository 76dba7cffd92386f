//! Finding listeners that keep their keys apart, and then mix them in a shared spare or fallback.

use std::collections::{HashMap, HashSet};

use super::Builder;
use crate::tree::Target;
use crate::yaml::Path;

/// A route that stores keys in later children while its first is out.
pub(super) struct Fallback {
    path: Path,
    /// The number of the first listener that leads to it.
    listener: usize,
    children: Vec<Target>,
}

impl Builder<'_, '_> {
    /// Notes that the route at `path` falls back from the first of `children` on the others.
    pub fn falls_back(&mut self, children: &[Target], path: &Path) {
        let listener = self.tree.roots.len();
        self.fallbacks.push(Fallback { path: path.clone(), listener, children: children.to_vec() });
    }

    /// Call when the listeners' routes are built. One that renames keys is trusted to keep them apart.
    pub(super) fn warn_of_shared_fallbacks(&mut self) {
        let tree = &self.tree;
        let stores = |targets: &[Target]| {
            let servers = targets.iter().flat_map(|&target| tree.serving_under(target));
            servers.map(|server| tree.store(server)).collect::<Vec<_>>()
        };
        let roots = tree.roots.values();
        let own: Vec<HashSet<_>> =
            roots.clone().map(|&root| stores(&[root]).into_iter().collect()).collect();
        let renames: Vec<bool> = roots.map(|&root| tree.renames_keys(root)).collect();
        let mut first_users = HashMap::new();
        for fallback in self.fallbacks.iter().filter(|fallback| !renames[fallback.listener]) {
            let Some((primary, later)) = fallback.children.split_at_checked(1) else { continue };
            let primary = stores(primary);
            let mut rival = None;
            for store in stores(later) {
                let first = *first_users.entry(store).or_insert(fallback);
                // Listeners that reach the same primary mean the same thing by a key.
                let is_apart = !primary.iter().any(|server| own[first.listener].contains(server));
                if is_apart && !primary.is_empty() {
                    rival.get_or_insert((first, store.0));
                }
            }
            if let Some((Fallback { path: other, .. }, server)) = rival {
                self.findings.warning(
                    &fallback.path,
                    format!("`{other}`, of another listener, falls back on {server} too, so in an outage each can read the other's keys"),
                    "give each its own, or its own prefix there with `rewrite`",
                );
            }
        }
    }
}
