//! Rules that hold under every route, each tried under many route trees.

/// Makes a test of `check` for each tree. With `both`, it makes one for each protocol.
macro_rules! for_each_tree {
    (both $check:ident { $($name:ident: $tree:expr),+ $(,)? }) => {
        mod $check {$(
            mod $name {
                use cacheway_tests::Protocol;

                #[test]
                fn memcached() {
                    super::super::$check(Protocol::Memcached, $tree);
                }

                #[test]
                fn redis() {
                    super::super::$check(Protocol::Redis, $tree);
                }
            }
        )+}
    };
    ($check:ident { $($name:ident: $tree:expr),+ $(,)? }) => {
        mod $check {$(
            #[test]
            fn $name() {
                super::$check($tree);
            }
        )+}
    };
}

mod crossing_copies;
mod cursors;
mod every_command;
mod flushes;
#[cfg(target_os = "linux")]
mod full_disk;
mod looking_ahead;
mod made_up_replies;
mod refused_writes;
mod unmet_writes;

use std::collections::BTreeMap;
use std::time::Duration;

use cacheway_tests::{Listener, Protocol, Server};

use crate::lab::{Lab, Site, pool_of};

/// Long enough for the proxy to have sent what it doesn't hold back, and well within a timeout.
const PAUSE: Duration = Duration::from_millis(100);

/// The pools `a` and `b` have a server each. If the tree names it, `others` has the servers of `b`
/// and `c`. The listeners `a` and `b` lead straight to their pools. A key turns hot easily, and stays
/// so for seconds.
fn start(protocol: Protocol, tree: &str) -> Lab {
    start_with_first(Server::start(protocol), protocol, tree)
}

/// [`start`], with this server in `a`.
fn start_with_first(first: Server, protocol: Protocol, tree: &str) -> Lab {
    let mut sites = BTreeMap::from([("a", Site::of(first))]);
    sites.insert("b", Site::of(Server::start(protocol)));
    let mut others = None;
    if tree.contains("others") {
        sites.insert("c", Site::of(Server::start(protocol)));
        others = Some(pool_of(protocol, [&sites["b"], &sites["c"]]));
    }
    Lab::start_on(protocol, sites, tree, |config| {
        config.set("hot_keys", "{promote: 20, demote: 1}");
        let app = config.listeners["app"].clone().with("allow_flush", "true");
        config.listeners.insert("app".into(), app.with("limits", "{value: 3MiB}"));
        for name in ["a", "b"] {
            config.listeners.insert(name.into(), Listener::new(protocol, name));
        }
        if let Some(others) = others {
            config.pools.insert("others".into(), others);
        }
    })
}

/// Cuts a server off, and returns once the proxy counts it as down.
#[track_caller]
fn take_down(lab: &Lab, name: &str) {
    lab.relay(name).cut();
    lab.read_until_down(name, &mut lab.proxy.client(name), "any");
}
