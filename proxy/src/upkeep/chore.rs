//! Having a worker act on a batch of keys.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use cacheway_protocol::{Key, Protocol};
use cacheway_routing::tree::Router;
use futures_util::future::LocalBoxFuture;
use futures_util::{StreamExt, stream};
use tokio::sync::oneshot;

use crate::journal::{StoredKey, key_of};
use crate::state::{Generation, Message, Shared};

/// How many keys of a batch are worked on at once, and so how many values are in memory.
const AT_ONCE: usize = 64;

/// Returns what `act` has come to for each key, in their order. It is given what `prepare` has made of
/// the generation that the worker follows.
pub async fn on_worker<Prepared: 'static, T: Send + 'static>(
    shared: &Shared,
    protocol: Protocol,
    keys: Vec<StoredKey>,
    prepare: impl FnOnce(&Generation) -> Prepared + Send + 'static,
    act: impl AsyncFn(&Router, &Generation, &Prepared, Key) -> T + Send + 'static,
) -> Result<Vec<T>, String> {
    let (done, results) = oneshot::channel();
    let chore = move |router: Router, generation: Arc<Generation>| -> LocalBoxFuture<'static, ()> {
        Box::pin(async move {
            let prepared = prepare(&generation);
            let act = |key: StoredKey| act(&router, &generation, &prepared, key_of(protocol, &key));
            let _ = done.send(stream::iter(keys).map(act).buffered(AT_ONCE).collect().await);
        })
    };
    let worker = &shared.workers[shared.jobs.fetch_add(1, Relaxed) % shared.workers.len()];
    let _ = worker.inbox.send(Message::Run(Box::new(chore)));
    results.await.map_err(|_| "the proxy is stopping".to_owned())
}
