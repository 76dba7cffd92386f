//! Every metric. They are read from the current config, so the series of what it lacks go away.

mod families;
mod upkeep;

use std::collections::HashSet;
use std::sync::atomic::Ordering::Relaxed;

use cacheway_protocol::Class;
use cacheway_routing::tree::{Tally, Verdict};
use prometheus::TextEncoder;

use self::families::{Families, Series};
use crate::backend::shared::NodeStatus;
use crate::counters::{PerWorker, sum};
use crate::state::{EndpointState, Generation, ListenerState, Shared};
use crate::sync::lock;
use crate::{clock, logging};

pub fn render(shared: &Shared) -> String {
    let generation = shared.current.load_full();
    let mut out = Families::default();
    listeners(&mut out, &generation);
    routes(&mut out, &generation, shared);
    servers(&mut out, &generation);
    health(&mut out, &generation);
    discovery(&mut out, &generation, shared);
    journal(&mut out, shared);
    handoffs(&mut out, &generation, shared);
    upkeep::render(&mut out, &generation, shared);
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
fn results<T>(series: &mut Series, kind: &str, workers: &PerWorker<T>, of: impl Fn(&T) -> &Tally) {
    let mut add = |verdict, name: &str, help| {
        let count = sum(workers, |worker| of(worker).get(verdict));
        series.counter(&format!("{kind}{name}_total"), help, count);
    };
    add(Verdict::Hit, "hits", "Keys read and found.");
    add(Verdict::Miss, "misses", "Keys read and not found.");
    add(
        Verdict::Error,
        "errors",
        "Keys whose request failed. A client's own mistakes don't count.",
    );
}

fn listeners(out: &mut Families, generation: &Generation) {
    for listener in &generation.listeners {
        let ListenerState { name, counters, registry, .. } = &**listener;
        for class in Class::ALL {
            let count = sum(counters, |worker| worker.requests[class as usize].get());
            let mut series = out.with(&[("listener", name), ("class", class.name())]);
            series.counter("requests_total", "Commands received.", count);
        }
        let mut series = out.with(&[("listener", name)]);
        results(&mut series, "", counters, |worker| &worker.results);
        let hidden = sum(counters, |worker| worker.errors_as_misses.get());
        series.counter(
            "errors_as_misses_total",
            "Failed reads that clients saw as misses.",
            hidden,
        );
        let help = "From reading a command to having its reply.";
        series.histogram("request_duration_seconds", help, counters, |worker| &worker.latency);
        series.gauge("clients", "Connected clients.", registry.client_count() as f64);
        let accepted = registry.accepted.load(Relaxed);
        series.counter("clients_accepted_total", "Connections accepted.", accepted);
        let help = "Connections refused at limits.clients.";
        series.counter("clients_rejected_total", help, registry.rejected.load(Relaxed));
    }
}

fn routes(out: &mut Families, generation: &Generation, shared: &Shared) {
    for (meter, tallies) in generation.meters() {
        let route = ("route", &*meter.route);
        let requests = sum(tallies, Tally::total);
        let (kind, mut series) = match &meter.prefix {
            None => ("route_", out.with(&[route])),
            // There may be thousands of rules, most of them idle.
            Some(_) if requests == 0 => continue,
            Some(prefix) => ("rule_", out.with(&[route, ("prefix", prefix)])),
        };
        series.counter(&format!("{kind}requests_total"), "Keys answered.", requests);
        results(&mut series, kind, tallies, |tally| tally);
    }
    for event in shared.lasting.events() {
        let mut series = out.with(&[("route", &event.route), ("event", event.name)]);
        series.counter(
            "route_events_total",
            "What routes did off their usual path.",
            event.count(),
        );
    }
    for own in shared.lasting.own_failures() {
        for (reason, count) in own.counts() {
            let labels = [("route", &*own.route), ("request", own.request), ("reason", reason)];
            let help = "Requests that routes made of their own accord, and that didn't work.";
            out.with(&labels).counter("route_own_failures_total", help, count);
        }
    }
}

fn servers(out: &mut Families, generation: &Generation) {
    for (endpoint, EndpointState { backend, counters, .. }) in generation.distinct_endpoints() {
        let server = endpoint.location.to_string();
        let mut series = out.with(&[("pool", &endpoint.pool_name), ("server", &server)]);
        let requests = sum(counters, |worker| worker.results.total());
        series.counter("server_requests_total", "Keys answered or failed.", requests);
        results(&mut series, "server_", counters, |worker| &worker.results);
        let help = "From sending a request to reading its reply.";
        series.histogram("server_duration_seconds", help, counters, |worker| &worker.latency);
        let queue = sum(counters, |worker| worker.in_flight.get());
        series.gauge("server_queue", "Requests that await an outcome.", queue as f64);
        let help = "1 while the server may have older data that it restarted with.";
        series.gauge("server_restored", help, f64::from(backend.is_restored()));
        let help = "Times that the server restarted with older data.";
        series.counter("server_restores_total", help, backend.restores());
    }
}

fn handoffs(out: &mut Families, generation: &Generation, shared: &Shared) {
    let count = generation.history.report(shared.handoffs.now()).len();
    let help = "Pools, listeners, sources and streams whose keys have former or upcoming owners.";
    out.with(&[]).gauge("handoffs", help, count as f64);
    let count = generation.history.suspects().count();
    let help = "Servers that have got keys back, and may hold old values of them.";
    out.with(&[]).gauge("suspect_servers", help, count as f64);
}

fn health(out: &mut Families, generation: &Generation) {
    let mut seen = HashSet::new();
    for (endpoint, state) in generation.distinct_endpoints() {
        for node in state.backend.topology().nodes() {
            if !seen.insert((&endpoint.pool_name, node.address.clone())) {
                continue;
            }
            let pool = ("pool", &*endpoint.pool_name);
            let server = ("server", &*node.address.to_string());
            let connections = node.connections.load(Relaxed) as f64;
            let help = "Open connections for clients' requests.";
            out.with(&[pool, server]).gauge("server_connections", help, connections);
            let help = "Connections given up because replies could not be matched to requests.";
            let dropped = node.out_of_step.load(Relaxed);
            out.with(&[pool, server]).counter("server_out_of_step_total", help, dropped);
            for status in NodeStatus::ALL {
                let mut series = out.with(&[pool, server, ("state", status.name())]);
                let is_in = f64::from(node.status() == status);
                series.gauge("server_state", "1 for the state that the server is in.", is_in);
                let times = node.transitions[status as usize].load(Relaxed);
                let help = "Times that the server entered the state.";
                series.counter("server_transitions_total", help, times);
            }
        }
    }
    // An alert can't fire on series that are absent.
    let undiscovered = generation.undiscovered().map(|(pool, name)| (pool, name, NodeStatus::Down));
    let drained =
        generation.distinct_endpoints().filter_map(|(endpoint, EndpointState { backend, .. })| {
            let is_unasked = backend.context.drain.is_on() && backend.topology().nodes().is_empty();
            is_unasked
                .then(|| (&*endpoint.pool_name, endpoint.location.to_string(), NodeStatus::Drained))
        });
    for (pool, server, state) in undiscovered.chain(drained) {
        for status in NodeStatus::ALL {
            let labels = [("pool", pool), ("server", &server), ("state", status.name())];
            let is_in = f64::from(status == state);
            out.with(&labels).gauge(
                "server_state",
                "1 for the state that the server is in.",
                is_in,
            );
        }
    }
}

fn discovery(out: &mut Families, generation: &Generation, shared: &Shared) {
    for (name, pool) in &generation.config.pools {
        let Some(discovery) = &pool.discover else { continue };
        let is_failing = shared.dialer.names.failure_of(discovery).is_some();
        let help = "1 while lookups of the pool's servers fail, and its last good list stays.";
        out.with(&[("pool", name)]).gauge("discovery_failing", help, f64::from(is_failing));
    }
}

fn journal(out: &mut Families, shared: &Shared) {
    for (server, summary) in shared.backlogs() {
        let mut series = out.with(&[("server", &server)]);
        let help = "Deletes that the server has yet to confirm.";
        series.gauge("journal_backlog_keys", help, summary.pending as f64);
        let help = "Keys that an unanswered write may yet change.";
        series.gauge("journal_held_keys", help, summary.held as f64);
        let help = "1 while the server is out until it is flushed.";
        series.gauge("journal_needs_flush", help, f64::from(summary.flush.is_some()));
        let help = "How much longer the server's values go unread, while they expire.";
        let left = summary.quarantine.unwrap_or_default().as_secs_f64();
        series.gauge("journal_quarantine_seconds", help, left);
    }
    let progress = shared.journal.progress();
    let mut series = out.with(&[]);
    series.gauge(
        "journal_size_bytes",
        "The size of the journal's file.",
        progress.file_size as f64,
    );
    series.counter("journal_syncs_total", "Groups of records written to disk.", progress.syncs);
    let help = "Failed attempts to write the journal.";
    series.counter("journal_write_errors_total", help, progress.failures);
    let help = "1 while the journal's disk fails or doesn't answer.";
    series.gauge("journal_unwritable", help, f64::from(progress.error.is_some()));
}

fn streams(out: &mut Families, generation: &Generation) {
    for (stream, state) in generation.streams() {
        let mut series = out.with(&[("target", &stream.name)]);
        let pending = state.backlog.summary().pending as f64;
        series.gauge("stream_backlog_keys", "Deletes that the target has yet to confirm.", pending);
        let oldest = state.backlog.oldest().unwrap_or_default().as_secs_f64();
        series.gauge("stream_oldest_seconds", "How long the oldest of them has waited.", oldest);
        let help = "From queueing a delete to its confirmation.";
        series.histogram("stream_lag_seconds", help, &state.lag, |lag| lag);
    }
}

fn sources(out: &mut Families, generation: &Generation) {
    for (name, counters) in &generation.sources {
        let mut series = out.with(&[("source", name)]);
        series.counter("source_messages_total", "Messages read.", counters.messages.load(Relaxed));
        let malformed = counters.malformed.load(Relaxed);
        series.counter("source_malformed_total", "Messages passed over as malformed.", malformed);
        let help = "Changes that didn't give all their keys.";
        series.counter("source_unresolved_total", help, counters.unresolved.load(Relaxed));
        let help = "Whether the source has missed deletes, and waits for an operator.";
        series.gauge("source_needs_flush", help, counters.needs_flush.load(Relaxed).into());
        let deletes = counters.deletes.load(Relaxed);
        series.counter("source_deletes_total", "Deletes confirmed or journaled.", deletes);
        let help = "Messages in the topic that are yet to be applied.";
        series.gauge("source_backlog_messages", help, counters.backlog.load(Relaxed) as f64);
        if let Some(entry_point) = generation.tree.source_route(name)
            && let Some(lag) = entry_point.freshness.lag(clock::now())
        {
            let help = "The time since the source was last known to be caught up.";
            series.gauge("source_lag_seconds", help, lag.as_secs_f64());
        }
    }
}

fn process(out: &mut Families, generation: &Generation, shared: &Shared) {
    let reloads = lock(&shared.reloads).clone();
    for (result, count) in [("ok", reloads.succeeded), ("error", reloads.failed)] {
        let mut series = out.with(&[("result", result)]);
        series.counter("config_reloads_total", "Attempts to reload the config.", count);
    }
    let mut series = out.with(&[]);
    let help = "0 while the file is refused, and an older config serves.";
    series.gauge("config_last_reload_ok", help, f64::from(reloads.error.is_none()));
    let help = "1 if the file has settings that only a restart applies.";
    series.gauge("config_needs_restart", help, f64::from(!reloads.needs_restart.is_empty()));
    let help = "1 at start, and one more for each reload.";
    series.gauge("config_generation", help, generation.number as f64);
    let help = "Log lines left out, to keep a flood in bounds.";
    series.counter("log_lines_dropped_total", help, logging::DROPPED.load(Relaxed));
    series.gauge("ready", "0 while starting or draining.", shared.is_ready.load(Relaxed).into());
    let help = "Clients' requests and replies that count toward max_buffered.";
    series.gauge("buffered_bytes", help, shared.budget.bytes() as f64);
    let help = "Clients that wait for a part of max_buffered.";
    series.gauge("buffer_waiting_clients", help, shared.budget.waiting() as f64);
    let help = "Reads that were sent again, since their replies had found no room.";
    series.counter("buffer_rereads_total", help, shared.budget.rereads.load(Relaxed));
    let help = "Clients that were closed for max_buffered.";
    series.counter("buffer_disconnects_total", help, shared.budget.disconnects.load(Relaxed));
    let help = "File descriptors that are kept back from clients.";
    series.gauge("reserved_descriptors", help, crate::net::descriptors::kept_back() as f64);
    out.with(&[("version", env!("CARGO_PKG_VERSION"))]).gauge("build_info", "Always 1.", 1.0);
    for (index, worker) in shared.workers.iter().enumerate() {
        let mut series = out.with(&[("worker", &index.to_string())]);
        let clients = worker.clients.load(Relaxed) as f64;
        series.gauge("worker_clients", "Clients of each worker thread.", clients);
    }
}
