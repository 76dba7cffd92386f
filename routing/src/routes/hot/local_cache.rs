//! `local_cache`: reads of hot keys, or of all, are answered from the proxy's own memory.
//!
//! Writes, deletes and CAS reads pass through. A write anywhere in this proxy voids the key's
//! replies before it is acknowledged. Writes through other proxies show within `ttl`.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use cacheway_protocol::{Request, Status};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::consistency::Reuse;
use crate::store::Store;
use crate::tree::{
    Branch, Builder, Description, Event, Journey, ReplyTo, Route, RouteNode, RouteSpec, Router,
    Spec, Stamp, Step, View,
};
use crate::yaml::{Path, Size, Span};

/// Answers reads inside the proxy.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "LocalCache")]
pub(crate) struct Config {
    route: RouteSpec,
    #[serde(default = "default_size")]
    size: Size,
    /// How long a reply is reused, and so how long another proxy's write can go unseen.
    #[serde(default = "Span::milliseconds::<200>")]
    ttl: Span,
    #[serde(default)]
    keys: Keys,
    /// Remember misses too.
    #[serde(default)]
    misses: bool,
}

fn default_size() -> Size {
    Size(64 << 20)
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Keys {
    #[default]
    Hot,
    All,
}

impl Spec for Config {
    fn build(&self, builder: &mut Builder, path: &Path) -> RouteNode {
        builder.findings.require_time(&path.key("ttl"), self.ttl.0);
        if self.size < Size(64 << 10) {
            let message = "this is too small to hold anything";
            builder.findings.error(&path.key("size"), message, "use 64KiB or more");
        }
        let route = builder.child("", &self.route, &path.key("route"));
        // A reload may send keys elsewhere, so each config starts with an empty cache.
        RouteNode::route(LocalCache {
            reuse: Reuse::new(route, builder),
            store: Arc::new(Store::new(self.size.0)),
            ttl: self.ttl.0,
            keys: self.keys,
            keeps_misses: self.misses,
            hits: builder.event("local_hit"),
            misses: builder.event("local_miss"),
        })
        .described(Description { needs_client: self.keys == Keys::Hot, ..Description::default() })
    }
}

struct LocalCache {
    reuse: Reuse,
    store: Arc<Store<Entry>>,
    ttl: Duration,
    keys: Keys,
    keeps_misses: bool,
    hits: Arc<Event>,
    misses: Arc<Event>,
}

#[derive(Clone)]
struct Entry {
    reply: Bytes,
    status: Status,
    stamp: Stamp,
}

impl Route for LocalCache {
    fn step(&self, view: View, request: &Request) -> Step {
        if (self.keys == Keys::All || view.is_hot()) && request.is_shareable() {
            Step::Handle(self.reuse.route)
        } else {
            Step::To(self.reuse.route)
        }
    }

    fn handle(&self, router: &Router, request: Request, reply_to: ReplyTo) -> Journey {
        let now = router.host().now();
        if let Some(entry) = self.store.get(&request.identity(), now)
            && router.tree().writes().is_current(&entry.stamp)
        {
            self.hits.add();
            return reply_to.answer(Ok(request.adopt(entry.reply.into(), entry.status)));
        }
        self.misses.add();
        let Some(stamp) = self.reuse.stamp(router, &request) else {
            return router.dispatch(self.reuse.route, request, reply_to);
        };
        let LocalCache { ttl, keeps_misses, .. } = *self;
        let store = self.store.clone();
        let read = request.clone();
        // If a write overtakes the read, the stamp says so.
        let fill = reply_to.after(move |outcome, reply_to| {
            if let Ok(reply) = &outcome
                && read.may_share(reply)
                && (keeps_misses || !read.may_have_missed(reply))
            {
                // The frame itself would keep a whole read buffer alive.
                let bytes = Bytes::copy_from_slice(reply.bytes());
                let entry = Entry { reply: bytes, status: reply.status(), stamp };
                store.insert(&read.identity(), entry, reply.bytes().len(), Some(now + ttl), now);
            }
            reply_to.deliver(outcome);
        });
        router.dispatch(self.reuse.route, request, fill)
    }

    fn branches(&self, request: &Request) -> Vec<Branch> {
        let reason = if request.is_shareable() { "unless it is cached here" } else { "" };
        vec![Branch::new(reason, self.reuse.route)]
    }
}
