//! The work of a refill: walking over sources, and looking at the keys of gaps.
//!
//! One source is walked at a time, for all the servers that need it. A key that can't be copied becomes
//! a gap, so it holds no walk up, and keeps its server from being whole.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use cacheway_protocol::{Cause, Failure, Key};
use cacheway_routing::tree::{Location, Router};
use indexmap::IndexSet;
use tokio::time::sleep;

use super::record;
use crate::backend::shared::Backend;
use crate::journal::{StoredKey, stored_key};
use crate::recurring::Complaints;
use crate::state::{CopyState, Generation, Shared, Wholeness};
use crate::upkeep::chore::on_worker;
use crate::upkeep::retry::{LOOK_EVERY, Retries};
use crate::upkeep::walk::{Pace, Walk, check_serving};

const LONGEST_PAUSE: Duration = Duration::from_secs(10);

struct Filler {
    shared: Arc<Shared>,
    pace: Rc<Pace>,
    complaints: RefCell<Complaints>,
}

/// A server that a walk is for.
struct Receiver {
    copy: Arc<CopyState>,
    round: u64,
    /// The walk's place in its `sources`.
    source: usize,
}

pub async fn keep_filling(shared: Arc<Shared>, pace: Rc<Pace>) {
    let filler = Filler { shared, pace, complaints: RefCell::default() };
    tokio::join!(biased; filler.keep_walking(), filler.keep_mending());
}

impl Filler {
    async fn keep_walking(&self) {
        let mut retries = Retries::new(LONGEST_PAUSE);
        loop {
            let mut sources = IndexSet::new();
            for copy in self.shared.copies.load().servers.values() {
                record::notice_losses(&self.shared.journal, copy);
                let progress = copy.progress();
                sources.extend(progress.left.iter().map(|&source| copy.sources[source].clone()));
            }
            for source in sources {
                if retries.is_due(&source)
                    && self.may_copy()
                    && let Some(result) = self.walk(&source).await
                {
                    retries.note(&source, &result);
                }
            }
            sleep(LOOK_EVERY).await;
        }
    }

    /// A write that is still on its way through an earlier tree could land after a listing, and on none
    /// of the key's new copies.
    fn may_copy(&self) -> bool {
        self.shared.copies.load().generation == self.shared.current.load().number
            && self.shared.handoffs.old_writes.load(SeqCst) == 0
    }

    /// Returns `None` if no server can have the source's keys now.
    async fn walk(&self, source: &Location) -> Option<Result<(), String>> {
        let mut receivers = self.receivers(source);
        if receivers.is_empty() {
            return None;
        }
        let (backend, database) = self.backend_at(source)?;
        if let Err(why) = check_serving(&backend) {
            for receiver in &receivers {
                receiver.copy.progress().error = Some(why.clone());
            }
            return None;
        }
        let visit = async |keys| {
            receivers.retain(|receiver| self.is_current(receiver));
            if receivers.is_empty() || !self.is_in_config(&backend) {
                return Err("the refill has to start over".to_owned());
            }
            check_serving(&backend)?;
            let copies: Vec<_> = receivers.iter().map(|receiver| receiver.copy.clone()).collect();
            self.fill(&backend, keys, &copies).await
        };
        let walk = Walk { backend: &backend, database, prefix: b"", pace: &self.pace };
        let result = walk.run(visit).await;
        receivers.retain(|receiver| self.is_current(receiver));
        for Receiver { copy, source, .. } in &receivers {
            match &result {
                Ok(()) => drop(copy.progress().left.remove(source)),
                Err(why) => self.complain(copy, why),
            }
            self.conclude(copy);
        }
        Some(if receivers.is_empty() { Ok(()) } else { result })
    }

    fn receivers(&self, source: &Location) -> Vec<Receiver> {
        let receiver = |copy: &Arc<CopyState>| {
            let source = copy.sources.iter().position(|other| other == source)?;
            let progress = copy.progress();
            let is_left = progress.left.contains(&source);
            is_left.then(|| Receiver { copy: copy.clone(), round: progress.round, source })
        };
        let copies = self.shared.copies.load();
        let receivers = copies.servers.values().filter_map(receiver);
        receivers.filter(|receiver| self.is_current(receiver)).collect()
    }

    fn is_current(&self, Receiver { copy, round, .. }: &Receiver) -> bool {
        self.can_receive(copy) && copy.progress().round == *round
    }

    fn can_receive(&self, copy: &Arc<CopyState>) -> bool {
        self.is_listed(copy) && copy.wholeness() != Wholeness::Out && !self.has_suspect_source(copy)
    }

    /// A suspect's old values would spread to servers that its flush doesn't clean.
    fn has_suspect_source(&self, copy: &CopyState) -> bool {
        let generation = self.shared.current.load();
        let is_source = |server: &str| copy.sources.iter().any(|it| it.to_string() == server);
        let Some((server, _)) = generation.history.suspects().find(|(it, _)| is_source(it)) else {
            return false;
        };
        copy.progress().error = Some(format!("server {server} may hold old values; flush it"));
        true
    }

    fn is_listed(&self, copy: &Arc<CopyState>) -> bool {
        let copies = self.shared.copies.load();
        copies.servers.get(copy.backend.location()).is_some_and(|it| Arc::ptr_eq(it, copy))
    }

    fn is_in_config(&self, backend: &Arc<Backend>) -> bool {
        self.shared.current.load().endpoints.iter().any(|it| Arc::ptr_eq(&it.backend, backend))
    }

    /// The backend, and its database if the config uses only one.
    fn backend_at(&self, location: &Location) -> Option<(Arc<Backend>, Option<u16>)> {
        let generation = self.shared.current.load();
        let mut uses = generation.distinct_endpoints().filter(|(it, _)| it.location == *location);
        let (first, state) = uses.next()?;
        let has_one = uses.all(|(other, _)| other.pool.database == first.pool.database);
        Some((state.backend.clone(), if has_one { first.pool.database } else { None }))
    }

    async fn keep_mending(&self) {
        let mut retries = Retries::new(LONGEST_PAUSE);
        loop {
            for (server, copy) in &self.shared.copies.load_full().servers {
                // A key can't be stored before its delete has been replayed.
                if !copy.gaps.is_empty()
                    && retries.is_due(server)
                    && copy.backend.backlog.summary().pending == 0
                    && self.can_receive(copy)
                    && self.may_copy()
                {
                    retries.note(server, &self.mend(copy).await);
                }
            }
            sleep(LOOK_EVERY).await;
        }
    }

    /// Fails if gaps are left.
    async fn mend(&self, copy: &Arc<CopyState>) -> Result<(), ()> {
        copy.progress().is_mending = true;
        let Some(keys) = copy.gaps.take() else {
            record::start_over(&self.shared.journal, copy, "it has missed many writes");
            copy.progress().is_mending = false;
            return Ok(());
        };
        for batch in Vec::from_iter(keys).chunks(self.pace.batch_size()) {
            let fill = self.fill(&copy.backend, batch.to_vec(), std::slice::from_ref(copy));
            if !self.can_receive(copy) || self.pace.run(batch.len(), fill).await.is_err() {
                copy.gaps.add(batch);
            }
        }
        copy.progress().is_mending = false;
        self.conclude(copy);
        if copy.gaps.is_empty() { Ok(()) } else { Err(()) }
    }

    /// Gives `copies` those of the `keys` of `at` that they lack. Returns how many keys concerned them.
    async fn fill(
        &self,
        at: &Backend,
        keys: Vec<StoredKey>,
        copies: &[Arc<CopyState>],
    ) -> Result<usize, String> {
        let source = at.location().clone();
        let to: Vec<_> = copies.iter().map(|copy| copy.backend.location().clone()).collect();
        let refill = async move |router: &Router, _: &Generation, (): &(), key| {
            let results = router.refill(&source, &key, &to).await;
            let for_control = |(index, there, result): (usize, Key, Result<bool, Failure>)| {
                let gap = || stored_key(there.database(), there.name());
                (index, result.map_err(|failure| (gap(), failure.cause)))
            };
            results.into_iter().map(for_control).collect::<Vec<_>>()
        };
        let results = on_worker(&self.shared, at.pool().protocol(), keys, |_| (), refill).await?;
        for (index, result) in results.iter().flatten() {
            let copy = &copies[*index];
            match result {
                Ok(is_stored) => {
                    let mut progress = copy.progress();
                    progress.checked += 1;
                    progress.copied += u64::from(*is_stored);
                }
                // The route has logged the server's own words, without the keys that those may quote.
                Err((gap, cause)) => {
                    copy.gaps.add([gap]);
                    let what = if *cause == Cause::Error { "was refused" } else { "has failed" };
                    copy.progress().error = Some(format!("a copy {what}, and will be tried again"));
                }
            }
        }
        Ok(results.iter().filter(|asked| !asked.is_empty()).count())
    }

    fn complain(&self, copy: &CopyState, why: &str) {
        if self.complaints.borrow_mut().is_news(why) {
            tracing::warn!(server = %copy.backend.location(), why, "the refill is held up");
        }
        copy.progress().error = Some(why.to_owned());
    }

    fn conclude(&self, copy: &Arc<CopyState>) {
        if !self.is_listed(copy) {
            return;
        }
        record::save(&self.shared.journal, copy);
        if copy.wholeness() == Wholeness::Whole {
            copy.progress().error = None;
            tracing::info!(server = %copy.backend.location(), "the server's copies are whole");
        }
    }
}
