//! Our pools. In mcrouter the route decides how keys are placed, so one of its pools can become
//! several of ours.

use serde_json::{Value, json};

use super::super::graph::{Hashing, Id, Server};
use super::{Writer, with, with_flag};
use crate::import::draft::{Section, milliseconds};
use crate::settings::Health;

impl Writer<'_> {
    pub(super) fn hashed(&mut self, children: &[Id], hashing: &Hashing, has_prefix: bool) -> Value {
        // A pool would hash the routing prefix with the rest of the key.
        if !has_prefix && let Some(servers) = self.graph.servers(children) {
            return self.pool(children, &servers, hashing);
        }
        let options = with_placement(json!({"to": self.routes(children, has_prefix)}), hashing);
        let weights: Vec<f64> = hashing.weights.iter().map(|weight| weight.get()).collect();
        let options = with(options, "weights", (!weights.is_empty()).then_some(weights));
        json!({"hash": with_flag(options, "skip_routing_prefix", has_prefix)})
    }

    /// The name of the pool of `servers`, which are alike and have these `ids`.
    pub(super) fn pool(&mut self, ids: &[Id], servers: &[&Server], hashing: &Hashing) -> Value {
        let key = (ids.to_vec(), hashing.clone());
        if let Some(name) = self.pools.get(&key) {
            return name.clone();
        }
        let Server { pool: settings, index, uses_tls, .. } = servers[0];
        let listed = servers.iter().enumerate().map(|(index, server)| {
            match hashing.weights.get(index).map(|weight| weight.get()) {
                Some(weight) if weight < 1.0 => {
                    json!({"address": server.address, "weight": weight})
                }
                _ => json!(server.address),
            }
        });
        let mut pool = json!({"protocol": "memcached", "servers": Vec::from_iter(listed)});
        if servers.len() > 1 {
            pool = with_placement(pool, hashing);
        }
        pool["timeout"] = milliseconds(settings.timeout_ms);
        pool["connect_timeout"] = milliseconds(settings.connect_timeout_ms);
        pool = with(pool, "read_errors", self.flags.miss_on_get_errors.then_some("miss"));
        if self.flags.timeouts_until_tko != Health::default().failures {
            pool["health"] = json!({"failures": self.flags.timeouts_until_tko});
        }
        if *uses_tls {
            pool["tls"] = json!({});
            let message = "mcrouter takes its certificates as flags, so they aren't carried over";
            let hint = "set `ca`, `cert`, `key` and `server_name` under the pool's `tls`";
            self.draft.warnings.add(settings.at, message, hint);
        }
        let name = match servers.len() {
            1 if settings.size > 1 => format!("{}.{index}", settings.name),
            _ => settings.name.clone(),
        };
        let name = self.draft.add(Section::Pools, &name, pool, settings.at);
        self.pools.insert(key, name.clone());
        name
    }
}

fn with_placement(mut options: Value, hashing: &Hashing) -> Value {
    options["placement"] = if hashing.is_crc32 { "mcrouter_crc32" } else { "ch3" }.into();
    options["hash_stop"] = "|#|".into();
    with(options, "salt", (!hashing.salt.is_empty()).then_some(hashing.salt.as_str()))
}
