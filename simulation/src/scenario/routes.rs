//! Drawing a route tree, as the YAML that an operator would write.
//!
//! Three generators decide it. `shape` decides which pools and routes there are, and gives the same
//! numbers for every config of a run. `layout` decides where keys live among them, and `tuning` the other
//! options. Neither of those may decide whether an earlier one is drawn from.

use std::fmt::Write;

use fastrand::Rng;

use super::{
    DISCOVERY_PORT, LONGEST_PROBE_INTERVAL, LONGEST_READMISSION, Moves, Protocol, SENTINEL_MEMBERS,
    SENTINELS, SERVICE_MEMBERS, Timing, announced_address, pool_name, server_address, server_name,
    server_port,
};
use crate::random::{one_in, one_of, weighted};

type Draw = fn(&mut Tree, usize) -> String;

/// Each route's name, its weight, and how it is drawn with children of at most a given depth.
pub const ROUTES: &[(&str, u32, Draw)] = &[
    ("failover", 12, Tree::failover),
    ("gutter", 10, Tree::gutter),
    ("replicate", 18, Tree::replicate),
    ("warm_up", 9, Tree::warm_up),
    ("hot_copies", 8, Tree::hot_copies),
    ("local_cache", 6, Tree::local_cache),
    ("coalesce", 5, Tree::coalesce),
    ("lease", 6, Tree::lease),
    ("delete_stream", 6, Tree::delete_stream),
    ("routing_prefix", 4, Tree::routing_prefix),
    ("shadow", 2, Tree::shadow),
    ("prefix", 2, Tree::prefix),
    ("split", 2, Tree::split),
    ("hash", 2, Tree::hash),
    ("ttl", 3, Tree::ttl),
    ("rewrite", 3, Tree::rewrite),
    ("by_command", 2, Tree::by_command),
    ("rate_limit", 3, Tree::rate_limit),
    ("reject", 2, Tree::reject),
    ("discard", 2, Tree::discard),
];

/// Past this many servers, children are pools.
const ENOUGH_SERVERS: usize = 6;

/// What the checker must know of a tree, whatever its tuning.
#[derive(Clone, Debug, Default)]
pub struct Facts {
    pub routes: Vec<&'static str>,
    pub servers: usize,
    /// Whether a route stores on one server what it has read from another.
    pub copies_values: bool,
    /// Whether a route serves replies or copies that only its own proxy's writes remove.
    pub has_local_tier: bool,
    /// Whether writes go on after their answer.
    pub writes_in_background: bool,
    /// Whether a route stores what it reads from a child that writes in the background.
    pub keeps_background_reads: bool,
    /// Whether a request can fail, or a write be dropped, while all is healthy.
    pub may_refuse: bool,
    /// Whether a read can miss a value that has just been stored.
    pub may_miss: bool,
    /// The target of a delete stream that every request passes.
    pub remote: Option<Remote>,
    /// The first server of the one Sentinel pool.
    pub sentinel_group: Option<usize>,
    /// The first of the servers that one address leads to in turn.
    pub service: Option<usize>,
    /// Whether the config and the sentinels know servers by host names.
    pub has_names: bool,
    pub moves: Option<Moves>,
    /// The servers of each `discover` pool. Unlike the rest, they depend on the layout.
    pub members: Vec<Vec<usize>>,
    pub has_memory_pool: bool,
    /// That of every pool.
    pub when_restored: &'static str,
}

impl Facts {
    /// How the config names a server.
    pub fn address(&self, server: usize) -> String {
        if self.has_names {
            format!("{}:{}", server_name(server), server_port(server))
        } else {
            server_address(server)
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Remote {
    pub server: usize,
    pub deletes_only: bool,
    pub syncs_on_timer: bool,
}

pub struct Tree {
    shape: Rng,
    layout: Rng,
    tuning: Rng,
    protocol: Protocol,
    timing: Timing,
    proxies: usize,
    /// The depth of the whole tree, which only its root is drawn with.
    depth: usize,
    pools: Vec<String>,
    named: Vec<String>,
    background_routes: usize,
    facts: Facts,
}

/// The `pools` and `routes` of a config whose root is the route `main`.
pub fn draw(
    shape: u64,
    tuning: u64,
    layout: u64,
    protocol: Protocol,
    timing: Timing,
    proxies: usize,
) -> (String, Facts) {
    let moves = Moves::draw(shape, proxies);
    let layout = Rng::with_seed(shape ^ Rng::with_seed(layout).u64(..));
    let when_restored = ["warn", "wait", "wait", "flush", "flush", "flush"][(shape % 6) as usize];
    let mut shape = Rng::with_seed(shape);
    let depth = one_of(&mut shape, &[0, 1, 1, 1, 1, 2, 2, 2, 2, 2, 2, 3, 3, 3]);
    let mut tree = Tree {
        shape,
        layout,
        tuning: Rng::with_seed(tuning),
        protocol,
        timing,
        proxies,
        depth,
        pools: Vec::new(),
        named: Vec::new(),
        background_routes: 0,
        facts: Facts { moves, when_restored, copies_values: moves.is_some(), ..Facts::default() },
    };
    tree.facts.has_names = one_in(&mut tree.shape, 3);
    let root = tree.route(depth);
    let mut yaml = String::from("pools:\n");
    for (index, pool) in tree.pools.iter().enumerate() {
        let _ = writeln!(yaml, "  pool{index}: {pool}");
    }
    let _ = writeln!(yaml, "routes:\n  main: {root}");
    for (index, route) in tree.named.iter().enumerate() {
        let _ = writeln!(yaml, "  route{index}: {route}");
    }
    (yaml, tree.facts)
}

impl Tree {
    fn route(&mut self, depth: usize) -> String {
        let is_root = depth == self.depth;
        if depth == 0 || self.has_enough_servers() || (!is_root && self.shape.bool()) {
            return self.pool();
        }
        let (name, _, draw) = weighted(&mut self.shape, ROUTES, |route| route.1);
        self.facts.routes.push(name);
        let background_before = self.background_routes;
        let route = draw(self, depth - 1);
        let own = usize::from(route.starts_with(&format!("{{{name}: {{background: true")));
        let keeps_reads = ["replicate", "warm_up", "hot_copies", "local_cache"].contains(&name);
        self.facts.keeps_background_reads |=
            keeps_reads && self.background_routes > background_before;
        self.background_routes += own;
        self.facts.keeps_background_reads |=
            self.facts.moves.is_some() && self.background_routes > 0;
        route
    }

    fn has_enough_servers(&self) -> bool {
        self.facts.servers >= ENOUGH_SERVERS * if self.facts.moves.is_some() { 2 } else { 1 }
    }

    /// The first choice, unless the run moves keys.
    fn vary<T: Clone>(&mut self, choices: &[T]) -> T {
        let count = if self.facts.moves.is_some() { choices.len() } else { 1 };
        choices[self.layout.usize(..count)].clone()
    }

    /// Some of `all`, in any order, if the run moves keys.
    fn some_of<T>(&mut self, mut all: Vec<T>, least: usize) -> Vec<T> {
        if self.facts.moves.is_some() {
            self.layout.shuffle(&mut all);
            all.truncate(self.layout.usize(least..=all.len()));
        }
        all
    }

    fn named_route(&mut self, depth: usize) -> String {
        let route = self.route(depth);
        self.named.push(route);
        format!("route{}", self.named.len() - 1)
    }

    fn children(&mut self, depth: usize) -> String {
        if one_in(&mut self.shape, 10) {
            // Two placements on the same servers, so that some keys' two places are one.
            let servers = self.new_servers(2);
            let pools =
                ["red", "blue"].map(|salt| self.pool_on(format!("{servers}, salt: {salt}")));
            return pools.join(", ");
        }
        let count = one_of(&mut self.shape, &[2, 2, 3]);
        let children = (0..count).map(|_| self.route(depth)).collect();
        self.some_of(children, 1).join(", ")
    }

    fn pool(&mut self) -> String {
        // Each proxy would have a memory pool of its own.
        if self.proxies == 1 && one_in(&mut self.shape, 20) {
            self.facts.has_memory_pool = true;
            let settings =
                format!("memory: 1MiB, snapshot: {}", self.tune(&[true, true, true, false]));
            return self.add_pool(&self.protocol.to_string(), &settings);
        }
        let may_fail_over = self.protocol == Protocol::Redis && self.facts.sentinel_group.is_none();
        if may_fail_over && one_in(&mut self.shape, 8) {
            return self.sentinel_pool();
        }
        if self.protocol == Protocol::Redis
            && self.facts.service.is_none()
            && self.facts.members.is_empty()
            && one_in(&mut self.shape, 8)
        {
            return self.service_pool();
        }
        let count = one_of(&mut self.shape, &[1, 1, 1, 2]);
        self.pool_of(count)
    }

    fn sentinel_pool(&mut self) -> String {
        self.facts.sentinel_group = Some(self.facts.servers);
        self.facts.servers += SENTINEL_MEMBERS;
        let sentinels = self.new_servers(SENTINELS);
        let settings = self.pool_settings();
        self.add_pool("redis_sentinel", &format!("{sentinels}, masters: [one], {settings}"))
    }

    fn service_pool(&mut self) -> String {
        let first = self.facts.servers;
        self.facts.service = Some(first);
        self.facts.servers += SERVICE_MEMBERS;
        let address = if self.facts.has_names {
            self.facts.address(first)
        } else {
            announced_address(first).to_string()
        };
        self.pool_on(format!("servers: [{address}]"))
    }

    fn pool_of(&mut self, count: usize) -> String {
        if self.facts.moves.is_none() {
            let servers = self.new_servers(count);
            return self.pool_on(servers);
        }
        let first = self.facts.servers;
        self.facts.servers += count + 1;
        let servers = self.some_of((first..=first + count).collect(), count.min(2));
        // A name that a service has is looked up too seldom, and in a fleet each proxy looks by itself.
        if one_in(&mut self.shape, 4) && self.facts.service.is_none() && self.proxies == 1 {
            let name = pool_name(self.facts.members.len());
            self.facts.members.push(servers);
            return self.pool_on(format!("discover: {{dns: \"{name}:{DISCOVERY_PORT}\"}}"));
        }
        let placement = self.vary(&["rendezvous", "rendezvous", "rendezvous", "ketama", "jump"]);
        let mut listed = Vec::new();
        for server in servers {
            let weight = if placement == "jump" { 1 } else { self.vary(&[1, 1, 1, 3]) };
            listed
                .push(format!("{{address: \"{}\", weight: {weight}}}", self.facts.address(server)));
        }
        self.pool_on(format!("servers: [{}], placement: {placement}", listed.join(", ")))
    }

    fn new_servers(&mut self, count: usize) -> String {
        let first = self.facts.servers;
        self.facts.servers += count;
        let servers: Vec<_> = (first..first + count).map(|it| self.facts.address(it)).collect();
        format!("servers: [{}]", servers.join(", "))
    }

    fn pool_on(&mut self, servers: String) -> String {
        let settings = self.pool_settings();
        self.add_pool(&self.protocol.to_string(), &format!("{servers}, {settings}"))
    }

    fn pool_settings(&mut self) -> String {
        let Timing { timeout, late_write_window, lost_write_window } = self.timing;
        let when_restored = self.facts.when_restored;
        format!(
            "timeout: {timeout:?}, connect_timeout: {timeout:?}, \
             late_write_window: {late_write_window:?}, lost_write_window: {lost_write_window:?}, \
             read_errors: {}, flush_on_overflow: {}, when_restored: {when_restored}, \
             health: {{failures: {}, probe_every: {:?}, readmit_after: {:?}}}",
            self.tune(&["error", "error", "miss"]),
            self.tune(&[false, true]),
            self.tune(&[1, 3, 3, 10]),
            self.tune(&[
                LONGEST_PROBE_INTERVAL / 5,
                LONGEST_PROBE_INTERVAL / 2,
                LONGEST_PROBE_INTERVAL
            ]),
            LONGEST_READMISSION * self.tune(&[0, 0, 0, 1]),
        )
    }

    fn add_pool(&mut self, protocol: &str, settings: &str) -> String {
        let mut handoff = String::new();
        if let Some(Moves { settle, lasts, .. }) = self.facts.moves {
            let warm = self.tune(&[false, true, true]);
            let sweep = self.tune(&[false, false, true]);
            handoff = format!(
                ", handoff: {{for: {lasts}, settle: {settle:?}, warm: {warm}, sweep: {sweep}}}"
            );
        }
        self.pools.push(format!("{{protocol: {protocol}, {settings}{handoff}}}"));
        format!("pool{}", self.pools.len() - 1)
    }

    fn tune<T: Copy>(&mut self, choices: &[T]) -> T {
        one_of(&mut self.tuning, choices)
    }

    fn background(&mut self) -> bool {
        let background = one_in(&mut self.shape, 8);
        self.facts.writes_in_background |= background;
        self.facts.may_miss |= background;
        background
    }

    fn failover(&mut self, depth: usize) -> String {
        let to = self.children(depth);
        let mut when =
            self.tune(&["down, timeout, error", "down, timeout, error", "down"]).to_owned();
        if self.shape.bool() {
            when += ", miss";
        }
        let stateful = self.tuning.bool();
        format!("{{failover: {{to: [{to}], when: [{when}], allow_stateful: {stateful}}}}}")
    }

    fn gutter(&mut self, depth: usize) -> String {
        let [primary, spare] = self.two_routes(depth);
        let gutter = format!(
            "{{gutter: {{primary: {primary}, spare: {spare}, ttl: {}, allow_stateful: {}}}}}",
            self.tune(&["1s", "3s", "1h"]),
            self.tune(&[false, false, false, true]),
        );
        self.vary(&[&gutter, &gutter, &primary]).clone()
    }

    /// A change of layout can swap them.
    fn two_routes(&mut self, depth: usize) -> [String; 2] {
        let mut routes = [self.route(depth), self.route(depth)];
        if self.vary(&[false, false, true]) {
            routes.reverse();
        }
        routes
    }

    fn replicate(&mut self, depth: usize) -> String {
        self.facts.copies_values = true;
        let places = if one_in(&mut self.shape, 3) {
            let copies = one_of(&mut self.shape, &["2", "all"]);
            let copies = self.vary(&[copies, copies, "1"]);
            format!("pool: {}, copies: {copies}", self.pool_of(3))
        } else {
            format!("to: [{}]", self.children(depth))
        };
        let background = self.background();
        format!(
            "{{replicate: {{background: {background}, {places}, ack: {}, read: {}, repair: {}, \
             hedge_after: {}}}}}",
            self.tune(&["one", "one", "quorum", "all"]),
            self.tune(&["first", "spread", "fastest"]),
            self.tuning.bool(),
            self.tune(&["never", "never", "2ms", "p95"]),
        )
    }

    fn warm_up(&mut self, depth: usize) -> String {
        self.facts.copies_values = true;
        let [cold, warm] = self.two_routes(depth);
        let ttl = self.tune(&["", ", ttl: 3s"]);
        let warm_up = format!("{{warm_up: {{cold: {cold}, warm: {warm}{ttl}}}}}");
        self.vary(&[&warm_up, &warm_up, &cold]).clone()
    }

    fn hot_copies(&mut self, depth: usize) -> String {
        self.facts.copies_values = true;
        self.facts.has_local_tier = true;
        let servers = self.shape.usize(1..=2);
        let ttl = one_of(&mut self.shape, &["1s", "1s", "1h"]);
        let route = self.route(depth);
        format!("{{hot_copies: {{route: {route}, pool: {}, ttl: {ttl}}}}}", self.pool_of(servers))
    }

    /// A reload can add or remove it.
    fn local_cache(&mut self, depth: usize) -> String {
        self.facts.has_local_tier = true;
        let route = self.route(depth);
        if one_in(&mut self.tuning, 4) {
            return route;
        }
        format!(
            "{{local_cache: {{route: {route}, size: 64KiB, ttl: {}, keys: {}, misses: {}}}}}",
            self.tune(&["20ms", "1h"]),
            self.tune(&["all", "all", "hot"]),
            self.tuning.bool(),
        )
    }

    /// A reload can add or remove it.
    fn coalesce(&mut self, depth: usize) -> String {
        self.facts.has_local_tier = true;
        let route = self.route(depth);
        if one_in(&mut self.tuning, 4) {
            route
        } else {
            format!("{{coalesce: {{route: {route}}}}}")
        }
    }

    fn lease(&mut self, depth: usize) -> String {
        self.facts.may_miss = true;
        let stale_for = one_of(&mut self.shape, &["", ", stale_for: 1h"]);
        let stale_for = self.vary(&[stale_for, stale_for, ""]);
        format!(
            "{{lease: {{route: {}, ttl: {}, wait: {}, refresh_early: {}{stale_for}}}}}",
            self.route(depth),
            self.tune(&["50ms", "2s"]),
            self.tune(&["1ms", "10ms"]),
            self.tuning.bool(),
        )
    }

    fn delete_stream(&mut self, depth: usize) -> String {
        let remote = Remote {
            server: self.facts.servers,
            deletes_only: one_in(&mut self.shape, 4),
            syncs_on_timer: one_in(&mut self.shape, 4),
        };
        if depth + 1 == self.depth {
            self.facts.remote = Some(remote);
        }
        let target = self.new_servers(1);
        format!(
            "{{delete_stream: {{to: [{}], route: {}, deletes_only: {}, sync: {}}}}}",
            self.pool_on(target),
            self.route(depth),
            remote.deletes_only,
            if remote.syncs_on_timer { "100ms" } else { "always" },
        )
    }

    fn shadow(&mut self, depth: usize) -> String {
        format!(
            "{{shadow: {{route: {}, to: {}, percent: {}}}}}",
            self.route(depth),
            self.route(depth),
            self.tune(&[50, 100]),
        )
    }

    fn prefix(&mut self, depth: usize) -> String {
        format!(
            "{{prefix: {{rules: {{\"{}\": {}}}, default: {}}}}}",
            self.vary(&["a:", "b:", "a:0"]),
            self.route(depth),
            self.route(depth),
        )
    }

    fn split(&mut self, depth: usize) -> String {
        format!(
            "{{split: {{salt: s{}, to: [{{route: {}, weight: {}}}, {{route: {}, weight: 1}}]}}}}",
            self.shape.u32(..),
            self.route(depth),
            self.vary(&[1, 0, 4]),
            self.route(depth),
        )
    }

    fn hash(&mut self, depth: usize) -> String {
        let placement = one_of(&mut self.shape, &["ch3", "jump"]);
        format!("{{hash: {{to: [{}], placement: {placement}}}}}", self.children(depth))
    }

    fn routing_prefix(&mut self, depth: usize) -> String {
        let east = self.named_route(depth);
        format!(
            "{{routing_prefix: {{background: {}, default: {east}, keep: {}, unknown: default, \
             routes: {{/east/wan/: {east}, /west/wan/: {}}}}}}}",
            self.background(),
            self.shape.bool(),
            self.route(depth),
        )
    }

    fn rate_limit(&mut self, depth: usize) -> String {
        self.facts.may_refuse = true;
        let rate = self.tune(&[300, 1000, 100_000]);
        format!("{{rate_limit: {{route: {}, per_second: {rate}, burst: 10}}}}", self.route(depth))
    }

    fn reject(&mut self, _: usize) -> String {
        self.facts.may_refuse = true;
        "{reject: not here}".into()
    }

    fn discard(&mut self, _: usize) -> String {
        self.facts.may_refuse = true;
        "{discard: {}}".into()
    }

    fn ttl(&mut self, depth: usize) -> String {
        let limits = self.tune(&["max: 4s", "max: 1h, extend: true", "jitter: 20%"]);
        format!("{{ttl: {{route: {}, {limits}}}}}", self.route(depth))
    }

    fn rewrite(&mut self, depth: usize) -> String {
        let prefix = self.vary(&["r:", "s:"]);
        format!("{{rewrite: {{route: {}, add_prefix: \"{prefix}\"}}}}", self.route(depth))
    }

    /// Nothing keeps its children in step, so they all lead to one route.
    fn by_command(&mut self, depth: usize) -> String {
        let name = self.named_route(depth);
        format!("{{by_command: {{write: {{ttl: {{route: {name}, max: 1h}}}}, default: {name}}}}}")
    }
}
