//! The metrics of the work in the background.

use super::families::Families;
use crate::state::{Generation, Shared, Wholeness};

pub(super) fn render(out: &mut Families, generation: &Generation, shared: &Shared) {
    refills(out, generation, shared);
    sweeps(out, shared);
}

fn sweeps(out: &mut Families, shared: &Shared) {
    for report in shared.sweeps.reports() {
        let pool = ("pool", &*report.pool);
        let left = if report.state.has_ended() { 0 } else { report.servers_left };
        let help = "Servers that the pool's sweep has yet to finish.";
        out.with(&[pool]).gauge("sweep_servers_left", help, left as f64);
        let counts = [("kept", report.kept), ("moved", report.moved), ("removed", report.removed)];
        for (result, count) in counts {
            let help = "Keys that the pool's latest sweep has gone through.";
            out.with(&[pool, ("result", result)]).counter("sweep_keys_total", help, count);
        }
    }
}

fn refills(out: &mut Families, generation: &Generation, shared: &Shared) {
    let copies = shared.copies.load();
    for (endpoint, _) in generation.distinct_endpoints() {
        let Some(copy) = copies.servers.get(&endpoint.location) else { continue };
        let server = endpoint.location.to_string();
        let mut series = out.with(&[("pool", &endpoint.pool_name), ("server", &server)]);
        let is_whole = copies.wholeness(copy, generation) == Wholeness::Whole;
        let help = "1 while the server has every key of which it keeps a copy.";
        series.gauge("server_whole", help, f64::from(is_whole));
        let progress = copy.progress();
        let help = "Servers whose keys the refill has yet to go through.";
        series.gauge("refill_sources_left", help, progress.left.len() as f64);
        let help = "Keys that the refill has looked for on the server.";
        series.counter("refill_checked_keys_total", help, progress.checked);
        let help = "Keys that the refill has stored on the server.";
        series.counter("refill_copied_keys_total", help, progress.copied);
    }
}
