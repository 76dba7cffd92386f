//! Pools, and the handles that place keys: `PoolRoute` and `HashRoute`.

use std::rc::Rc;

use super::super::graph::{Fraction, Handle, Hashing, Id, PoolSettings, Server};
use super::super::json::{Content, Json};
use super::server::Transport;
use super::{Argument, Reader};
use crate::import::{Fallible, refuse};
use crate::yaml::{Position, did_you_mean, quoted};

const MAX_ANCESTORS: usize = 16;

/// What mcrouter gives the servers past the end of `weights`.
const MISSING_WEIGHT: f64 = 0.5;

/// A pool's definition, and then those that it inherits from.
pub(super) struct Lineage<'a> {
    name: &'a str,
    at: Position,
    definitions: Vec<&'a Json>,
}

impl<'a> Lineage<'a> {
    /// Reads the nearest value. Those that it overrides count as read.
    pub fn optional<T>(
        &self,
        key: &'static str,
        read: impl FnOnce(&'a Json) -> Fallible<T>,
    ) -> Fallible<Option<T>> {
        let values: Vec<&Json> = self.definitions.iter().filter_map(|it| it.get(key)).collect();
        for (_, overridden) in values.iter().skip(1).flat_map(|it| it.children()) {
            overridden.mark_read();
        }
        values.first().copied().map(read).transpose()
    }
}

impl<'a> Reader<'a> {
    /// `Pool|A`: each server as a route of its own.
    pub(super) fn listed_servers(&mut self, pool: Argument<'a>, at: Position) -> Fallible<Vec<Id>> {
        let pool = self.lineage(pool, at)?;
        self.servers(&pool)
    }

    pub(super) fn pool_route(&mut self, argument: Argument<'a>, at: Position) -> Fallible<Id> {
        let (pool, route) = match argument {
            Argument::Object(route) => {
                let pool = route.require("pool")?;
                let pool = pool.as_text().map_or(Argument::Object(pool), Argument::Short);
                (self.lineage(pool, at)?, Some(route))
            }
            _ => (self.lineage(argument, at)?, None),
        };
        let option = |key| route.and_then(|route| route.get(key));
        for key in ["shard_splits", "bucketize"] {
            if let Some(found) = option(key).filter(|it| it.content != Content::Switch(false)) {
                let message = format!("`{key}` places keys in a way that Cacheway doesn't have");
                return refuse(found.at, message, "remove it, and expect those keys to start cold");
            }
        }
        let servers = self.servers(&pool)?;
        let weights = pool.optional("weights", Ok)?;
        let hash = option("hash");
        let shadows = self.shadows(option("shadows"), servers.len())?;
        self.with_shadows(servers, shadows, at, |reader, servers| {
            reader.hashed(servers, hash, weights, at)
        })
    }

    pub(super) fn hash_route(&mut self, argument: Argument<'a>, at: Position) -> Fallible<Id> {
        let children = self.children(argument, at)?;
        let settings = if let Argument::Object(json) = argument { Some(json) } else { None };
        self.hashed(children, settings, None, at)
    }

    /// `settings` is a function's name or an object, and overrides the pool's own weights.
    fn hashed(
        &mut self,
        children: Vec<Id>,
        settings: Option<&Json>,
        pool_weights: Option<&Json>,
        at: Position,
    ) -> Fallible<Id> {
        let option = |key| settings.and_then(|settings| settings.get(key));
        let function =
            settings.filter(|it| it.as_object().is_none()).or_else(|| option("hash_func"));
        let usual = if pool_weights.is_some() { "WeightedCh3" } else { "Ch3" };
        let name = function.map_or(Ok(usual), Json::text)?;
        let weights = option("weights").or(pool_weights);
        let at_function = function.map_or(at, |it| it.at);
        let weights = match (name, weights) {
            ("WeightedCh3", Some(weights)) => self.weights(weights, children.len())?,
            ("WeightedCh3", None) => {
                return refuse(at_function, "`WeightedCh3` has no `weights`", "add them");
            }
            (_, Some(unused)) => {
                unused.dismiss();
                let message = format!("these weights are left out of a {} route", quoted(name));
                self.warnings.add(unused.at, message, "only `WeightedCh3` places keys by weight");
                Vec::new()
            }
            (_, None) => Vec::new(),
        };
        if name == "Latest" {
            return self.any_of(children, at);
        }
        if children.len() > 1 && !["Ch3", "WeightedCh3", "Crc32"].contains(&name) {
            let message =
                format!("Cacheway can't place keys as the hash function {} does", quoted(name));
            let hint = "it has `Ch3`, `WeightedCh3` and `Crc32`; move mcrouter to one of them first, \
                behind a `WarmUpRoute`";
            return refuse(at_function, message, hint);
        }
        let salt = option("salt").map_or(Ok(""), Json::text)?.to_owned();
        let hashing = Hashing { is_crc32: name == "Crc32", salt, weights };
        self.group(children, at, |children| Handle::Hash { children, hashing })
    }

    fn weights(&mut self, json: &Json, count: usize) -> Fallible<Vec<Fraction>> {
        let mut weights: Vec<f64> = json.items()?.map(Json::fraction).collect::<Fallible<_>>()?;
        let given = weights.len();
        self.spend(given, json.at)?;
        if given != count {
            let message =
                format!("the number of weights, {given}, is not that of servers, {count}");
            let hint = "as in mcrouter, missing ones are 0.5 and extra ones are ignored; newer \
                releases may ignore such a pool's weights altogether, so compare where keys go";
            self.warnings.add(json.at, message, hint);
        }
        weights.resize(count, MISSING_WEIGHT);
        let are_even = weights.iter().all(|&weight| weight == 1.0);
        Ok(if are_even { Vec::new() } else { weights.into_iter().map(Fraction::new).collect() })
    }

    fn lineage(&mut self, pool: Argument<'a>, at: Position) -> Fallible<Lineage<'a>> {
        let name = match pool {
            Argument::None => return refuse(at, "no pool is named", "write `PoolRoute|NAME`"),
            Argument::Short(name) => name,
            Argument::Object(inline) => {
                let name = inline.require("name")?.text()?;
                let first = *self.pool_definitions.entry(name).or_insert(inline);
                self.note_repeat(name, first, inline);
                name
            }
        };
        let mut definition = self.pool_definition(name, at)?;
        let mut lineage = Lineage { name, at: definition.at, definitions: vec![definition] };
        while let Some(parent) = definition.get("inherit") {
            if lineage.definitions.len() > MAX_ANCESTORS {
                let message = format!("pools inherit in a circle, or over {MAX_ANCESTORS} levels");
                return refuse(parent.at, message, "list the servers in the pool itself");
            }
            definition = self.pool_definition(parent.text()?, parent.at)?;
            lineage.definitions.push(definition);
        }
        Ok(lineage)
    }

    fn pool_definition(&self, name: &str, at: Position) -> Fallible<&'a Json> {
        if let Some(&definition) = self.pool_definitions.get(name) {
            definition.mark_read().get("name");
            return Ok(definition);
        }
        let mut known: Vec<&str> = self.pool_definitions.keys().copied().collect();
        known.sort_unstable();
        let otherwise = "define it under `pools`: other files aren't read";
        let hint = did_you_mean(name, known).unwrap_or(otherwise.into());
        refuse(at, format!("there is no pool named {}", quoted(name)), hint)
    }

    fn servers(&mut self, pool: &Lineage<'a>) -> Fallible<Vec<Id>> {
        if let Some(servers) = self.pools.get(pool.name) {
            let servers = servers.clone();
            self.spend(servers.len(), pool.at)?;
            return Ok(servers);
        }
        let Some(listed) = pool.optional("servers", Json::items)?.map(Vec::from_iter) else {
            let message = format!("the pool {} has no `servers`", quoted(pool.name));
            return refuse(pool.at, message, "list them");
        };
        if listed.is_empty() {
            let message =
                format!("the pool {} is empty, so its keys always miss", quoted(pool.name));
            self.warnings.add(pool.at, message, "it becomes a `discard` route");
        }
        let time = |key| pool.optional(key, |time| time.whole(1..=u32::MAX));
        let timeout_ms = time("server_timeout")?.unwrap_or(self.flags.server_timeout_ms);
        let settings = Rc::new(PoolSettings {
            name: pool.name.to_owned(),
            at: pool.at,
            size: listed.len(),
            timeout_ms,
            connect_timeout_ms: time("connect_timeout")?.unwrap_or(timeout_ms),
            keeps_routing_prefix: pool.optional("keep_routing_prefix", Json::switch)? == Some(true),
        });
        let transport = Transport::of(pool)?;
        let mut servers = Vec::new();
        for (index, json) in listed.into_iter().enumerate() {
            servers.push(match json.as_object() {
                Some(_) => self.one(json)?,
                None => {
                    let (address, uses_tls) = transport.server(json)?;
                    let server = Server { pool: settings.clone(), index, address, uses_tls };
                    self.add(Handle::Server(server), json.at)?
                }
            });
        }
        self.pools.insert(pool.name, servers.clone());
        Ok(servers)
    }
}
