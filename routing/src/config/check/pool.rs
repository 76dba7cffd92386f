//! The checks on one pool.

use super::MAX_SIZE;
use crate::placement::{Algorithm, KeyHash};
use crate::settings::{Address, Discovery, Findings, Pool, PoolProtocol};
use crate::yaml::{Path, Size};

const MIN_MEMORY: Size = Size(1 << 20);
const MAX_MEMORY: Size = Size(1 << 40);

pub(super) fn check(pool: &Pool, path: &Path, findings: &mut Findings) {
    use PoolProtocol::{Memcached, RedisCluster, RedisSentinel};

    if let Some(size) = pool.memory {
        memory_pool(pool, size, &path.key("memory"), findings);
    } else if pool.servers.is_empty() && pool.discover.is_none() {
        findings.error(
            &path.key("servers"),
            format!("`{path}` has no servers"),
            "list at least one, as in `servers: [127.0.0.1:11211]`, or set `memory: 64MiB`",
        );
    } else if pool.protocol == RedisSentinel && pool.masters.is_empty() {
        findings.error(
            &path.key("masters"),
            format!("`{path}` has no masters"),
            "list the names that the sentinels know, as in `masters: [mymaster]`",
        );
    } else if pool.discover.is_some() {
        discovered_pool(pool, &path.key("discover"), findings);
    } else if let Err(error) = pool.place() {
        let list = path.key(if pool.protocol == RedisSentinel { "masters" } else { "servers" });
        let at = error.member.map_or(path.clone(), |index| list.index(index));
        findings.errors.push(findings.document.problem(&at, error.message));
    }

    pool.tls.iter().for_each(|tls| tls.check(&path.key("tls"), findings));
    let takes_hash = matches!(pool.placement, Algorithm::Ketama | Algorithm::Modula);
    let is_cluster = pool.protocol == RedisCluster;
    let is_one_shard = is_cluster || pool.memory.is_some();
    let (redis, sharded) = ("Redis pools", "pools that the proxy shards itself");
    let misplaced = [
        ("hash", pool.hash.is_some() && !takes_hash, "`placement: ketama` and `modula`"),
        (
            "masters",
            !pool.masters.is_empty() && pool.protocol != RedisSentinel,
            "`redis_sentinel` pools",
        ),
        (
            "sentinel_password",
            pool.sentinel_password.is_some() && pool.protocol != RedisSentinel,
            "`redis_sentinel` pools",
        ),
        ("tls", pool.tls.is_some() && pool.memory.is_some(), "pools with servers"),
        ("discover", pool.discover.is_some() && pool.memory.is_some(), "pools with servers"),
        ("replica_reads", pool.replica_reads && !is_cluster, "`redis_cluster` pools"),
        ("user", pool.user.is_some() && pool.password.is_none(), "pools with a `password`"),
        ("password", pool.password.is_some() && pool.protocol == Memcached, redis),
        ("password", pool.password.is_some() && pool.memory.is_some(), "pools with `servers`"),
        ("database", pool.database.is_some() && pool.protocol == Memcached, redis),
        ("database", pool.database.is_some_and(|database| database > 0) && is_cluster, sharded),
        ("placement", pool.placement != Algorithm::default() && is_one_shard, sharded),
        (
            "hash_tag",
            pool.hash_tag.as_ref().is_some_and(|tag| tag != "{}") && is_one_shard,
            sharded,
        ),
        ("hash_stop", pool.hash_stop.is_some() && is_one_shard, sharded),
        ("salt", !pool.salt.is_empty() && is_one_shard, sharded),
        ("rehash", pool.rehash && is_one_shard, sharded),
    ];
    for (name, _, applies_to) in misplaced.into_iter().filter(|(_, is_misplaced, _)| *is_misplaced)
    {
        findings.error_at_key(
            &path.key(name),
            format!("`{name}` has no effect here"),
            format!("it is for {applies_to}"),
        );
    }
    if pool.hash_tag.as_ref().is_some_and(|tag| tag.len() != 2 && !tag.eq_ignore_ascii_case("none"))
    {
        findings.error(
            &path.key("hash_tag"),
            "a hash tag is two ASCII characters",
            "write `\"{}\"`, with the quotes, or `none`",
        );
    }
    if pool.placement == Algorithm::Ketama && pool.hash == Some(KeyHash::Crc32) {
        findings.warning(
            &path.key("hash"),
            "`crc32` puts nearly all keys on one server of a ketama ring",
            "use `crc32a`, unless you must match twemproxy",
        );
    }

    let (health, health_path) = (&pool.health, path.key("health"));
    findings.require_time(&path.key("timeout"), pool.timeout.0);
    findings.require_time(&path.key("connect_timeout"), pool.connect_timeout.0);
    findings.require_time(&path.key("keepalive"), pool.keepalive.0);
    findings.require_time(&health_path.key("window"), health.window.0);
    findings.require_time(&health_path.key("probe_every"), health.probe_every.0);
    findings.require_count(&health_path.key("failures"), health.failures as usize);
    if !(health.error_rate > 0.0 && health.error_rate <= 1.0) {
        findings.error(
            &health_path.key("error_rate"),
            "`error_rate` is a share of requests",
            "use a number above 0 and up to 1, such as 0.5",
        );
    }
    findings.require_size(&path.key("limits").key("reply"), pool.limits.reply, MAX_SIZE);
    findings.require_count(&path.key("limits").key("nesting"), pool.limits.nesting);
    findings.require_count(
        &path.key("limits").key("private_connections"),
        pool.limits.private_connections,
    );
}

fn memory_pool(pool: &Pool, size: Size, path: &Path, findings: &mut Findings) {
    if !pool.servers.is_empty() {
        findings.error_at_key(
            path,
            "a pool has either `memory` or `servers`",
            "remove one of them, or make two pools",
        );
    } else if !matches!(pool.protocol, PoolProtocol::Memcached | PoolProtocol::Redis) {
        findings.error_at_key(
            path,
            "a memory pool has no cluster and no sentinels",
            "use `protocol: redis`",
        );
    } else if !(MIN_MEMORY..=MAX_MEMORY).contains(&size) {
        findings.error(
            path,
            format!("`{path}` is out of range"),
            format!("use a size from {MIN_MEMORY} to {MAX_MEMORY}"),
        );
    }
}

fn discovered_pool(pool: &Pool, path: &Path, findings: &mut Findings) {
    if !pool.servers.is_empty() {
        findings.error_at_key(path, "a pool takes `servers` or `discover`, not both", "remove one");
    }
    if matches!(&pool.discover, Some(Discovery::Dns(address)) if address.ip().is_some() || matches!(address, Address::Unix(_)))
    {
        findings.error(
            path,
            "there is no name to look up",
            "write `{dns: \"cache.example.com:11211\"}`",
        );
    }
    if !matches!(pool.placement, Algorithm::Rendezvous | Algorithm::Ketama) {
        findings.error_at_key(
            path,
            "this placement moves most keys when a server comes or goes",
            "use `rendezvous` or `ketama` with `discover`",
        );
    }
}
