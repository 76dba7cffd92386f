//! Sweeping: going through the keys of a pool's present and former servers, so that each is left only
//! where it belongs. `Ownership::sweep` decides about each key, and this folder drives that.
//!
//! | A pool's sweep is | It leaves when | And is then |
//! |---|---|---|
//! | Absent, done or stopped | An operator orders one, or `handoff.sweep` wants a server that it hasn't done | Waiting |
//! | Waiting | No change is under way, and it has its turn | Sweeping |
//! | Sweeping | Every server that is left has failed | Stuck |
//! | Stuck | One of them can be tried again | Sweeping |
//! | Waiting, sweeping or stuck | Keys move again, which voids the servers that are done | Waiting |
//! | | No server is left | Done |
//! | | An operator stops it | Stopped |

mod order;
mod sweeper;
mod targets;

use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;

use futures_util::future::select;
use indexmap::IndexMap;
use tokio::sync::Semaphore;
use tokio::task::spawn_local;
use tokio_util::task::AbortOnDropHandle;

pub use self::order::{OrderError, order, stop};
use self::sweeper::Sweeper;
use crate::state::{Generation, Shared, SweepStage, SweepState};

/// How many servers are listed at once. Each pool has one at a time.
const MAX_WALKS: usize = 4;

pub async fn keep_sweeping(shared: Arc<Shared>) {
    order::resume(&shared);
    let turns = Rc::new(Semaphore::new(MAX_WALKS));
    let mut running: IndexMap<String, (Arc<SweepState>, AbortOnDropHandle<()>)> = IndexMap::new();
    loop {
        let published = pin!(shared.handoffs.published.notified());
        let ordered = pin!(shared.sweeps.ordered.notified());
        start_those_due(&shared, &shared.current.load());
        running.retain(|_, (state, _)| !state.has_ended());
        for (pool, state) in shared.sweeps.pools().iter().filter(|(_, state)| !state.has_ended()) {
            running.entry(pool.clone()).or_insert_with(|| {
                let sweeper = Sweeper::new(shared.clone(), pool, state.clone(), turns.clone());
                (state.clone(), AbortOnDropHandle::new(spawn_local(sweeper.run())))
            });
        }
        select(published, ordered).await;
    }
}

/// Also forgets the ended sweeps of pools that are gone.
fn start_those_due(shared: &Shared, generation: &Generation) {
    let mut pools = shared.sweeps.pools();
    let is_doubtful = !generation.history.doubtful_servers().is_empty();
    let targets = if is_doubtful { targets::of(generation) } else { Vec::new() };
    pools.retain(|pool, state| {
        !state.has_ended()
            || generation.config.pools.contains_key(pool)
            || targets.iter().any(|target| target.pool == *pool)
    });
    let epoch = generation.history.epoch();
    for target in targets.iter().filter(|target| target.is_due) {
        let next = SweepState::default();
        if let Some(last) = pools.get(&target.pool) {
            let last = last.progress();
            if !last.report.state.has_ended() {
                continue;
            }
            // A sweep doesn't settle every doubt, and another of the same placement wouldn't either.
            if last.epoch == epoch {
                if last.done.contains(&target.name) || last.report.state == SweepStage::Stopped {
                    continue;
                }
                next.progress().done.clone_from(&last.done);
            }
        }
        next.progress().epoch = epoch;
        next.progress().report.pool.clone_from(&target.pool);
        pools.insert(target.pool.clone(), Arc::new(next));
    }
}
