//! A batch of keys to delete, sent from the control thread to a worker, which has the route tree.

use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::oneshot;

use crate::journal::StoredKey;
use crate::state::{EntryPoint, Job, JobResults, Message, Mode, Shared};

pub async fn run(
    shared: &Shared,
    entry_point: EntryPoint,
    mode: Mode,
    keys: Vec<StoredKey>,
) -> JobResults {
    let (done, results) = oneshot::channel();
    let count = keys.len();
    let worker = &shared.workers[shared.jobs.fetch_add(1, Relaxed) % shared.workers.len()];
    let _ = worker.inbox.send(Message::Invalidate(Job { entry_point, mode, keys, done }));
    results.await.unwrap_or_else(|_| vec![Err("the config no longer has this route".into()); count])
}
