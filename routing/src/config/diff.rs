//! What changes from one config to another, and which keys move.

use std::collections::{BTreeMap, BTreeSet};

use cacheway_protocol::Request;
use serde_json::Value;

use super::Loaded;
use crate::settings::{Address, Pool, Secret, Server};
use crate::tree::Destination;
use crate::yaml::shortened;

/// Keys tried for each pool or listener. A share is then right to about 0.3 points.
const SAMPLE: usize = 100_000;

/// The least keys tried for a prefix, when very many prefixes share the sample.
const MIN_SAMPLE: usize = 10;

const MOVE_WARNING: &str = "warning: a moved key leaves its value on its old server, which writes clear for `handoff.for`. \
Sweep or flush that server before a later change moves the key back. Moved keys are misses once, unless `handoff.warm` is set.";

/// Describes the change, a line at a time. Empty if there is none.
pub fn diff(old: &Loaded, new: &Loaded) -> Vec<String> {
    let mut lines = Vec::new();
    let as_json = |loaded: &Loaded| serde_json::to_value(&loaded.config).unwrap_or_default();
    compare("", &as_json(old), &as_json(new), &mut lines);
    let old_secrets = secrets(old);
    for (path, secret) in secrets(new) {
        if old_secrets.get(&path).is_some_and(|old| *old != secret) {
            lines.push(format!("~ {path}"));
        }
    }
    if lines.is_empty() {
        return lines;
    }
    for name in new.config.needs_restart(&old.config.fixed_settings()) {
        lines.push(format!("`{name}` takes effect only after a restart"));
    }

    let mut any_moves = false;
    for (name, before) in &old.config.pools {
        let Some(after) = new.config.pools.get(name) else { continue };
        let share = if before == after { 0.0 } else { moved_in_pool(name, before, after) };
        any_moves |= share > 0.0;
        lines.push(format!("pool {name}: {:.1}% of keys move", share * 100.0));
    }
    let kept = new.config.listeners.keys().filter(|name| old.config.listeners.contains_key(*name));
    for name in kept {
        for (prefix, share) in moved_by_prefix(name, old, new) {
            any_moves = true;
            let keys = match prefix {
                "" => "keys that match no prefix".into(),
                _ => format!("keys under {prefix:?}"),
            };
            let moved = format!("{:.1}% of {keys}", share * 100.0);
            lines.push(format!("listener {name}: {moved} are read from another server"));
        }
    }
    if any_moves {
        lines.push(MOVE_WARNING.to_owned());
    }
    lines
}

fn compare(path: &str, old: &Value, new: &Value, lines: &mut Vec<String>) {
    match (old, new) {
        _ if old == new => {}
        (Value::Object(old), Value::Object(new)) => {
            let dot = if path.is_empty() { "" } else { "." };
            for key in old.keys().chain(new.keys().filter(|key| !old.contains_key(*key))) {
                let before = old.get(key).unwrap_or(&Value::Null);
                let after = new.get(key).unwrap_or(&Value::Null);
                compare(&format!("{path}{dot}{}", key.escape_debug()), before, after, lines);
            }
        }
        (Value::Array(old), Value::Array(new)) if old.len() == new.len() => {
            for (index, (old, new)) in old.iter().zip(new).enumerate() {
                compare(&format!("{path}[{index}]"), old, new, lines);
            }
        }
        (Value::Array(old), Value::Array(new)) if path.ends_with(".servers") => {
            for (sign, these, others) in [('-', old, new), ('+', new, old)] {
                let only = these.iter().filter(|server| !others.contains(server));
                lines.extend(only.map(|server| format!("{sign} {path}: {}", brief(server))));
            }
        }
        (Value::Null, _) => lines.push(format!("+ {path}: {}", brief(new))),
        (_, Value::Null) => lines.push(format!("- {path}: {}", brief(old))),
        _ => lines.push(format!("~ {path}: {} -> {}", brief(old), brief(new))),
    }
}

/// The value as one line of limited length, without its unset fields.
fn brief(value: &Value) -> String {
    const MAX_CHARS: usize = 120;
    let text = match value {
        Value::String(text) => text.escape_debug().to_string(),
        Value::Array(items) => format!("[{}]", Vec::from_iter(items.iter().map(brief)).join(", ")),
        Value::Object(fields) => {
            let set = fields.iter().filter(|(_, value)| !value.is_null());
            let shown = set.map(|(key, value)| format!("{}: {}", key.escape_debug(), brief(value)));
            format!("{{{}}}", Vec::from_iter(shown).join(", "))
        }
        other => other.to_string(),
    };
    shortened(&text, MAX_CHARS)
}

fn share(prefix: &str, sample: usize, moves: impl Fn(&[u8]) -> bool) -> f64 {
    let moved = (0..sample).filter(|index| moves(format!("{prefix}{index}:key").as_bytes()));
    moved.count() as f64 / sample as f64
}

/// The pool, with made-up servers in place of those that it has yet to discover.
fn populated(pool: &Pool) -> Pool {
    const SERVERS: u16 = 10;
    let mut pool = pool.clone();
    if let Some(discovery) = &pool.discover
        && pool.servers.is_empty()
    {
        let server = |port| Server::at(Address::Tcp { host: format!("{discovery:?}"), port });
        pool.servers = (1..=SERVERS).map(server).collect();
    }
    pool
}

fn moved_in_pool(name: &str, old: &Pool, new: &Pool) -> f64 {
    let old = populated(old);
    let new = populated(new);
    let (Ok(before), Ok(after)) = (old.place(), new.place()) else { return 1.0 };
    // Only DNS knows the weights, so any key may move.
    let is_reweighted = old.is_weighted != new.is_weighted;
    if old.database != new.database || old.memory != new.memory || is_reweighted {
        return 1.0;
    }
    let old_shards = old.shards(name);
    let new_shards = new.shards(name);
    share("", SAMPLE, |key| old_shards[before.owner(key)] != new_shards[after.owner(key)])
}

/// The config's secrets by their paths, since in JSON they all look alike.
fn secrets(Loaded { config, tree, .. }: &Loaded) -> BTreeMap<String, &Secret> {
    let token = config.admin.as_ref().and_then(|admin| admin.token.as_ref());
    let mut all = vec![("admin.token".to_owned(), token)];
    for (name, pool) in &config.pools {
        all.push((format!("pools.{name}.password"), pool.password.as_ref()));
        all.push((format!("pools.{name}.sentinel_password"), pool.sentinel_password.as_ref()));
    }
    for (name, listener) in &config.listeners {
        for (user, settings) in &listener.users {
            all.push((format!("listeners.{name}.users.{user}.password"), Some(&settings.password)));
        }
    }
    for (name, source) in &config.sources {
        let password = source.kafka.sasl.as_ref().map(|sasl| &sasl.password);
        all.push((format!("sources.{name}.kafka.sasl.password"), password));
    }
    for stream in tree.streams() {
        if let Destination::Kafka(kafka) = &stream.destination {
            let password = kafka.sasl.as_ref().map(|sasl| &sasl.password);
            all.push((format!("the sasl.password of {}", stream.name), password));
        }
    }
    all.into_iter().filter_map(|(path, secret)| Some((path, secret?))).collect()
}

/// Each prefix under which keys move, with the share of its keys that do.
fn moved_by_prefix<'a>(listener: &str, old: &'a Loaded, new: &'a Loaded) -> Vec<(&'a str, f64)> {
    let prefixes: BTreeSet<&str> =
        old.tree.prefixes(listener).chain(new.tree.prefixes(listener)).chain([""]).collect();
    let sample = (SAMPLE / prefixes.len()).max(MIN_SAMPLE);
    let read_from = |loaded: &'a Loaded, key: &[u8]| {
        let get = Request::example(loaded.config.listeners[listener].protocol(), "get", key)?;
        let (server, get) = loaded.tree.first_stop(loaded.tree.root(listener)?, get)?;
        let endpoint = loaded.tree.endpoint(server);
        Some((&endpoint.location, endpoint.pool.database, get.key().to_vec()))
    };
    let moved = |prefix| share(prefix, sample, |key| read_from(old, key) != read_from(new, key));
    let shares = prefixes.into_iter().map(|prefix| (prefix, moved(prefix)));
    shares.filter(|(_, share)| *share > 0.0).collect()
}
