//! What the proxy says of itself: `INFO` and `TIME`.

use cacheway_protocol::resp::{Value, is};

use crate::client::listener::WorkerListener;
use crate::clock;
use crate::clock::unix_time;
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
    let settings = listener.settings();
    let figures = ListenerFigures::of(&settings.listener);
    let sections: [Section; 6] = [
        (
            "Server",
            &[
                ("redis_version", &REDIS_VERSION),
                ("cacheway_version", &env!("CARGO_PKG_VERSION")),
                ("redis_mode", &"standalone"),
                ("process_id", &std::process::id()),
                ("uptime_in_seconds", &(clock::now() - listener.shared.started).as_secs()),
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
    let wants = |title: &str| wanted.iter().any(|name| is(name, title));
    let wants_all = wanted.is_empty() || ["all", "default", "everything"].into_iter().any(wants);
    let mut shown = Vec::new();
    for (title, fields) in sections {
        if wants_all || wants(title) {
            let lines = fields.iter().map(|(name, value)| format!("{name}:{value}\r\n"));
            shown.push(format!("# {title}\r\n{}", lines.collect::<String>()));
        }
    }
    Value::Verbatim(shown.join("\r\n"))
}
