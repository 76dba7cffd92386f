//! Having a worker act on a batch of keys.

use std::sync::atomic::Ordering::Relaxed;

use cacheway_protocol::{Key, Protocol};
use cacheway_routing::tree::Router;
use futures_util::{StreamExt, stream};
use tokio::sync::oneshot;

use crate::journal::{StoredKey, key_of};
use crate::state::{Message, Shared};

/// How many keys of a batch are worked on at once, and so how many values are in memory.
const AT_ONCE: usize = 64;

/// Returns what `act` has come to for each key, in their order.
pub async fn on_worker<T: Send + 'static>(
    shared: &Shared,
    protocol: Protocol,
    keys: Vec<StoredKey>,
    act: impl AsyncFn(&Router, Key) -> T + Send + 'static,
) -> Result<Vec<T>, String> {
    let (done, results) = oneshot::channel();
    let chore = move |router: &Router| {
        let router = router.clone();
        tokio::task::spawn_local(async move {
            let acts = stream::iter(keys).map(|key| act(&router, key_of(protocol, &key)));
            let _ = done.send(acts.buffered(AT_ONCE).collect().await);
        });
    };
    let worker = &shared.workers[shared.jobs.fetch_add(1, Relaxed) % shared.workers.len()];
    let _ = worker.inbox.send(Message::Run(Box::new(chore)));
    results.await.map_err(|_| "the proxy is stopping".to_owned())
}
