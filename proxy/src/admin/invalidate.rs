//! `POST /invalidate`: removing keys, or everything under a prefix, for an operator.

use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http_body_util::{BodyExt, Channel, Either, Limited};
use hyper::StatusCode;
use hyper::body::Frame;
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;

use super::{Caller, JSON, Refusal, Request, Response, body};
use crate::invalidation;
use crate::journal::stored_key;
use crate::state::{EntryPoint, Generation, ListenerState, Mode, Shared};

const MAX_BODY: usize = 16 << 20;
const MAX_PREFIX_REMOVALS: usize = 4;
const DEFAULT_PER_SECOND: u32 = 10_000;
const KEYS_PER_JOB: usize = 1000;
const REPORT_EVERY: Duration = Duration::from_millis(500);

/// The request's body.
#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Order {
    pub keys: Vec<String>,
    pub prefix: Option<String>,
    /// Without one, every listener.
    pub listener: Option<String>,
    pub database: u16,
    pub per_second: Option<NonZeroU32>,
}

/// One line of the response. The last has `done` or `error`.
#[derive(Default, Serialize, Deserialize)]
pub struct Progress {
    pub removed: u64,
    pub done: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

impl Progress {
    fn line(&self) -> String {
        serde_json::to_string(self).unwrap_or_default() + "\n"
    }
}

pub(super) async fn serve(
    request: Request,
    shared: &Arc<Shared>,
    caller: &Caller,
) -> Result<Response, Refusal> {
    let bad = |message: String| (StatusCode::BAD_REQUEST, message);
    let text = Limited::new(request.into_body(), MAX_BODY)
        .collect()
        .await
        .map_err(|error| bad(format!("can't read the body, which may take 16 MiB: {error}")))?;
    let order: Order = serde_json::from_slice(&text.to_bytes()).map_err(|error| {
        bad(format!(r#"send JSON such as {{"keys": ["a"]}} or {{"prefix": "a:"}}: {error}"#))
    })?;
    let generation = shared.current.load_full();
    if order.listeners(&generation).next().is_none() {
        return Err(bad("there is no such listener; /status lists them".into()));
    }
    match (order.keys.is_empty(), order.prefix.as_deref()) {
        (false, None) => {
            tracing::info!(caller = caller.address, keys = order.keys.len(), "invalidating keys");
            remove_keys(shared, &generation, &order)
                .await
                .map_err(|error| (StatusCode::BAD_GATEWAY, error))?;
            Ok(body(
                StatusCode::OK,
                JSON,
                Progress { removed: order.keys.len() as u64, done: true, error: None }.line(),
            ))
        }
        (true, Some("")) => {
            Err(bad("an empty prefix would remove everything; flush the servers if you mean that"
                .into()))
        }
        (true, Some(_)) => start_removing_prefix(shared.clone(), generation, order, caller),
        _ => Err(bad("give either `keys` or `prefix`".into())),
    }
}

impl Order {
    fn listeners<'a>(
        &'a self,
        generation: &'a Generation,
    ) -> impl Iterator<Item = &'a Arc<ListenerState>> {
        generation
            .listeners
            .iter()
            .filter(|listener| self.listener.as_ref().is_none_or(|name| *name == listener.name))
    }

    /// Memcached has no databases.
    fn database_on(&self, listener: &ListenerState) -> u16 {
        if listener.registry.protocol == cacheway_protocol::Protocol::Redis {
            self.database
        } else {
            0
        }
    }
}

/// Goes on after a failure, since each key that goes is one less that is stale.
async fn remove_keys(
    shared: &Shared,
    generation: &Generation,
    order: &Order,
) -> Result<(), String> {
    let mut result = Ok(());
    for listener in order.listeners(generation) {
        for batch in order.keys.chunks(KEYS_PER_JOB) {
            let keys = batch
                .iter()
                .map(|key| stored_key(order.database_on(listener), key.as_bytes()))
                .collect();
            let results = invalidation::run(
                shared,
                EntryPoint::Listener(listener.name.clone()),
                Mode::Plain,
                keys,
            )
            .await;
            result = result.and(
                results
                    .into_iter()
                    .collect::<Result<(), _>>()
                    .map_err(|error| format!("listener {}: {error}", listener.name)),
            );
        }
    }
    result
}

/// The removal runs to its end even if the caller leaves.
fn start_removing_prefix(
    shared: Arc<Shared>,
    generation: Arc<Generation>,
    order: Order,
    caller: &Caller,
) -> Result<Response, Refusal> {
    static ROOM: Semaphore = Semaphore::const_new(MAX_PREFIX_REMOVALS);
    let permit = ROOM.try_acquire().map_err(|_| {
        (
            StatusCode::TOO_MANY_REQUESTS,
            format!("{MAX_PREFIX_REMOVALS} prefixes are being removed already"),
        )
    })?;
    let ((mut lines, channel), address, watched) =
        (Channel::<Bytes>::new(16), caller.address.clone(), caller.long_calls.clone());
    tokio::task::spawn_local(async move {
        let (prefix, per_second) = (
            order.prefix.as_deref().unwrap_or_default(),
            order.per_second.map_or(DEFAULT_PER_SECOND, NonZeroU32::get),
        );
        tracing::info!(caller = address, prefix, per_second, "invalidating a prefix");
        let (mut removed, mut trouble, mut reported_at) = (0, Vec::new(), Instant::now());
        for listener in order.listeners(&generation) {
            let report = |count| {
                removed += count;
                if reported_at.elapsed() >= REPORT_EVERY {
                    reported_at = Instant::now();
                    // A caller who doesn't read misses some lines.
                    let _ = lines.try_send(Frame::data(
                        Progress { removed, ..Progress::default() }.line().into(),
                    ));
                }
            };
            let result = invalidation::remove_prefix(
                &shared,
                (&generation, listener),
                (order.database_on(listener), prefix.as_bytes()),
                per_second,
                report,
            )
            .await;
            trouble
                .extend(result.err().map(|error| format!("listener {}: {error}", listener.name)));
        }
        let error = (!trouble.is_empty()).then(|| trouble.join("; "));
        tracing::info!(
            caller = address,
            prefix,
            removed,
            error,
            "a prefix's invalidation has ended"
        );
        drop((permit, watched, generation));
        let _ =
            lines.send_data(Progress { removed, done: error.is_none(), error }.line().into()).await;
    });
    Ok(body(StatusCode::OK, "application/x-ndjson", String::new()).map(|_| Either::Right(channel)))
}
