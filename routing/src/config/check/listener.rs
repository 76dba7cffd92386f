//! The checks on one listener.

use cacheway_protocol::Protocol;

use super::MAX_SIZE;
use crate::config::listener::{Listener, MEMCACHED_KEY};
use crate::settings::Findings;
use crate::yaml::{Path, Size};

pub(super) fn check(listener: &Listener, path: &Path, findings: &mut Findings) {
    let asks_for_certificates = listener.tls.as_ref().is_some_and(|tls| tls.client_ca.is_some());
    if !listener.address.is_local() && listener.users.is_empty() && !asks_for_certificates {
        let hint = "anybody who can reach it can read and change every key: add `users`, or `tls.client_ca`, or listen on 127.0.0.1";
        findings.warning(
            &path.key("address"),
            format!("`{path}` is open beyond loopback, with no authentication"),
            hint,
        );
    }
    for name in listener.users.keys().filter(|name| {
        name.is_empty() || name.contains(|c: char| c.is_whitespace() || c.is_control())
    }) {
        findings.error_at_key(
            &path.key("users").key(name),
            "this name can't be logged in with",
            "use a name without spaces",
        );
    }
    let (limits, path) = (&listener.limits, path.key("limits"));
    findings.require_time(&path.key("handshake"), limits.handshake.0);
    limits.idle.into_iter().for_each(|idle| findings.require_time(&path.key("idle"), idle.0));
    findings.require_count(&path.key("clients"), limits.clients);
    findings.require_count(&path.key("arguments"), limits.arguments);
    if let Some(key) = limits.key {
        let max =
            if listener.protocol() == Protocol::Memcached { MEMCACHED_KEY } else { Size(1 << 20) };
        findings.require_size(&path.key("key"), key, max);
    }
    let sizes = [
        ("value", limits.value),
        ("line", limits.line),
        ("unread_requests", limits.unread_requests),
        ("unread_replies", limits.unread_replies),
    ];
    sizes
        .into_iter()
        .for_each(|(name, size)| findings.require_size(&path.key(name), size, MAX_SIZE));
}
