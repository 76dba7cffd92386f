//! Servers that have restarted with older data: showing them, and letting them back in.

use hyper::StatusCode;
use serde_json::{Value, json};

use super::{Refusal, Request, parameter};
use crate::state::{Generation, Shared};

pub(super) fn list(generation: &Generation) -> Value {
    let restored = generation.distinct_endpoints().filter(|(_, state)| state.backend.is_restored());
    restored
        .map(|(endpoint, state)| {
            json!({
                "pool": endpoint.pool_name,
                "server": endpoint.location.to_string(),
                "is_served": !state.backend.awaits_flush_of_restored(),
                "cure": state.backend.cure_for_restored(),
            })
        })
        .collect()
}

/// The part of `/flush` that concerns a restored server. Returns whether `server` was one.
pub(super) async fn flush(
    request: &Request,
    shared: &Shared,
    server: &str,
) -> Result<bool, Refusal> {
    let generation = shared.current.load_full();
    let mut was_restored = false;
    for backend in generation.endpoints.iter().map(|endpoint| &endpoint.backend) {
        if !backend.is_restored() || backend.location().to_string() != server {
            continue;
        }
        was_restored = true;
        if parameter(request, "done").as_deref() == Some("true") {
            tracing::warn!(server, "an operator says that the restored server has nothing old");
            backend.trust_restored();
        } else {
            let flushed = backend.flush_restored().await;
            flushed.map_err(|failure| (StatusCode::BAD_GATEWAY, failure.text()))?;
        }
    }
    if was_restored {
        // A crash before this would only bring the question back.
        let _ = shared.journal.commit_all().on_disk().await;
    }
    Ok(was_restored)
}
