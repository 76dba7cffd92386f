//! `POST /sweep`: ordering or stopping a pool's sweep, and reporting on it until it ends.

use std::num::NonZeroU32;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{Channel, Either};
use hyper::StatusCode;
use tokio::time::{sleep, timeout};

use super::{Admin, Caller, Refusal, Request, Response, body, parameter, required};
use crate::state::{SweepOrder, SweepStage};
use crate::upkeep::{self, OrderError};

const LOOK_EVERY: Duration = Duration::from_millis(20);
const LOOKS_PER_REPORT: u32 = 50;

/// A caller who reads nothing for this long is told no more.
const PATIENCE: Duration = Duration::from_secs(60);

/// The most callers that are reported to at once.
pub(super) const MAX_WATCHERS: usize = 16;

/// The sweep goes on if the caller leaves, and when it is stuck.
pub(super) async fn serve(
    request: &Request,
    admin: &Admin,
    caller: &Caller,
) -> Result<Response, Refusal> {
    let bad = |message: &str| (StatusCode::BAD_REQUEST, message.to_owned());
    let pool = required(request, "pool")?;
    let per_second = parameter(request, "per_second").map(|text| text.parse::<NonZeroU32>());
    let per_second =
        per_second.transpose().map_err(|_| bad("`per_second` takes a number from 1"))?;
    let stops = parameter(request, "stop").map(|text| text.parse::<bool>());
    let stops = stops.transpose().map_err(|_| bad("`stop` takes `true` or `false`"))? == Some(true);
    let permit = admin.sweep_watchers.clone().try_acquire_owned();
    let done = if stops {
        upkeep::stop_sweep(&admin.shared, &pool)
    } else if permit.is_ok() {
        let order = SweepOrder { per_second: per_second.map(NonZeroU32::get) };
        upkeep::order_sweep(&admin.shared, &pool, order)
    } else {
        let message = format!("{MAX_WATCHERS} calls are waiting for sweeps already");
        return Err((StatusCode::TOO_MANY_REQUESTS, message));
    };
    let (state, commit) = done.map_err(|error| match error {
        OrderError::UnknownPool => (StatusCode::NOT_FOUND, error.to_string()),
        _ => (StatusCode::CONFLICT, error.to_string()),
    })?;
    let what = if stops { "an operator has stopped a sweep" } else { "an operator orders a sweep" };
    tracing::info!(caller = caller.address, pool, "{what}");
    // A disk that fails is reported by the journal, and only costs the sweep its resumption.
    let _ = commit.on_disk().await;

    let (mut lines, channel) = Channel::<Bytes>::new(1);
    let long_call = caller.long_calls.clone();
    tokio::task::spawn_local(async move {
        for look in (0..LOOKS_PER_REPORT).cycle() {
            sleep(LOOK_EVERY).await;
            let report = state.progress().report.clone();
            let is_last = report.state.has_ended() || report.state == SweepStage::Stuck;
            if is_last || look == 0 {
                let line = serde_json::to_string(&report).unwrap_or_default() + "\n";
                let sent = timeout(PATIENCE, lines.send_data(line.into())).await;
                if is_last || !matches!(sent, Ok(Ok(()))) {
                    break;
                }
            }
        }
        drop((permit, long_call));
    });
    Ok(body(StatusCode::OK, "application/x-ndjson", String::new()).map(|_| Either::Right(channel)))
}
