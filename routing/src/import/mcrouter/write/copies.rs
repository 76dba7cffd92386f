//! The handles whose children hold the same keys: `replicate`, or `shadow` where nobody waits.

use serde_json::{Value, json};

use super::super::graph::{Copies, Handle, Hashing, Id, Read, Wait};
use super::routes::discard;
use super::{Writer, with, with_flag};

impl Writer<'_> {
    pub(super) fn copies(&mut self, copies: &Copies, id: Id) -> Value {
        let Copies { children, wait, read } = copies;
        let has_prefix = self.needs_prefix(id);
        // A child that stores nothing would fail every write that all copies must take.
        let mut waited = Vec::new();
        let mut aside = Vec::new();
        for (index, &child) in children.iter().enumerate() {
            match (&self.graph[child], wait, read) {
                (_, Some(Wait::Initial), None) if index == 0 => waited.push(child),
                (Handle::Null, ..) => {}
                (_, Some(Wait::Initial | Wait::Nobody), None)
                | (Handle::Copies(Copies { wait: Some(Wait::Nobody), read: None, .. }), ..) => {
                    aside.push(child)
                }
                _ => waited.push(child),
            }
        }
        let route = self.replicate(&waited, *wait, read.as_ref(), id);
        if aside.is_empty() {
            return route;
        }
        let message = "the children that aren't waited for become a `shadow`: as in mcrouter, they \
            can miss a write and keep the old value";
        let hint = "if they are read from, list them in a `replicate` instead";
        self.draft.warnings.add(self.graph.facts(id).at, message, hint);
        let to = match aside[..] {
            [only] => self.route(only, has_prefix),
            _ => self.replicate(&aside, None, None, id),
        };
        json!({"shadow": {"route": route, "to": to}})
    }

    fn replicate(
        &mut self,
        copies: &[Id],
        wait: Option<Wait>,
        read: Option<&Read>,
        id: Id,
    ) -> Value {
        let has_prefix = self.needs_prefix(id);
        // A pool ranks its servers anew for each key, so an order of preference needs a list.
        let placement = match read {
            Some(Read::InOrder | Read::UntilHit) => None,
            Some(Read::Hashed(hashing)) => Some(hashing.clone()),
            Some(Read::Any) | None => Some(Hashing::default()),
        };
        let mut options = match (copies, self.graph.servers(copies).zip(placement)) {
            ([], _) => return discard(),
            ([only], _) => return self.route(*only, has_prefix),
            (_, Some((servers, hashing))) if !has_prefix => {
                json!({"pool": self.pool(copies, &servers, &hashing), "copies": "all"})
            }
            _ => json!({"to": self.routes(copies, has_prefix)}),
        };
        let ack = match wait {
            Some(Wait::All) => Some("all"),
            Some(Wait::Majority) => Some("quorum"),
            _ => None,
        };
        let read_from = match (read, wait) {
            (Some(Read::Any), _) => Some("spread"),
            (None, Some(Wait::Fastest)) => Some("fastest"),
            _ => None,
        };
        options = with(options, "ack", ack);
        options = with_flag(options, "background", in_background(wait));
        options = with(options, "read", read_from);
        options = with_flag(options, "repair", read == Some(&Read::UntilHit));
        self.warn_of_replicate(wait, read, id);
        json!({"replicate": options})
    }

    fn warn_of_replicate(&mut self, wait: Option<Wait>, read: Option<&Read>, id: Id) {
        let wrote_to_one = wait.is_none() && read.is_some();
        let prefers_one = matches!(read, Some(Read::InOrder | Read::Hashed(_)));
        let differences = [
            (wrote_to_one, "sends a write to all of them, where mcrouter picks one"),
            (read == Some(&Read::Any), "picks one at random for each read"),
            (read.is_none(), "reads only one of them, where mcrouter asks all"),
            (prefers_one, "reads any other if the preferred one fails"),
            (read == Some(&Read::UntilHit), "refills those that missed a read"),
            (wait == Some(Wait::Initial), "waits for all of them, and not only the first"),
            (wait == Some(Wait::Nobody), "waits for the first of them to answer a write"),
            (true, "lets one of them decide `add`, `cas` or `incr`, and copies the result"),
        ];
        let differences: Vec<&str> =
            differences.into_iter().filter_map(|(applies, text)| applies.then_some(text)).collect();
        let message =
            format!("these copies become a `replicate`, which {}", differences.join("; "));
        let hint = if in_background(wait) {
            "with `background`, a copy can be read before it has a write, as in mcrouter"
        } else if wait == Some(Wait::All) {
            "as in mcrouter, writes fail while a copy is down; with `ack: one` they don't"
        } else {
            "every copy is then either current or absent"
        };
        self.draft.warnings.add(self.graph.facts(id).at, message, hint);
    }
}

/// Whether the `replicate` replies to a write before every copy has.
fn in_background(wait: Option<Wait>) -> bool {
    matches!(wait, Some(Wait::Majority | Wait::Fastest | Wait::Nobody))
}
