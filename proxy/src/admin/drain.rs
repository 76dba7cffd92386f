//! `POST /drain` and `POST /undrain`: taking a server out as if it were down, and letting it back in.
//!
//! Either takes effect at once, whether or not the caller waits. The answer is a line of JSON each
//! second, and a last one with `done` or `error`.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{Channel, Either};
use hyper::StatusCode;
use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};

use super::{Caller, Refusal, Request, Response, body, required};
use crate::backend::shared::NodeStatus;
use crate::clock;
use crate::journal::{Commit, DrainedBy};
use crate::state::{NoServer, Shared};

const REPORT_EVERY: Duration = Duration::from_secs(1);
const LOOK_EVERY: Duration = Duration::from_millis(10);

/// `undrain` stops waiting when its server has made no progress for this long, besides the pool's own waits.
const PATIENCE: Duration = Duration::from_secs(3);

/// One line of the answer.
#[derive(Default, Serialize, Deserialize)]
pub struct ServerReport {
    /// The name of its backlog.
    pub server: String,
    pub state: String,
    pub in_flight: u64,
    /// How many deletes it is owed.
    pub pending: usize,
    pub done: bool,
    pub warnings: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

/// A call's warnings, or why it has failed.
type Ending = Result<Vec<String>, String>;

pub(super) fn drain(
    request: &Request,
    shared: &Arc<Shared>,
    caller: &Caller,
) -> Result<Response, Refusal> {
    let server = find(shared, &required(request, "server")?)?;
    tracing::info!(caller = caller.address, server, "an operator drains the server");
    let commit = shared.journal.drain(&server);
    Ok(report(shared.clone(), server, caller, async move |shared, server| {
        let left_alone = shared.until_left_alone(server).await;
        left_alone.map_err(|_| "the server was undrained before its requests had finished")?;
        make_lasting(commit).await?;
        Ok(broken_promises(shared, server))
    }))
}

pub(super) fn undrain(
    request: &Request,
    shared: &Arc<Shared>,
    caller: &Caller,
) -> Result<Response, Refusal> {
    let wanted = required(request, "server")?;
    // A server stays drained when it leaves the config.
    let is_drained = shared.journal.drained_by(&wanted).is_some();
    let server = if is_drained { wanted } else { find(shared, &wanted)? };
    if shared.journal.drained_by(&server) == Some(DrainedBy::Config) {
        let message = "the config has `drained: true` for this server; remove that, and reload";
        return Err((StatusCode::CONFLICT, message.into()));
    }
    tracing::info!(caller = caller.address, server, "an operator undrains the server");
    let commit = shared.journal.undrain(&server);
    Ok(report(shared.clone(), server, caller, async move |shared, server| {
        make_lasting(commit).await?;
        let mut warnings = until_back(shared, server).await?;
        warnings.extend(broken_promises(shared, server));
        Ok(warnings)
    }))
}

fn find(shared: &Shared, wanted: &str) -> Result<String, Refusal> {
    shared.current.load().find_server(wanted).map_err(|error| match error {
        NoServer::Unknown => (StatusCode::NOT_FOUND, error.to_string()),
        NoServer::Ambiguous(_) | NoServer::PartOf(_) => (StatusCode::CONFLICT, error.to_string()),
    })
}

async fn make_lasting(commit: Commit) -> Result<(), String> {
    commit.on_disk().await.map_err(|error| {
        format!(
            "it has taken effect, but a restart may undo it: the journal can't be written: {error}"
        )
    })
}

/// The settings under which a server that is out isn't owed its deletes.
fn broken_promises(shared: &Shared, server: &str) -> Vec<String> {
    let generation = shared.current.load();
    let mut warnings = Vec::new();
    for (endpoint, _) in generation.distinct_endpoints() {
        let setting = if endpoint.pool.rehash { "rehash: true" } else { "journal: false" };
        if (endpoint.pool.rehash || !endpoint.pool.journal)
            && endpoint.location.to_string() == server
        {
            warnings.push(format!(
                "pool {} has `{setting}`, so the server returns with old values unless it is flushed",
                endpoint.pool_name
            ));
        }
    }
    warnings
}

async fn until_back(shared: &Shared, server: &str) -> Ending {
    let backlog = shared.journal.backlog(server);
    let mut fewest = usize::MAX;
    let mut progressed_at = clock::now();
    loop {
        if backlog.drain().is_on() {
            return Err("the server has been drained again".into());
        }
        let Some(backend) = shared.current.load().backends_of(server).pop() else {
            return Ok(vec!["the server is not in the config".into()]);
        };
        if state_of(shared, server) == NodeStatus::Up {
            return Ok(Vec::new());
        }
        let summary = backlog.summary();
        if summary.pending < fewest {
            fewest = summary.pending;
            progressed_at = clock::now();
        }
        let health = &backend.pool().health;
        let own_waits = health.probe_every.0.saturating_add(health.readmit_after.0);
        if clock::now() - progressed_at >= PATIENCE.saturating_add(own_waits) {
            let warning = if summary.flush.is_some() {
                format!("the server stays out until it is flushed: POST /flush?server={server}")
            } else {
                "the server is not up yet; it comes back by itself once it answers".to_owned()
            };
            return Ok(vec![warning]);
        }
        sleep(LOOK_EVERY).await;
    }
}

/// That of the first of its masters that isn't up.
fn state_of(shared: &Shared, server: &str) -> NodeStatus {
    let backends = shared.current.load().backends_of(server);
    let mut states = Vec::new();
    for backend in &backends {
        let topology = backend.topology();
        if backend.context.drain.is_on() {
            return NodeStatus::Drained;
        } else if !topology.is_complete() {
            return NodeStatus::Down;
        }
        states.extend(topology.masters().iter().map(|node| node.status()));
    }
    let when_all_are_up = if backends.is_empty() { NodeStatus::Down } else { NodeStatus::Up };
    states.into_iter().find(|&state| state != NodeStatus::Up).unwrap_or(when_all_are_up)
}

/// Reports on the server until `wait` ends, or the caller leaves.
fn report(
    shared: Arc<Shared>,
    server: String,
    caller: &Caller,
    wait: impl AsyncFnOnce(&Shared, &str) -> Ending + 'static,
) -> Response {
    let (mut lines, channel) = Channel::<Bytes>::new(1);
    let long_call = caller.long_calls.clone();
    tokio::task::spawn_local(async move {
        let mut wait = pin!(wait(&shared, &server));
        loop {
            let ending = timeout(REPORT_EVERY, &mut wait).await.ok();
            let is_last = ending.is_some();
            let mut report = ServerReport {
                server: server.clone(),
                state: state_of(&shared, &server).name().into(),
                in_flight: shared.current.load().in_flight_at(&server),
                pending: shared.journal.backlog(&server).summary().pending,
                ..ServerReport::default()
            };
            match ending {
                Some(Ok(warnings)) => report = ServerReport { done: true, warnings, ..report },
                Some(Err(error)) => report.error = Some(error),
                None => {}
            }
            let line = serde_json::to_string(&report).unwrap_or_default() + "\n";
            // A caller who doesn't read must not keep `wait` from running for long.
            let sent = timeout(REPORT_EVERY, lines.send_data(line.into())).await;
            if is_last || !matches!(sent, Ok(Ok(()))) {
                return drop(long_call);
            }
        }
    });
    body(StatusCode::OK, "application/x-ndjson", String::new()).map(|_| Either::Right(channel))
}
