//! The checks on one pool.

use super::MAX_SIZE;
use crate::placement::{Algorithm, KeyHash};
use crate::settings::PoolProtocol::{Memcached, Redis, RedisCluster, RedisSentinel};
use crate::settings::{Address, Discovery, Findings, Handoff, Pool, WhenRestored};
use crate::yaml::{Path, Size};

const MIN_MEMORY: Size = Size(1 << 20);
const MAX_MEMORY: Size = Size(1 << 40);

pub(super) fn check(pool: &Pool, path: &Path, findings: &mut Findings) {
    if let Some(size) = pool.memory {
        memory_pool(pool, size, &path.key("memory"), findings);
    } else if pool.servers.is_empty() && pool.discover.is_none() {
        let hint = "list at least one, as in `servers: [127.0.0.1:11211]`, or set `memory: 64MiB`";
        findings.error(&path.key("servers"), format!("`{path}` has no servers"), hint);
    } else if pool.protocol == RedisSentinel && pool.masters.is_empty() {
        let hint = "list the names that the sentinels know, as in `masters: [mymaster]`";
        findings.error(&path.key("masters"), format!("`{path}` has no masters"), hint);
    } else if pool.discover.is_some() {
        discovered_pool(pool, &path.key("discover"), findings);
    } else if let Err(error) = pool.place() {
        let list = path.key(if pool.protocol == RedisSentinel { "masters" } else { "servers" });
        let at = error.member.map_or(path.clone(), |index| list.index(index));
        findings.errors.push(findings.document.problem(&at, error.message));
    }

    if let Some(tls) = &pool.tls {
        tls.check(&path.key("tls"), findings);
    }
    misplaced_settings(pool, path, findings);
    pool.handoff.check(&path.key("handoff"), findings);
    misplaced_drains(pool, &path.key("servers"), findings);
    if pool.protocol == Memcached {
        memcached_login(pool, path, findings);
    }
    if pool.hash_tag.as_ref().is_some_and(|tag| tag.len() != 2 && !tag.eq_ignore_ascii_case("none"))
    {
        let hint = "write `\"{}\"`, with the quotes, or `none`";
        findings.error(&path.key("hash_tag"), "a hash tag is two ASCII characters", hint);
    }
    if pool.placement == Algorithm::Ketama && pool.hash == Some(KeyHash::Crc32) {
        let message = "`crc32` puts nearly all keys on one server of a ketama ring";
        let hint = "use `crc32a`, unless you must match twemproxy";
        findings.warning(&path.key("hash"), message, hint);
    }

    let health = &pool.health;
    let health_path = path.key("health");
    findings.require_time(&path.key("timeout"), pool.timeout.0);
    findings.require_time(&path.key("connect_timeout"), pool.connect_timeout.0);
    findings.require_time(&path.key("keepalive"), pool.keepalive.0);
    findings.require_time(&health_path.key("window"), health.window.0);
    findings.require_time(&health_path.key("probe_every"), health.probe_every.0);
    findings.require_count(&health_path.key("failures"), health.failures as usize);
    if !(health.error_rate > 0.0 && health.error_rate <= 1.0) {
        let hint = "use a number above 0 and up to 1, such as 0.5";
        findings.error(&health_path.key("error_rate"), "`error_rate` is a share of requests", hint);
    }
    let limits = path.key("limits");
    findings.require_size(&limits.key("reply"), pool.limits.reply, MAX_SIZE);
    findings.require_count(&limits.key("nesting"), pool.limits.nesting);
    findings.require_count(&limits.key("private_connections"), pool.limits.private_connections);
}

/// Refuses the settings that this kind of pool would ignore.
fn misplaced_settings(pool: &Pool, path: &Path, findings: &mut Findings) {
    let takes_hash = matches!(pool.placement, Algorithm::Ketama | Algorithm::Modula);
    let is_cluster = pool.protocol == RedisCluster;
    let is_sentinel = pool.protocol == RedisSentinel;
    let is_one_shard = is_cluster || pool.memory.is_some();
    let has_own_tag = pool.hash_tag.as_ref().is_some_and(|tag| tag != "{}");
    let has_own_handoff = pool.handoff != Handoff::default();
    let acts_on_restores = pool.when_restored != WhenRestored::Warn;
    let sentinel = "`redis_sentinel` pools";
    let sharded = "pools that the proxy shards itself";
    for (name, is_misplaced, applies_to) in [
        ("hash", pool.hash.is_some() && !takes_hash, "`placement: ketama` and `modula`"),
        ("masters", !pool.masters.is_empty() && !is_sentinel, sentinel),
        ("sentinel_password", pool.sentinel_password.is_some() && !is_sentinel, sentinel),
        ("tls", pool.tls.is_some() && pool.memory.is_some(), "pools with servers"),
        ("discover", pool.discover.is_some() && pool.memory.is_some(), "pools with servers"),
        ("when_restored", acts_on_restores && pool.memory.is_some(), "pools with servers"),
        ("snapshot", pool.snapshot && pool.memory.is_none(), "pools with `memory`"),
        ("replica_reads", pool.replica_reads && !is_cluster, "`redis_cluster` pools"),
        ("user", pool.user.is_some() && pool.password.is_none(), "pools with a `password`"),
        ("password", pool.password.is_some() && pool.memory.is_some(), "pools with `servers`"),
        ("database", pool.database.is_some() && pool.protocol == Memcached, "Redis pools"),
        ("database", pool.database.is_some_and(|database| database > 0) && is_cluster, sharded),
        ("placement", pool.placement != Algorithm::default() && is_one_shard, sharded),
        ("hash_tag", has_own_tag && is_one_shard, sharded),
        ("hash_stop", pool.hash_stop.is_some() && is_one_shard, sharded),
        ("salt", !pool.salt.is_empty() && is_one_shard, sharded),
        ("rehash", pool.rehash && is_one_shard, sharded),
        ("handoff", has_own_handoff && !pool.hands_off(), "pools with `journal`, and no `rehash`"),
    ] {
        if is_misplaced {
            let message = format!("`{name}` has no effect here");
            findings.error_at_key(&path.key(name), message, format!("it is for {applies_to}"));
        }
    }
}

/// Seeds and sentinels only say where the keys are.
fn misplaced_drains(pool: &Pool, path: &Path, findings: &mut Findings) {
    let hint = match pool.protocol {
        RedisCluster => "these are seeds; fail a master over, or run `cacheway drain cluster/POOL`",
        RedisSentinel => {
            "these are sentinels; fail the master over, or run `cacheway drain MASTER`"
        }
        Memcached | Redis => return,
    };
    for (index, _) in pool.servers.iter().enumerate().filter(|(_, server)| server.0.drained) {
        let at = path.index(index).key("drained");
        findings.error_at_key(&at, "`drained` has no effect here", hint);
    }
}

/// memcached reads a login as two words.
fn memcached_login(pool: &Pool, path: &Path, findings: &mut Findings) {
    let Some(password) = &pool.password else { return };
    let Some(user) = &pool.user else {
        let hint = "add the `user` that memcached's `-Y` file lists with it";
        return findings.error_at_key(&path.key("password"), "memcached needs a user too", hint);
    };
    for (name, text) in [("user", user.as_str()), ("password", password.reveal())] {
        if text.is_empty() || text.contains(|c: char| c == ' ' || c.is_control()) {
            let message = format!("memcached can't read this `{name}`");
            findings.error_at_key(&path.key(name), message, "use one word, without spaces");
        }
    }
}

fn memory_pool(pool: &Pool, size: Size, path: &Path, findings: &mut Findings) {
    if !pool.servers.is_empty() {
        let hint = "remove one of them, or make two pools";
        findings.error_at_key(path, "a pool has either `memory` or `servers`", hint);
    } else if !matches!(pool.protocol, Memcached | Redis) {
        let hint = "use `protocol: redis`";
        findings.error_at_key(path, "a memory pool has no cluster and no sentinels", hint);
    } else if !(MIN_MEMORY..=MAX_MEMORY).contains(&size) {
        let hint = format!("use a size from {MIN_MEMORY} to {MAX_MEMORY}");
        findings.error(path, format!("`{path}` is out of range"), hint);
    }
}

fn discovered_pool(pool: &Pool, path: &Path, findings: &mut Findings) {
    if !pool.servers.is_empty() {
        findings.error_at_key(path, "a pool takes `servers` or `discover`, not both", "remove one");
    }
    if let Some(Discovery::Dns(address)) = &pool.discover
        && (address.ip().is_some() || matches!(address, Address::Unix(_)))
    {
        let hint = "write `{dns: \"cache.example.com:11211\"}`";
        findings.error(path, "there is no name to look up", hint);
    }
    let has_weights = matches!(pool.discover, Some(Discovery::Srv(_)))
        && matches!(pool.protocol, Memcached | Redis);
    if pool.is_weighted && !has_weights {
        let hint = "it is for `srv`, in pools whose servers hold the keys";
        findings.error_at_key(&path.key("weighted"), "`weighted` has no effect here", hint);
    }
    if !matches!(pool.placement, Algorithm::Rendezvous | Algorithm::Ketama) {
        let message = "this placement moves most keys when a server comes or goes";
        let hint = "use `rendezvous` or `ketama` with `discover`";
        findings.error_at_key(path, message, hint);
    }
}
