//! The Memcached commands that the session answers: `version`, `stats` and `flush_all`.

use std::fmt::Write;

use cacheway_protocol::{Protocol, Reply, Request, Verb};

use super::action::Action;
use super::broadcast;
use super::listener::WorkerListener;
use crate::clock;
use crate::clock::unix_time;
use crate::state::ListenerFigures;

/// Clients parse this to decide which commands they may use, so it is the protocol's version.
const VERSION: &str = concat!("1.6.18-cacheway-", env!("CARGO_PKG_VERSION"));

pub(super) fn act(request: Request, listener: &WorkerListener) -> Action {
    match request.verb() {
        Some(Verb::Version) => Action::Reply(Reply::done(format!("VERSION {VERSION}\r\n"))),
        Some(Verb::Stats) => Action::Reply(stats(request.key(), listener)),
        _ => Action::Exclusive(Box::pin(broadcast::flush(listener.settings(), request))),
    }
}

fn stats(group: &[u8], listener: &WorkerListener) -> Reply {
    let settings = listener.settings();
    let shared = &listener.shared;
    let figures = ListenerFigures::of(&settings.listener);
    let limits = &settings.listener.config.limits;
    let numbers: &[(&str, u64)] = match group {
        b"" => &[
            ("pid", std::process::id().into()),
            ("uptime", (clock::now() - shared.started).as_secs()),
            ("time", unix_time().as_secs()),
            ("pointer_size", usize::BITS.into()),
            ("threads", shared.workers.len() as u64),
            ("max_connections", limits.clients as u64),
            ("curr_connections", figures.clients),
            ("total_connections", figures.accepted),
            ("rejected_connections", figures.rejected),
            ("cmd_get", figures.hits + figures.misses),
            ("cmd_set", figures.writes),
            ("cmd_delete", figures.deletes),
            ("get_hits", figures.hits),
            ("get_misses", figures.misses),
            ("proxy_errors", figures.errors),
        ],
        b"settings" => &[
            ("maxconns", limits.clients as u64),
            ("num_threads", shared.workers.len() as u64),
            ("item_size_max", limits.value.0 as u64),
        ],
        // The proxy stores no items, and Prometheus needs its counters left alone.
        b"items" | b"slabs" | b"conns" => &[],
        b"sizes" => return Reply::done("STAT sizes_status disabled\r\nEND\r\n"),
        b"reset" => return Reply::done("RESET\r\n"),
        _ => return Reply::refused(Protocol::Memcached, "ERROR"),
    };
    let mut text = String::new();
    for (name, number) in numbers {
        let _ = write!(text, "STAT {name} {number}\r\n");
    }
    if group.is_empty() {
        let _ = write!(text, "STAT version {VERSION}\r\n");
    }
    Reply::done(text + "END\r\n")
}
