//! The route of ours for each kind of handle, and where it does more than mcrouter's.

use serde_json::{Map, Value, json};

use super::super::graph::{Handle, Hashing, Id};
use super::{Writer, with, with_flag};
use crate::import::draft::milliseconds;

impl Writer<'_> {
    pub(super) fn handle(&mut self, id: Id) -> Value {
        let graph = self.graph;
        let has_prefix = self.needs_prefix(id);
        self.warn_of_differences(id);
        let mut child = |id: &Id| self.route(*id, has_prefix);
        let time = |seconds: &u32| milliseconds(u64::from(*seconds) * 1000);
        match &graph[id] {
            Handle::Server(server) => self.pool(&[id], &[server], &Hashing::default()),
            Handle::Hash { children, hashing } => self.hashed(children, hashing, has_prefix),
            Handle::Copies(copies) => self.copies(copies, id),
            Handle::Failover { children, when } => {
                let options = json!({"to": self.routes(children, has_prefix)});
                json!({"failover": moving_on(options, when)})
            }
            Handle::MissFailover(children) => json!({"failover": {
                "to": self.routes(children, has_prefix),
                "when": ["miss", "down", "timeout", "error"],
            }}),
            Handle::Gutter { normal, spare, seconds, when } => {
                let options =
                    json!({"primary": child(normal), "spare": child(spare), "ttl": time(seconds)});
                json!({"gutter": moving_on(options, when)})
            }
            Handle::WarmUp { cold, warm, seconds } => {
                let options = json!({"cold": child(cold), "warm": child(warm)});
                json!({"warm_up": with(options, "ttl", (*seconds > 0).then(|| time(seconds)))})
            }
            Handle::Prefix { rules, default } => {
                let rules: Map<_, _> =
                    rules.iter().map(|(it, id)| (it.clone(), child(id))).collect();
                let options = json!({"rules": rules, "default": child(default)});
                json!({"prefix": with_flag(options, "skip_routing_prefix", has_prefix)})
            }
            Handle::ByCommand(routes) => {
                let routes = routes.iter().map(|(command, id)| ((*command).to_owned(), child(id)));
                json!({"by_command": Map::from_iter(routes)})
            }
            Handle::Shadow { route, to, share } => {
                let percent = (share.get() * 1e8).round() / 1e6;
                let options = json!({"route": child(route), "to": child(to)});
                json!({"shadow": with(options, "percent", (percent < 100.0).then_some(percent))})
            }
            Handle::Rewrite { route, strip, add } => rewrite(child(route), strip, add),
            Handle::SetRoutingPrefix { route, prefix } if prefix.is_empty() => child(route),
            Handle::SetRoutingPrefix { route, prefix } => rewrite(child(route), "", prefix),
            Handle::Ttl { route, seconds, extend } => {
                let options = json!({"route": child(route), "max": time(seconds)});
                json!({"ttl": with_flag(options, "extend", *extend)})
            }
            Handle::Null => discard(),
            Handle::Error(message) => json!({"reject": message}),
        }
    }

    fn warn_of_differences(&mut self, id: Id) {
        let (message, hint) = match self.graph[id] {
            Handle::Failover { .. } | Handle::Gutter { .. } => (
                "unlike mcrouter, Cacheway sends each delete to all of these routes, and each write \
                 invalidates the key in the others",
                "that keeps old values from coming back; allow for the deletes on those servers",
            ),
            Handle::MissFailover(_) => (
                "mcrouter writes to the first child only; in `failover`, a write also invalidates \
                 the others, and moves on if the first fails",
                "to only ever read the others, put it under `read` in a `by_command` route",
            ),
            Handle::WarmUp { .. } => (
                "mcrouter never changes the warm side (or L2); in `warm_up`, writes and deletes \
                 remove the key there, and no copy outlives its original",
                "if others rely on that side, put this under `read` in a `by_command` route",
            ),
            Handle::Error(_) if self.flags.miss_on_get_errors => (
                "a read that is rejected here gets an error, which mcrouter may show as a miss",
                "for a miss, use `{by_command: {read: {discard: {}}, default: {reject: ...}}}`",
            ),
            _ => return,
        };
        self.draft.warnings.add(self.graph.facts(id).at, message, hint);
    }
}

/// mcrouter fails `add`, `cas` and the like over too.
fn moving_on(options: Value, when: &Option<Vec<&str>>) -> Value {
    with_flag(with(options, "when", when.clone()), "allow_stateful", true)
}

fn rewrite(route: Value, strip: &str, add: &str) -> Value {
    let options =
        with(json!({"route": route}), "strip_prefix", (!strip.is_empty()).then_some(strip));
    json!({"rewrite": with(options, "add_prefix", (!add.is_empty()).then_some(add))})
}

pub(super) fn discard() -> Value {
    json!({"discard": {}})
}
