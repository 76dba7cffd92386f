//! Adding to a tree that has been built and checked: servers that no route leads to, and routes in
//! front of the places where requests enter.

use super::{Builder, Definitions};
use crate::settings::Findings;
use crate::tree::{Destination, Endpoint, Hop, Lasting, RouteNode, ServerId, Target, Tree};

/// Where requests enter a tree.
#[derive(Clone, Debug, PartialEq, Eq, serde::Deserialize, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Entrance {
    Listener(String),
    Source(String),
    Stream(String),
}

/// `owner` labels the counters of what is added.
pub(crate) fn extend<T>(
    tree: Tree,
    owner: &str,
    config: &Definitions,
    lasting: &Lasting,
    add: impl FnOnce(&mut Builder) -> T,
) -> (Tree, T) {
    Findings::ignored(|findings| {
        let mut builder = Builder { tree, ..Builder::new(config, lasting, findings) };
        builder.owner = owner.to_owned();
        let added = add(&mut builder);
        (builder.tree, added)
    })
}

impl Builder<'_, '_> {
    pub fn tree(&self) -> &Tree {
        &self.tree
    }

    pub fn add_server(&mut self, endpoint: Endpoint) -> ServerId {
        self.tree.endpoints.push(endpoint);
        ServerId(self.tree.endpoints.len() as u32 - 1)
    }

    /// Has the requests of `entrance` pass the node that `make` puts in front of its route.
    pub fn put_in_front(
        &mut self,
        entrance: &Entrance,
        title: &str,
        make: impl FnOnce(Target) -> RouteNode,
    ) {
        let Tree { nodes, roots, source_routes, streams, .. } = &mut self.tree;
        let start = match entrance {
            Entrance::Listener(name) => roots.get_mut(name),
            Entrance::Source(name) => source_routes.get_mut(name).map(|source| &mut source.route),
            Entrance::Stream(name) => {
                streams.iter_mut().find_map(|stream| match &mut stream.destination {
                    Destination::Route(target) if stream.name == *name => Some(target),
                    _ => None,
                })
            }
        };
        let Some(start) = start else { return };
        let children = vec![(String::new(), *start)];
        nodes.push(RouteNode { title: title.to_owned(), children, ..make(*start) });
        *start = Target::new(Hop::Route(nodes.len() as u32 - 1), None);
    }
}
