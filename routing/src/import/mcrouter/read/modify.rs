//! The handles that change a request: `ModifyKeyRoute` and `ModifyExptimeRoute`.

use super::super::graph::{Handle, Id};
use super::super::json::Json;
use super::Reader;
use super::roots::alias;
use super::routes::seconds;
use crate::import::{Fallible, refuse};

impl<'a> Reader<'a> {
    pub(super) fn modify_key(&mut self, json: &'a Json) -> Fallible<Id> {
        let mut route = self.one(json.require("target")?)?;
        if let Some(prefix) = json.optional("set_routing_prefix", Json::text)? {
            let prefix = if prefix.is_empty() { String::new() } else { alias(prefix, json.at)? };
            // The route has been chosen by now, so only servers that keep the prefix can tell.
            if self.graph.facts(route).needs_routing_prefix {
                route = self.add(Handle::SetRoutingPrefix { route, prefix }, json.at)?;
            }
        }
        let ensured = json.optional("ensure_key_prefix", Json::text)?.unwrap_or_default();
        let replaced = json.optional("replace_key_prefix", Json::text)?;
        let is_in_place = json.optional("modify_inplace", Json::switch)? == Some(true);
        if ensured.is_empty() && replaced.is_none_or(str::is_empty) {
            return Ok(route);
        }
        if is_in_place {
            let hint = "name what it overwrites with `replace_key_prefix` instead";
            return refuse(json.at, "`modify_inplace` can't be imported", hint);
        }
        if self.graph.facts(route).needs_routing_prefix {
            let message = "a key can't be changed behind a routing prefix that its pool keeps";
            let hint = "add `set_routing_prefix`, to fix what that prefix is";
            return refuse(json.at, message, hint);
        }
        let mut rewrite = |strip: &str| {
            self.add(Handle::Rewrite { route, strip: strip.into(), add: ensured.into() }, json.at)
        };
        match replaced {
            // Taking the prefix off before adding it leaves alone the keys that have it.
            None => rewrite(ensured),
            Some(replaced) if replaced.is_empty() || ensured.is_empty() => rewrite(replaced),
            Some(replaced) => {
                let rules = vec![(replaced.to_owned(), rewrite(replaced)?)];
                let default = rewrite(ensured)?;
                self.add(Handle::Prefix { rules, default }, json.at)
            }
        }
    }

    pub(super) fn modify_exptime(&mut self, json: &'a Json) -> Fallible<Id> {
        let route = self.one(json.require("target")?)?;
        let extend = json.optional("action", |action| match action.text()? {
            "set" => Ok(true),
            "min" => Ok(false),
            _ => action.expected("`set` or `min`"),
        })?;
        match (seconds(json.require("exptime")?)?, extend.unwrap_or(true)) {
            (0, false) => Ok(route),
            (0, true) => {
                let hint = "give it a long `exptime`, such as 604800 for a week";
                refuse(json.at, "a route can't make values live forever", hint)
            }
            (seconds, extend) => self.add(Handle::Ttl { route, seconds, extend }, json.at),
        }
    }
}
