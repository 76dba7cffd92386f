//! The requests that routes make of their own accord, on servers that refuse them.

mod by_type;
mod caps;
mod reports;

use cacheway_tests::Protocol::Redis;
use cacheway_tests::{Client, Config, Endpoint, Release, Resp, Server};

use crate::lab::{Lab, Site, call, set_option};

fn redis() -> Server {
    Server::system(Redis)
}

fn redis_6_2() -> Server {
    Server::start_release(Release::Redis6_2, Endpoint::ipv4(), &[])
}

/// No Redis before 7.4 has times for fields, or reads this server's dumps.
fn valkey() -> Server {
    Server::start_release(Release::Valkey9_1, Endpoint::ipv4(), &[])
}

/// `rules` are those of `ACL SETUSER`.
fn restricted(server: Server, rules: &str) -> Server {
    run(&mut server.client(), &format!("ACL SETUSER default {rules}"));
    server
}

/// A proxy whose pools are `a`, `b` and `c`, as far as there are servers.
fn start<const N: usize>(servers: [Server; N], route: &str) -> Lab {
    start_with(servers, route, |_| {})
}

fn start_with<const N: usize>(
    servers: [Server; N],
    route: &str,
    adjust: impl FnOnce(&mut Config),
) -> Lab {
    let names = &["a", "b", "c"][..N];
    let sites = names.iter().copied().zip(servers.map(Site::of)).collect();
    Lab::start_on(Redis, sites, route, |config| {
        config.set("hot_keys", "{promote: 200, demote: 40}");
        for name in names {
            set_option(config, name, "timeout", "15s");
        }
        adjust(config);
    })
}

/// Sends commands that are parted by `;` and must work, and returns the last one's reply.
#[track_caller]
fn run(client: &mut Client, commands: &str) -> Resp {
    let mut last = Resp::Null;
    for command in commands.split(';') {
        last = call(client, command);
        assert!(!matches!(last, Resp::Error(_)), "{command}: {last:?}");
    }
    last
}

/// [`run`], behind the proxy's back.
#[track_caller]
fn run_at(lab: &Lab, server: &str, commands: &str) -> Resp {
    run(&mut lab.server(server).client(), commands)
}

fn failures(lab: &Lab, request: &str, reason: &str) -> usize {
    let labels = [("route", "app"), ("request", request), ("reason", reason)];
    lab.proxy.admin().metric("cacheway_route_own_failures_total", &labels) as usize
}

/// How often a server has been sent a command, whether or not it has run it.
fn calls(lab: &Lab, server: &str, command: &str) -> usize {
    let report = run_at(lab, server, "INFO commandstats").text();
    let prefix = format!("cmdstat_{command}:");
    let figures = report.lines().find_map(|line| line.strip_prefix(&prefix)).unwrap_or_default();
    let count = |figure: &str| {
        let number = figure.strip_prefix("calls=").or(figure.strip_prefix("rejected_calls="))?;
        number.parse::<usize>().ok()
    };
    figures.split(',').filter_map(count).sum()
}
