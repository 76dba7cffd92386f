//! Builds each folder's graph, and finds the cycles that it may not have.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::path::Path;

use crate::names;
use crate::source::{Modules, Reference, joined};

/// For each pair of one folder's children, the references from the first to the second.
type Edges<'a> = BTreeMap<(String, String), Vec<&'a Reference>>;

/// Children of one folder that all reach each other, and every edge between them.
pub struct Cycle<'a> {
    folder: &'a Path,
    members: BTreeSet<String>,
    edges: Edges<'a>,
}

pub fn find(modules: &Modules) -> Vec<Cycle<'_>> {
    let mut cycles = Vec::new();
    for (parent, edges) in graphs(modules) {
        let Some(folder) = &modules[parent].folder else { continue };
        let is_folder = |child: &String| modules[&joined(parent, child)].folder.is_some();
        for members in strong_components(&edges) {
            if parent.is_empty() || members.iter().any(is_folder) {
                let mut edges = edges.clone();
                edges.retain(|(from, to), _| members.contains(from) && members.contains(to));
                cycles.push(Cycle { folder, members, edges });
            }
        }
    }
    cycles
}

/// A reference is an edge in the graph of the deepest module that holds both of its ends.
fn graphs(modules: &Modules) -> BTreeMap<&[String], Edges<'_>> {
    let mut graphs = BTreeMap::<_, Edges>::new();
    for (from, module) in modules {
        for reference in &module.references {
            if let Some(to) = names::dependency(modules, from, &reference.path)
                && let Some(depth) = from.iter().zip(&to).position(|(left, right)| left != right)
            {
                let edge = (from[depth].clone(), to[depth].clone());
                graphs.entry(&from[..depth]).or_default().entry(edge).or_default().push(reference);
            }
        }
    }
    graphs
}

/// The largest sets of two or more nodes that all reach each other.
fn strong_components(edges: &Edges) -> BTreeSet<BTreeSet<String>> {
    let mut components = BTreeSet::new();
    for (start, _) in edges.keys() {
        let mut members = reachable(edges, start);
        members.retain(|member| reachable(edges, member).contains(start));
        if !members.is_empty() {
            components.insert(members);
        }
    }
    components
}

fn reachable(edges: &Edges, start: &String) -> BTreeSet<String> {
    let mut reached = BTreeSet::new();
    let mut pending = vec![start];
    while let Some(node) = pending.pop() {
        for (from, to) in edges.keys() {
            if from == node && reached.insert(to.clone()) {
                pending.push(to);
            }
        }
    }
    reached
}

impl fmt::Display for Cycle<'_> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let members: Vec<&str> = self.members.iter().map(String::as_str).collect();
        writeln!(out, "In {}: {}", self.folder.display(), members.join(", "))?;
        for ((from, to), references) in &self.edges {
            let Reference { path, file, line } = references[0];
            writeln!(out, "  {from} -> {to}: {}:{line} {}", file.display(), path.join("::"))?;
        }
        Ok(())
    }
}
