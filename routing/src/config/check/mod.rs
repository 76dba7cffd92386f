//! The checks on settings that their types can't express. Routes are checked as they are built.

mod listener;
mod pool;
mod sharing;

use std::collections::HashMap;

pub(super) use self::sharing::shared_servers;
use super::{Config, Listener};
use crate::settings::{Address, Findings};
use crate::yaml::{Path, Size, Span};

/// Offsets within a frame are 32 bits wide.
const MAX_SIZE: Size = Size(1 << 30);
const MAX_NAME: usize = 200;

pub(super) fn settings(config: &Config, findings: &mut Findings) {
    let root = Path::root();
    if config.listeners.is_empty() {
        let hint = "add one, with a `protocol`, an `address` and a `route`";
        findings.error(&root.key("listeners"), "there are no listeners", hint);
    }
    let journal_size = root.key("journal").key("max_size");
    findings.require_size(&journal_size, config.journal.max_size, Size(64 << 30));
    if !(1..=config.hot_keys.promote).contains(&config.hot_keys.demote) {
        let message = "`demote` must be from 1 up to `promote`";
        let hint = "set both, as in `{promote: 500, demote: 100}`";
        findings.error(&root.key("hot_keys").key("demote"), message, hint);
    }
    findings.require_size(&root.key("max_buffered"), config.max_buffered, Size(1 << 40));
    if config.batch_delay > Span::milliseconds::<1>() {
        let hint = "use at most 1ms, as in `50us`, or `0s` for none";
        findings.error(&root.key("batch_delay"), "`batch_delay` is too long", hint);
    }
    findings.require_time(&root.key("dns").key("refresh"), config.dns.refresh.0);
    for (index, server) in config.dns.servers.iter().enumerate() {
        if server.ip().is_none() {
            let path = root.key("dns").key("servers").index(index);
            findings.error(&path, "a name server needs an IP address", "write `10.0.0.2:53`");
        }
    }
    for (name, source) in &config.sources {
        source.check(&root.key("sources").key(name), findings);
    }
    config.check_groups(findings);
    names(config, findings);
    addresses(config, findings);
    for (name, settings) in &config.listeners {
        listener::check(settings, &root.key("listeners").key(name), findings);
    }
    for (name, settings) in &config.pools {
        pool::check(settings, &root.key("pools").key(name), findings);
    }
}

fn names(config: &Config, findings: &mut Findings) {
    let listeners = config.listeners.keys().map(|name| ("listeners", name));
    let pools = config.pools.keys().map(|name| ("pools", name));
    let sources = config.sources.keys().map(|name| ("sources", name));
    let routes = config.routes.keys().map(|name| ("routes", name));
    for (section, name) in listeners.chain(pools).chain(sources).chain(routes) {
        let path = Path::root().key(section).key(name);
        if !(1..=MAX_NAME).contains(&name.len()) || name.contains(char::is_control) {
            let hint = format!("use 1 to {MAX_NAME} bytes of printable text");
            findings.error_at_key(&path, "this name can't be used", hint);
        } else if section == "routes" && config.pools.contains_key(name) {
            let message = format!("`{name}` names both a pool and a route");
            findings.error_at_key(&path, message, "rename one of them");
        }
    }
}

fn addresses(config: &Config, findings: &mut Findings) {
    let admin = config.admin.iter().map(|admin| (Path::root().key("admin"), &admin.address));
    let mut bound: Vec<(Path, &Address)> = admin.collect();
    for (name, Listener { address, .. }) in &config.listeners {
        let path = Path::root().key("listeners").key(name);
        if let Some((first, _)) = bound.iter().find(|(_, earlier)| earlier.overlaps(address)) {
            let message = format!("`{first}` already listens on {address}");
            findings.error(&path.key("address"), message, "give each its own address");
        }
        bound.push((path, address));
    }

    let mut protocols = HashMap::new();
    for (name, pool) in &config.pools {
        for (index, address) in pool.addresses().enumerate() {
            let path = Path::root().key("pools").key(name).key("servers").index(index);
            let (first, protocol) = *protocols.entry(address).or_insert((name, pool.protocol()));
            if protocol != pool.protocol() {
                let message = format!("pool `{first}` has {address} too, with another protocol");
                let hint = "check the port";
                findings.error(&path, message, hint);
            }
            let is_reached = |own: &Address| own.overlaps(address) && address.is_local();
            if let Some((own, _)) = bound.iter().find(|(_, own)| is_reached(own)) {
                let hint = "requests would loop: list the real server";
                findings.error(&path, format!("{address} is this proxy's own `{own}`"), hint);
            }
        }
    }
}
