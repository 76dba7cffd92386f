//! Every metric. They are read from the current config, so the series of what it lacks go away.

mod families;

use std::collections::HashSet;
use std::sync::atomic::Ordering::Relaxed;

use cacheway_protocol::Class;
use cacheway_routing::tree::{Tally, Verdict};
use prometheus::TextEncoder;

use self::families::{Families, Labels};
use crate::backend::shared::NodeStatus;
use crate::counters::{PerWorker, sum};
use crate::state::{Generation, Shared};
use crate::sync::lock;

pub fn render(shared: &Shared) -> String {
    let (mut out, generation) = (Families::default(), shared.current.load_full());
    listeners(&mut out, &generation);
    routes(&mut out, &generation, shared);
    servers(&mut out, &generation);
    health(&mut out, &generation);
    journal(&mut out, shared);
    streams(&mut out, &generation);
    sources(&mut out, &generation);
    process(&mut out, &generation, shared);
    let mut families = out.into_vec();
    #[cfg(target_os = "linux")]
    families.extend(prometheus::core::Collector::collect(
        &prometheus::process_collector::ProcessCollector::new(std::process::id() as _, "cacheway"),
    ));
    TextEncoder::new().encode_to_string(&families).unwrap_or_default()
}

/// The hits, misses and errors of one `kind` of place.
fn results<T>(
    out: &mut Families,
    kind: &str,
    labels: Labels,
    workers: &PerWorker<T>,
    of: impl Fn(&T) -> &Tally,
) {
    let verdicts = [
        (Verdict::Hit, "hits", "Keys read and found."),
        (Verdict::Miss, "misses", "Keys read and not found."),
        (
            Verdict::Error,
            "errors",
            "Keys whose request failed. A client's own mistakes don't count.",
        ),
    ];
    for (verdict, name, help) in verdicts {
        out.counter(
            &format!("{kind}{name}_total"),
            help,
            labels,
            sum(workers, |worker| of(worker).get(verdict)),
        );
    }
}

fn listeners(out: &mut Families, generation: &Generation) {
    for listener in &generation.listeners {
        let (labels, counters, registry) =
            (&[("listener", &*listener.name)], &listener.counters, &listener.registry);
        for class in Class::ALL {
            let count = sum(counters, |worker| worker.requests[class as usize].get());
            out.counter(
                "requests_total",
                "Commands received.",
                &[labels[0], ("class", class.name())],
                count,
            );
        }
        results(out, "", labels, counters, |worker| &worker.results);
        let hidden = sum(counters, |worker| worker.errors_as_misses.get());
        out.counter(
            "errors_as_misses_total",
            "Failed reads that clients saw as misses.",
            labels,
            hidden,
        );
        out.histogram(
            "request_duration_seconds",
            "From reading a command to having its reply.",
            labels,
            counters,
            |worker| &worker.latency,
        );
        out.gauge("clients", "Connected clients.", labels, registry.client_count() as f64);
        out.counter(
            "clients_accepted_total",
            "Connections accepted.",
            labels,
            registry.accepted.load(Relaxed),
        );
        out.counter(
            "clients_rejected_total",
            "Connections refused at limits.clients.",
            labels,
            registry.rejected.load(Relaxed),
        );
    }
}

fn routes(out: &mut Families, generation: &Generation, shared: &Shared) {
    for (meter, tallies) in generation.tree.meters().iter().zip(&generation.tallies) {
        let (route, requests) = (("route", &*meter.route), sum(tallies, Tally::total));
        let (kind, labels): (_, Labels) = match &meter.prefix {
            None => ("route_", &[route]),
            // There may be thousands of rules, most of them idle.
            Some(_) if requests == 0 => continue,
            Some(prefix) => ("rule_", &[route, ("prefix", prefix)]),
        };
        out.counter(&format!("{kind}requests_total"), "Keys answered.", labels, requests);
        results(out, kind, labels, tallies, |tally| tally);
    }
    for event in shared.lasting.events() {
        let labels = [("route", &*event.route), ("event", event.name)];
        out.counter(
            "route_events_total",
            "What routes did off their usual path.",
            &labels,
            event.count(),
        );
    }
}

fn servers(out: &mut Families, generation: &Generation) {
    for (endpoint, state) in generation.distinct_endpoints() {
        let (server, counters) = (endpoint.location.to_string(), &state.counters);
        let labels = &[("pool", &*endpoint.pool_name), ("server", &server)];
        out.counter(
            "server_requests_total",
            "Keys answered or failed.",
            labels,
            sum(counters, |worker| worker.results.total()),
        );
        results(out, "server_", labels, counters, |worker| &worker.results);
        out.histogram(
            "server_duration_seconds",
            "From sending a request to reading its reply.",
            labels,
            counters,
            |worker| &worker.latency,
        );
        out.gauge(
            "server_queue",
            "Requests that await an outcome.",
            labels,
            sum(counters, |worker| worker.in_flight.get()) as f64,
        );
    }
}

fn health(out: &mut Families, generation: &Generation) {
    let mut seen = HashSet::new();
    for (endpoint, state) in generation.endpoints() {
        for node in state
            .backend
            .topology()
            .nodes()
            .into_iter()
            .filter(|node| seen.insert((&endpoint.pool_name, node.address.clone())))
        {
            let address = node.address.to_string();
            let [pool, server] = [("pool", &*endpoint.pool_name), ("server", &address)];
            out.gauge(
                "server_connections",
                "Open connections for clients' requests.",
                &[pool, server],
                node.connections.load(Relaxed) as f64,
            );
            for status in NodeStatus::ALL {
                let labels = &[pool, server, ("state", status.name())];
                out.gauge(
                    "server_state",
                    "1 for the state that the server is in.",
                    labels,
                    f64::from(node.status() == status),
                );
                out.counter(
                    "server_transitions_total",
                    "Times that the server entered the state.",
                    labels,
                    node.transitions[status as usize].load(Relaxed),
                );
            }
        }
    }
}

fn journal(out: &mut Families, shared: &Shared) {
    for (server, summary) in shared.backlogs() {
        let labels = &[("server", &*server)];
        out.gauge(
            "journal_backlog_keys",
            "Deletes that the server has yet to confirm.",
            labels,
            summary.pending as f64,
        );
        out.gauge(
            "journal_held_keys",
            "Keys that an unanswered write may yet change.",
            labels,
            summary.held as f64,
        );
        out.gauge(
            "journal_needs_flush",
            "1 while the server is out until it is flushed.",
            labels,
            f64::from(summary.flush.is_some()),
        );
    }
    let progress = shared.journal.progress();
    out.gauge(
        "journal_size_bytes",
        "The size of the journal's file.",
        &[],
        progress.file_size as f64,
    );
    out.counter("journal_syncs_total", "Groups of records written to disk.", &[], progress.syncs);
    out.counter(
        "journal_write_errors_total",
        "Failed attempts to write the journal.",
        &[],
        progress.failures,
    );
}

fn streams(out: &mut Families, generation: &Generation) {
    for (stream, state) in generation.tree.streams().iter().zip(&generation.streams) {
        let (labels, oldest) =
            (&[("target", &*stream.name)], state.backlog.oldest().unwrap_or_default());
        out.gauge(
            "stream_backlog_keys",
            "Deletes that the target has yet to confirm.",
            labels,
            state.backlog.summary().pending as f64,
        );
        out.gauge(
            "stream_oldest_seconds",
            "How long the oldest of them has waited.",
            labels,
            oldest.as_secs_f64(),
        );
        out.histogram(
            "stream_lag_seconds",
            "From queueing a delete to its confirmation.",
            labels,
            &state.lag,
            |lag| lag,
        );
    }
}

fn sources(out: &mut Families, generation: &Generation) {
    for (name, counters) in &generation.sources {
        let labels = &[("source", &**name)];
        out.counter(
            "source_messages_total",
            "Messages read.",
            labels,
            counters.messages.load(Relaxed),
        );
        out.counter(
            "source_malformed_total",
            "Messages passed over as malformed.",
            labels,
            counters.malformed.load(Relaxed),
        );
        out.counter(
            "source_deletes_total",
            "Deletes confirmed or journaled.",
            labels,
            counters.deletes.load(Relaxed),
        );
        out.gauge(
            "source_backlog_messages",
            "Messages in the topic that are yet to be applied.",
            labels,
            counters.backlog.load(Relaxed) as f64,
        );
        if let Some(lag) = generation
            .tree
            .inlet(name)
            .and_then(|inlet| inlet.freshness.lag(std::time::Instant::now()))
        {
            out.gauge(
                "source_lag_seconds",
                "The time since the source was last known to be caught up.",
                labels,
                lag.as_secs_f64(),
            );
        }
    }
}

fn process(out: &mut Families, generation: &Generation, shared: &Shared) {
    let reloads = lock(&shared.reloads).clone();
    for (result, count) in [("ok", reloads.succeeded), ("error", reloads.failed)] {
        out.counter(
            "config_reloads_total",
            "Attempts to reload the config.",
            &[("result", result)],
            count,
        );
    }
    out.gauge(
        "config_last_reload_ok",
        "0 while the file is refused, and an older config serves.",
        &[],
        f64::from(reloads.error.is_none()),
    );
    out.gauge(
        "config_needs_restart",
        "1 if the file has settings that only a restart applies.",
        &[],
        f64::from(!reloads.needs_restart.is_empty()),
    );
    out.gauge(
        "config_generation",
        "1 at start, and one more for each reload.",
        &[],
        generation.number as f64,
    );
    out.counter(
        "log_lines_dropped_total",
        "Log lines left out, to keep a flood in bounds.",
        &[],
        crate::logging::DROPPED.load(Relaxed),
    );
    out.gauge(
        "ready",
        "0 while starting or draining.",
        &[],
        f64::from(shared.is_ready.load(Relaxed)),
    );
    out.gauge(
        "buffered_bytes",
        "Clients' requests and replies that count toward max_buffered.",
        &[],
        shared.budget.bytes() as f64,
    );
    out.gauge("build_info", "Always 1.", &[("version", env!("CARGO_PKG_VERSION"))], 1.0);
    for (index, worker) in shared.workers.iter().enumerate() {
        out.gauge(
            "worker_clients",
            "Clients of each worker thread.",
            &[("worker", &index.to_string())],
            worker.clients.load(Relaxed) as f64,
        );
    }
}
