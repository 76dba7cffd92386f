//! What routes need of the servers below them, and harmless requests that show whether a server has it.

use std::time::Duration;

use cacheway_protocol::{Dialect, Key, Protocol, Request, resp};
use indexmap::IndexSet;

use super::{ChildRole, Endpoint, ServerId, Target, Tree};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Need {
    Deletes,
    Probes,
    CopiesFrom,
    CopiesTo,
    Caps,
    Leases,
}

impl Need {
    /// Those of a place whose keys are looked for, and copied both ways.
    pub const OF_A_COPY: &[Need] = &[Need::Probes, Need::CopiesFrom, Need::CopiesTo];
}

/// A route, something that it needs, and the child from which down it does.
pub(super) type Declared = (&'static str, Need, Target);

/// One thing that a route needs of a server.
#[derive(Debug)]
#[non_exhaustive]
pub struct Requirement {
    pub route: &'static str,
    /// What for, as in "to copy keys from it".
    pub purpose: &'static str,
    /// The usual way and then each fallback. A way works if the server takes all its requests.
    pub ways: Vec<Vec<Request>>,
}

impl Tree {
    /// What each server must be able to do. The requests change nothing, if `key` is absent.
    pub fn requirements(&self, key: &[u8]) -> Vec<Vec<Requirement>> {
        let mut needs = vec![IndexSet::from([("the proxy", Need::Deletes)]); self.endpoints.len()];
        for &(route, need, target) in &self.needs {
            for server in self.reachable(target, ChildRole::Shadow) {
                if let Some(server) = server.server().map(ServerId::index) {
                    needs[server].insert((route, need));
                }
            }
        }
        let of_server = |(endpoint, needs): (&Endpoint, IndexSet<_>)| {
            let key = Key::new(endpoint.pool.protocol(), 0, key);
            needs.into_iter().map(|(route, need)| requirement(route, need, &key)).collect()
        };
        self.endpoints.iter().zip(needs).map(of_server).collect()
    }
}

fn requirement(route: &'static str, need: Need, key: &Key) -> Requirement {
    let redis = |name: &str, rest: &[&str]| {
        let mut words = vec![name.as_bytes(), key.name()];
        words.extend(rest.iter().map(|word| word.as_bytes()));
        resp::command(&words, Dialect::default())
    };
    let time = Duration::from_secs(1);
    let ways = match (need, key.protocol()) {
        (Need::Deletes, _) => vec![vec![key.invalidation()]],
        (Need::Probes, Protocol::Memcached) => vec![vec![key.probe()]],
        (Need::CopiesFrom, Protocol::Memcached) => vec![key.snapshot()],
        // Every Memcached server can store, add and read.
        (_, Protocol::Memcached) => vec![Vec::new()],
        (Need::Probes, _) => vec![vec![key.probe()], vec![key.time_left()]],
        (Need::CopiesFrom, _) => {
            vec![key.snapshot(), vec![redis("TYPE", &[]), key.time_left(), key.read()]]
        }
        (Need::CopiesTo, _) => {
            vec![vec![redis("RESTORE", &["0", "no dump"])], vec![redis("SET", &["", "XX"])]]
        }
        (Need::Caps, _) => vec![
            vec![key.expire_within(time)],
            vec![key.expire_within_by_script(time)],
            vec![key.swap_time_left(time)],
        ],
        (Need::Leases, _) => vec![vec![redis("SET", &["", "XX"]), key.read()]],
    };
    let purpose = match need {
        Need::Deletes => "to remove old values",
        Need::Probes => "to look for keys",
        Need::CopiesFrom => "to copy keys from it",
        Need::CopiesTo => "to copy keys to it",
        Need::Caps => "to cap expiry times",
        Need::Leases => "to keep leases",
    };
    Requirement { route, purpose, ways }
}
