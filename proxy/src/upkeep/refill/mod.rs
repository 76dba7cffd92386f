//! Refilling the copies of `replicate` with `repair`.
//!
//! A server is *whole* when it has every key of which it keeps a copy and which another copy has.
//!
//! | What happens | Noticed by | The server is whole again after |
//! |---|---|---|
//! | It has no note: it is new, or so is `state_dir` | [`record`] | A walk over each of its sources |
//! | The config gives keys other copies | [`shape`] | The same |
//! | It restarts or is flushed | [`witness`] | The same |
//! | Its backlog overflows | [`record`] | The same |
//! | A write or a delete fails there | [`Gaps`](crate::backend::shared::Gaps) | A look at that key |
//! | More do than are remembered, or the proxy stops first | The same | A walk over each of its sources |

mod filler;
mod record;
mod shape;
mod witness;

use std::rc::Rc;
use std::sync::Arc;

use cacheway_routing::tree::Location;
use indexmap::IndexMap;
use tokio::task::spawn_local;
use tokio_util::task::AbortOnDropHandle;

use super::walk::Pace;
use crate::state::{Copies, CopyState, Shared};

#[derive(Default)]
pub struct Tasks {
    /// One for each server that holds copies.
    watchers: IndexMap<Location, AbortOnDropHandle<()>>,
    filler: Option<AbortOnDropHandle<()>>,
    pace: Rc<Pace>,
}

impl Tasks {
    pub fn follow_config(&mut self, shared: &Arc<Shared>) {
        let generation = shared.current.load_full();
        let before = shared.copies.load_full();
        let mut watchers = std::mem::take(&mut self.watchers);
        let plans = shape::plans(&generation);
        self.pace.set(plans.values().map(|plan| plan.per_second).min().unwrap_or_default());
        let mut servers = IndexMap::new();
        for (location, plan) in plans {
            let is_same = |copy: &&Arc<CopyState>| {
                copy.shape == plan.shape && Arc::ptr_eq(&copy.backend, &plan.backend)
            };
            let known = before.servers.get(&location).filter(is_same).cloned();
            let (copy, watcher) = known.zip(watchers.swap_remove(&location)).unwrap_or_else(|| {
                let copy = record::open(&shared.journal, plan, before.servers.get(&location));
                let watch = watch(shared.clone(), copy.clone());
                (copy, AbortOnDropHandle::new(spawn_local(watch)))
            });
            self.watchers.insert(location.clone(), watcher);
            servers.insert(location, copy);
        }
        for (endpoint, state) in generation.endpoints() {
            state.backend.gaps.store(servers.get(&endpoint.location).map(|copy| copy.gaps.clone()));
        }
        record::keep_only(&shared.journal, servers.keys());
        if servers.is_empty() {
            self.filler = None;
        } else if self.filler.is_none() {
            let fill = filler::keep_filling(shared.clone(), self.pace.clone());
            self.filler = Some(AbortOnDropHandle::new(spawn_local(fill)));
        }
        shared.copies.store(Arc::new(Copies { generation: generation.number, servers }));
    }

    /// The watchers go on, since clients that are being drained can still leave gaps.
    pub fn stop(&mut self) {
        self.filler = None;
    }
}

async fn watch(shared: Arc<Shared>, copy: Arc<CopyState>) {
    let note_gaps = async {
        loop {
            record::save(&shared.journal, &copy);
            copy.gaps.opened.notified().await;
        }
    };
    tokio::join!(biased; witness::keep_watching(&shared.journal, &copy), note_gaps);
}
