//! Removing the keys of truncated tables, beside the reader, whose other deletes go on meanwhile.

use std::convert::Infallible;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::sleep;

use super::applied::Removals;
use super::consumer::Reader;
use crate::invalidation::PrefixRemoval;
use crate::state::EntryPoint;
use crate::sync::lock;

const LOOK_EVERY: Duration = Duration::from_millis(100);

/// Each attempt lists every server, so the pause doubles up to this.
const MAX_PAUSE: Duration = Duration::from_secs(60);

/// Runs on the control thread, which has the connections for listing keys.
pub(super) async fn remove_prefixes(reader: &Reader) -> Infallible {
    let mut pause = LOOK_EVERY;
    loop {
        sleep(pause).await;
        let prefixes = {
            let mut applied = lock(&reader.applied);
            let queued = std::mem::take(&mut applied.queued);
            applied.removing.merge(queued);
            applied.removing.prefixes.clone()
        };
        let mut failure = None;
        for prefix in prefixes {
            match remove(reader, &prefix).await {
                Ok(()) => {
                    tracing::info!(
                        source = reader.name,
                        prefix,
                        "removed a truncated table's keys"
                    );
                    lock(&reader.applied).removing.prefixes.remove(&prefix);
                }
                Err(cause) => failure = Some((prefix, cause)),
            }
        }
        let mut applied = lock(&reader.applied);
        // An operator's flush may have emptied the set meanwhile.
        if let Some((prefix, cause)) = failure
            && !applied.removing.prefixes.is_empty()
        {
            if !std::mem::replace(&mut applied.is_removal_failing, true) {
                reader.counters.unresolved.fetch_add(1, Relaxed);
                let source = &reader.name;
                tracing::error!(source, prefix, cause, "can't remove a truncated table's keys");
            }
            pause = (pause * 2).min(MAX_PAUSE);
        } else {
            applied.removing = Removals::default();
            applied.is_removal_failing = false;
            pause = LOOK_EVERY;
        }
    }
}

async fn remove(reader: &Reader, prefix: &str) -> Result<(), String> {
    if prefix.is_empty() {
        return Err("a template starts with a column, so any key might be one of them".into());
    }
    let generation = reader.shared.current.load_full();
    let source = generation.tree.source_route(&reader.name).ok_or("the source is gone")?;
    let removal = PrefixRemoval {
        shared: &reader.shared,
        entry_point: EntryPoint::Source(reader.name.clone()),
        route: source.route,
        prefix: prefix.as_bytes(),
        database: reader.source.database,
        per_second: PrefixRemoval::DEFAULT_PER_SECOND,
        progress: &mut |count| {
            reader.counters.deletes.fetch_add(count, Relaxed);
        },
    };
    removal.run(&generation).await
}
