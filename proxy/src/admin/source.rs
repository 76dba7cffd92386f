//! `POST /flush?source=NAME&done=true`: an operator's word that a flush has made up for the deletes
//! that a source has missed.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use hyper::StatusCode;
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::{Refusal, Request, parameter, required};
use crate::state::Shared;
use crate::sync::lock;

const PATIENCE: Duration = Duration::from_secs(10);

pub(super) async fn flushed(request: &Request, shared: &Shared) -> Result<String, Refusal> {
    let source = required(request, "source")?;
    let Some(counters) = shared.current.load().sources.get(&source).cloned() else {
        return Err((StatusCode::NOT_FOUND, "there is no such source".into()));
    };
    if !counters.needs_flush.load(Relaxed) {
        return Err((StatusCode::CONFLICT, "this source doesn't need a flush".into()));
    }
    if parameter(request, "done").as_deref() != Some("true") {
        let message = "remove the source's keys yourself, and call again with `done=true`";
        return Err((StatusCode::CONFLICT, message.into()));
    }
    tracing::warn!(source, "an operator says that the source's keys have been flushed");
    // A flush of the servers doesn't reach this proxy's local tiers.
    shared.current.load().tree.writes().forget_all();
    let (report, noted) = oneshot::channel();
    *lock(&counters.flush_report) = Some(report);
    if let Ok(Ok(())) = timeout(PATIENCE, noted).await {
        return Ok("flushed\n".into());
    }
    let message = "Kafka hasn't taken the source's new offsets; call again once it can be reached";
    Err((StatusCode::SERVICE_UNAVAILABLE, message.into()))
}
