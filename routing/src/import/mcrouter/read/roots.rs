//! `route` or `routes`, and the `PrefixSelectorRoute` that each may start with.

use indexmap::IndexMap;

use super::super::graph::{Handle, Id, Roots};
use super::super::json::Json;
use super::Reader;
use crate::import::{Fallible, refuse};
use crate::routes::is_alias;
use crate::yaml::{Position, quoted};

/// The most aliases that a message lists.
const MAX_LISTED: usize = 8;

impl<'a> Reader<'a> {
    pub(super) fn roots(&mut self, root: &'a Json) -> Fallible<Roots> {
        let default_alias = alias(&self.flags.route_prefix, root.at)?;
        let (at, routes) = match (root.get("route"), root.get("routes")) {
            (Some(route), None) => (route.at, IndexMap::from([(default_alias.clone(), route)])),
            (None, Some(routes)) => (routes.at, self.by_alias(routes)?),
            _ => {
                let message = "an mcrouter config has either `route` or `routes`";
                return refuse(root.at, message, "give it exactly one of them");
            }
        };
        let Some(&default_route) = routes.get(&default_alias) else {
            let known: Vec<String> = routes.keys().take(MAX_LISTED).map(|it| quoted(it)).collect();
            return refuse(
                at,
                format!("no route has the default alias {}", quoted(&default_alias)),
                format!("pass the `--route-prefix` that mcrouter runs with: {}", known.join(", ")),
            );
        };
        let default = self.selector(default_route, None)?;
        let unmatched = self.flags.send_invalid_route_to_default.then_some(default);
        let mut aliases = IndexMap::new();
        for (alias, route) in routes {
            let is_default = std::ptr::eq(route, default_route);
            let id = if is_default { default } else { self.selector(route, unmatched)? };
            aliases.insert(alias, id);
        }
        Ok(Roots { default, aliases, at })
    }

    fn by_alias(&mut self, routes: &'a Json) -> Fallible<IndexMap<String, &'a Json>> {
        let mut written = Vec::new();
        if routes.as_object().is_some() {
            written.extend(routes.entries()?.map(|(text, route)| (text, route.at, route)));
        } else {
            for entry in routes.items()? {
                let route = entry.require("route")?;
                for name in entry.require("aliases")?.items()? {
                    written.push((name.text()?, name.at, route));
                }
            }
        }
        let mut by_alias = IndexMap::new();
        for (text, at, route) in written {
            if by_alias.insert(alias(text, at)?, route).is_some() {
                let message = format!("the alias {} is given twice", quoted(text));
                self.warnings.add(at, message, "only this later one counts");
            }
        }
        Ok(by_alias)
    }

    /// `unmatched` takes the keys for which a `PrefixSelectorRoute` has no route.
    fn selector(&mut self, json: &'a Json, unmatched: Option<Id>) -> Fallible<Id> {
        if json.peek("type").and_then(Json::as_text) != Some("PrefixSelectorRoute") {
            return self.one(json);
        }
        json.get("type");
        let mut wildcard = json.optional("wildcard", |route| self.one(route))?;
        let mut rules = Vec::new();
        for (prefix, route) in json.optional("policies", Json::entries)?.into_iter().flatten() {
            match (prefix, self.one(route)?) {
                ("", route) => wildcard = Some(route),
                (_, route) => rules.push((prefix.to_owned(), route)),
            }
        }
        let default = match wildcard.or(unmatched) {
            Some(route) => route,
            None => {
                let message = "without a `wildcard`, keys that match no policy are rejected, even \
                    if their routing prefix names other routes too";
                self.warnings.add(json.at, message, "give the `prefix` route another `default`");
                self.add(Handle::Error("no route for this key".into()), json.at)?
            }
        };
        let mut id = default;
        if !rules.is_empty() {
            id = self.add(Handle::Prefix { rules, default }, json.at)?;
        }
        if let Some(name) = json.optional("name", Json::text)? {
            self.graph.name(id, name);
        }
        Ok(id)
    }
}

/// `/region/cluster/`, with the outer slashes added if they are missing.
pub(super) fn alias(text: &str, at: Position) -> Fallible<String> {
    let alias = format!("/{}/", text.trim_matches('/'));
    if !is_alias(&alias) {
        let message = format!("{} is not a routing prefix", quoted(text));
        return refuse(at, message, "write `/region/cluster/`");
    }
    Ok(alias)
}
