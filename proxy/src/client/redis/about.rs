//! What the proxy says of itself: `INFO` and `TIME`.

use cacheway_protocol::resp::{Value, is};

use crate::client::listener::WorkerListener;
use crate::journal::unix_time;
use crate::state::ListenerFigures;

/// Clients parse this to decide which commands they may use, so it is the command table's version.
pub(super) const REDIS_VERSION: &str = "7.0.15";

/// A title, and its fields.
type Section<'a> = (&'a str, &'a [(&'a str, &'a dyn std::fmt::Display)]);

pub(super) fn time() -> Value {
    let now = unix_time();
    Value::Array(vec![
        Value::bulk(now.as_secs().to_string()),
        Value::bulk(now.subsec_micros().to_string()),
    ])
}

pub(super) fn info(listener: &WorkerListener, wanted: &[&[u8]]) -> Value {
    let (settings, shared) = (listener.settings(), &listener.shared);
    let figures = ListenerFigures::of(&settings.listener);
    let sections: [Section; 6] = [
        (
            "Server",
            &[
                ("redis_version", &REDIS_VERSION),
                ("cacheway_version", &env!("CARGO_PKG_VERSION")),
                ("redis_mode", &"standalone"),
                ("process_id", &std::process::id()),
                ("uptime_in_seconds", &shared.started.elapsed().as_secs()),
            ],
        ),
        (
            "Clients",
            &[
                ("connected_clients", &figures.clients),
                ("maxclients", &settings.listener.config.limits.clients),
            ],
        ),
        ("Persistence", &[("loading", &0)]),
        (
            "Stats",
            &[
                ("total_connections_received", &figures.accepted),
                ("total_commands_processed", &figures.commands),
                ("rejected_connections", &figures.rejected),
                ("keyspace_hits", &figures.hits),
                ("keyspace_misses", &figures.misses),
                ("total_error_replies", &figures.errors),
            ],
        ),
        ("Replication", &[("role", &"master"), ("connected_slaves", &0)]),
        ("Cluster", &[("cluster_enabled", &0)]),
    ];
    let is_wanted = |title: &str| {
        wanted.is_empty()
            || wanted.iter().any(|name| {
                [title, "all", "default", "everything"].iter().any(|known| is(name, known))
            })
    };
    let render = |(title, fields): &Section| {
        fields.iter().fold(format!("# {title}\r\n"), |text, (name, value)| {
            text + &format!("{name}:{value}\r\n")
        })
    };
    Value::Verbatim(
        sections
            .iter()
            .filter(|(title, _)| is_wanted(title))
            .map(render)
            .collect::<Vec<_>>()
            .join("\r\n"),
    )
}
