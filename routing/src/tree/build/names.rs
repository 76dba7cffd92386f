//! Following a name to its route, and what to say of a name that leads nowhere.

use super::Builder;
use crate::tree::{RouteNode, Target};
use crate::yaml::{Path, suggest};

impl Builder<'_, '_> {
    pub(super) fn named(&mut self, name: &str, path: &Path) -> Option<Target> {
        let config = self.config;
        let Some(spec) = config.routes.get(name) else {
            let message = format!("there is no pool or route named `{name}`");
            self.unknown(message, name, config.pools.keys().chain(config.routes.keys()), path);
            return None;
        };
        if let Some(start) = self.open.iter().position(|open| open == name) {
            let cycle = self.open[start..].join(" -> ");
            let message = format!("routes form a cycle: {cycle} -> {name}");
            self.findings.error(path, message, "every route must end in a pool");
            return None;
        }
        let key = (name.to_owned(), self.protocol);
        if !self.named.contains_key(&key) {
            self.open.push(name.to_owned());
            let outer = std::mem::replace(&mut self.owner, name.to_owned());
            let path = Path::root().key("routes").key(name);
            let target = self.node(&format!("route {name}"), &path, |builder| {
                let inner = builder.build(spec, &path);
                let inner = builder.metered(inner, None);
                RouteNode::forward(builder.adopt("", inner))
            });
            self.owner = outer;
            self.open.pop();
            self.named.insert(key.clone(), target);
        }
        self.named.get(&key).copied()
    }

    pub(super) fn unknown<'n>(
        &mut self,
        message: String,
        name: &str,
        known: impl Iterator<Item = &'n String>,
        path: &Path,
    ) {
        // A file with thousands of wrong names and thousands of right ones must still fail quickly.
        let has_many = self.findings.errors.len() >= 100;
        let suggestion = if has_many { None } else { suggest(name, known.map(String::as_str)) };
        let hint = match suggestion {
            Some(known) => format!("did you mean `{known}`?"),
            None if self.config.kinds.contains(&name) => {
                format!("to use the `{name}` route, write it as a map: `{{{name}: ...}}`")
            }
            None => "define it under `pools` or `routes`".to_owned(),
        };
        self.findings.error(path, message, hint);
    }
}
