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
        let message = format!("`{path}` is open beyond loopback, with no authentication");
        findings.warning(&path.key("address"), message, hint);
    }
    for name in listener.users.keys() {
        if name.is_empty() || name.contains(|c: char| c.is_whitespace() || c.is_control()) {
            let message = "this name can't be logged in with";
            let hint = "use a name without spaces";
            findings.error_at_key(&path.key("users").key(name), message, hint);
        }
    }
    let limits = &listener.limits;
    let path = path.key("limits");
    findings.require_time(&path.key("handshake"), limits.handshake.0);
    if let Some(idle) = limits.idle {
        findings.require_time(&path.key("idle"), idle.0);
    }
    findings.require_count(&path.key("clients"), limits.clients);
    findings.require_count(&path.key("arguments"), limits.arguments);
    if let Some(key) = limits.key {
        let max =
            if listener.protocol() == Protocol::Memcached { MEMCACHED_KEY } else { Size(1 << 20) };
        findings.require_size(&path.key("key"), key, max);
    }
    findings.require_size(&path.key("value"), limits.value, MAX_SIZE);
    findings.require_size(&path.key("line"), limits.line, MAX_SIZE);
    findings.require_size(&path.key("unread_requests"), limits.unread_requests, MAX_SIZE);
    findings.require_size(&path.key("unread_replies"), limits.unread_replies, MAX_SIZE);
}
