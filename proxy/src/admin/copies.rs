//! Whether the servers that hold copies are whole: `/whole`, and that part of `/status`.

use std::time::Duration;

use cacheway_routing::tree::Location;
use futures_util::future::join_all;
use hyper::StatusCode;
use indexmap::IndexMap;
use serde_json::{Value, json};
use tokio::time::timeout;

use super::{Refusal, Request, parameter};
use crate::state::{CopyState, Shared, Wholeness};

/// How long the servers have to answer.
const PATIENCE: Duration = Duration::from_secs(5);

/// `null` for a server that holds no copies which are refilled.
pub(super) fn report(shared: &Shared, server: &Location) -> Value {
    let copies = shared.copies.load();
    let Some(copy) = copies.servers.get(server) else { return Value::Null };
    let state = copies.wholeness(copy, &shared.current.load());
    let progress = copy.progress();
    json!({
        "state": state.name(),
        "sources": copy.sources.len(),
        "sources_left": progress.left.len(),
        "checked": progress.checked,
        "copied": progress.copied,
        "error": if state == Wholeness::Whole { &None } else { &progress.error },
    })
}

/// Succeeds only if every server that is asked about is whole, and has just answered.
pub(super) async fn whole(request: &Request, shared: &Shared) -> Result<String, Refusal> {
    let not_yet = |text| Err((StatusCode::SERVICE_UNAVAILABLE, text));
    let copies = shared.copies.load_full();
    let generation = shared.current.load_full();
    if copies.generation != generation.number {
        return not_yet("the config is being taken up".to_owned());
    }
    let pool = parameter(request, "pool");
    let server = parameter(request, "server");
    let mut chosen: IndexMap<&Location, &CopyState> = IndexMap::new();
    for (endpoint, _) in generation.distinct_endpoints() {
        if pool.as_ref().is_none_or(|pool| *pool == endpoint.pool_name)
            && server.as_ref().is_none_or(|server| *server == endpoint.location.to_string())
            && let Some(copy) = copies.servers.get(&endpoint.location)
        {
            chosen.insert(&endpoint.location, copy);
        }
    }
    if chosen.is_empty() {
        let message =
            "no such server holds copies that are refilled; that takes `replicate` with `repair`";
        return Err((StatusCode::NOT_FOUND, message.into()));
    }
    let looks = join_all(chosen.values().map(|copy| copy.look_again()));
    if timeout(PATIENCE, looks).await.is_err() {
        return not_yet("a server doesn't answer".to_owned());
    }
    let mut lines = Vec::new();
    for (server, copy) in chosen {
        let state = copies.wholeness(copy, &shared.current.load());
        if state != Wholeness::Whole {
            let why = copy.progress().error.as_ref().map(|why| format!(": {why}"));
            lines.push(format!("{server} is {}{}", state.name(), why.unwrap_or_default()));
        }
    }
    if lines.is_empty() { Ok("whole\n".into()) } else { not_yet(lines.join("\n")) }
}
