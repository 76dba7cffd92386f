//! `POST /invalidate`: removing keys, or everything under a prefix, for an operator.

use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use cacheway_protocol::Protocol;
use http_body_util::{BodyExt, Channel, Either, Limited};
use hyper::StatusCode;
use hyper::body::Frame;
use serde::{Deserialize, Serialize};

use super::{Admin, Caller, JSON, Refusal, Request, Response, body};
use crate::invalidation::PrefixRemoval;
use crate::journal::stored_key;
use crate::state::{EntryPoint, Generation, ListenerState, Mode, Shared};
use crate::{clock, invalidation};

const MAX_BODY: usize = 16 << 20;

/// What the bodies of all calls in progress may come to, apart from small ones, which never wait.
pub(super) const MAX_BODIES: usize = MAX_BODY;
const SMALL_BODY: u64 = 64 * 1024;

pub(super) const MAX_PREFIX_REMOVALS: usize = 4;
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
    admin: &Admin,
    caller: &Caller,
) -> Result<Response, Refusal> {
    let bad = |message: String| (StatusCode::BAD_REQUEST, message);
    let size = hyper::body::Body::size_hint(request.body()).upper().unwrap_or(u64::MAX);
    let charge = if size <= SMALL_BODY { 0 } else { size.min(MAX_BODY as u64) };
    let _room = admin.bodies.acquire_many(charge as u32).await;
    let text = Limited::new(request.into_body(), MAX_BODY)
        .collect()
        .await
        .map_err(|error| bad(format!("can't read the body, which may take 16 MiB: {error}")))?;
    let order: Order = serde_json::from_slice(&text.to_bytes()).map_err(|error| {
        bad(format!(r#"send JSON such as {{"keys": ["a"]}} or {{"prefix": "a:"}}: {error}"#))
    })?;
    let generation = admin.shared.current.load_full();
    if order.listeners(&generation).next().is_none() {
        return Err(bad("there is no such listener; /status lists them".into()));
    }
    match (order.keys.is_empty(), order.prefix.as_deref()) {
        (false, None) => {
            tracing::info!(caller = caller.address, keys = order.keys.len(), "invalidating keys");
            let removed = remove_keys(&admin.shared, &generation, &order).await;
            removed.map_err(|error| (StatusCode::BAD_GATEWAY, error))?;
            let progress = Progress { removed: order.keys.len() as u64, done: true, error: None };
            Ok(body(StatusCode::OK, JSON, progress.line()))
        }
        (true, Some("")) => {
            Err(bad("an empty prefix would remove everything; flush the servers if you mean that"
                .into()))
        }
        (true, Some(_)) => start_removing_prefix(admin, generation, order, caller),
        _ => Err(bad("give either `keys` or `prefix`".into())),
    }
}

impl Order {
    fn listeners<'a>(
        &'a self,
        generation: &'a Generation,
    ) -> impl Iterator<Item = &'a Arc<ListenerState>> {
        let is_chosen = |name: &String| self.listener.as_ref().is_none_or(|chosen| chosen == name);
        generation.listeners.iter().filter(move |listener| is_chosen(&listener.name))
    }

    /// Memcached has no databases.
    fn database_on(&self, listener: &ListenerState) -> u16 {
        if listener.registry.protocol == Protocol::Redis { self.database } else { 0 }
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
        let database = order.database_on(listener);
        for batch in order.keys.chunks(KEYS_PER_JOB) {
            let keys = batch.iter().map(|key| stored_key(database, key.as_bytes())).collect();
            let entry_point = EntryPoint::Listener(listener.name.clone());
            let results = invalidation::run(shared, entry_point, Mode::Plain, keys).await;
            if let Some(error) = results.into_iter().find_map(Result::err) {
                result = result.and(Err(format!("listener {}: {error}", listener.name)));
            }
        }
    }
    result
}

/// The removal runs to its end even if the caller leaves.
fn start_removing_prefix(
    admin: &Admin,
    generation: Arc<Generation>,
    order: Order,
    caller: &Caller,
) -> Result<Response, Refusal> {
    let Ok(permit) = admin.prefix_removals.clone().try_acquire_owned() else {
        let message = format!("{MAX_PREFIX_REMOVALS} prefixes are being removed already");
        return Err((StatusCode::TOO_MANY_REQUESTS, message));
    };
    let (mut lines, channel) = Channel::<Bytes>::new(16);
    let shared = admin.shared.clone();
    let long_call = caller.long_calls.clone();
    let caller = caller.address.clone();
    tokio::task::spawn_local(async move {
        let prefix = order.prefix.as_deref().unwrap_or_default();
        let per_second =
            order.per_second.map_or(PrefixRemoval::DEFAULT_PER_SECOND, NonZeroU32::get);
        tracing::info!(caller, prefix, per_second, "invalidating a prefix");
        let mut removed = 0;
        let mut trouble = Vec::new();
        let mut reported_at = clock::now();
        for listener in order.listeners(&generation) {
            let removal = PrefixRemoval {
                shared: &shared,
                entry_point: EntryPoint::Listener(listener.name.clone()),
                route: listener.root,
                prefix: prefix.as_bytes(),
                database: order.database_on(listener),
                per_second,
                progress: &mut |count| {
                    removed += count;
                    if clock::now() - reported_at >= REPORT_EVERY {
                        reported_at = clock::now();
                        let line = Progress { removed, ..Progress::default() }.line();
                        // A caller who doesn't read misses some lines.
                        let _ = lines.try_send(Frame::data(line.into()));
                    }
                },
            };
            if let Err(error) = removal.run(&generation).await {
                trouble.push(format!("listener {}: {error}", listener.name));
            }
        }
        let error = (!trouble.is_empty()).then(|| trouble.join("; "));
        tracing::info!(caller, prefix, removed, error, "a prefix's invalidation has ended");
        drop((permit, long_call, generation));
        let _ =
            lines.send_data(Progress { removed, done: error.is_none(), error }.line().into()).await;
    });
    Ok(body(StatusCode::OK, "application/x-ndjson", String::new()).map(|_| Either::Right(channel)))
}
