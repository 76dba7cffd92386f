//! One sweep of one pool, a server at a time.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use cacheway_protocol::{Cause, Key};
use cacheway_routing::handoff::Swept;
use cacheway_routing::tree::{Endpoint, Router, ServerId};
use tokio::sync::Semaphore;
use tokio::time::sleep;

use super::order;
use super::targets::{self, Target};
use crate::journal::StoredKey;
use crate::recurring::Complaints;
use crate::state::{Generation, News, Shared, SweepReport, SweepStage, SweepState};
use crate::upkeep::chore::on_worker;
use crate::upkeep::retry::{LOOK_EVERY, Retries};
use crate::upkeep::walk::{Pace, Walk, check_serving};

/// Each try lists a whole server, perhaps for one key that can't be moved.
const LONGEST_PAUSE: Duration = Duration::from_secs(300);

pub struct Sweeper {
    shared: Arc<Shared>,
    pool: String,
    state: Arc<SweepState>,
    turns: Rc<Semaphore>,
    pace: Pace,
}

impl Sweeper {
    pub fn new(
        shared: Arc<Shared>,
        pool: &str,
        state: Arc<SweepState>,
        turns: Rc<Semaphore>,
    ) -> Sweeper {
        Sweeper { shared, pool: pool.to_owned(), state, turns, pace: Pace::default() }
    }

    pub async fn run(self) {
        tracing::info!(pool = self.pool, "sweeping the pool");
        let mut retries = Retries::new(LONGEST_PAUSE);
        let mut complaints = Complaints::default();
        while !self.state.has_ended() {
            let generation = self.shared.current.load_full();
            let epoch = generation.history.epoch();
            let left = self.take_stock(&generation);
            if left.is_empty() {
                return self.finish(&generation);
            }
            let may_sweep = may_sweep(&self.shared, &generation);
            drop(generation);
            if !may_sweep {
                self.enter(SweepStage::Waiting);
                sleep(LOOK_EVERY).await;
                continue;
            }
            let Some(target) = self.next_of(&left, &retries) else {
                self.enter(SweepStage::Stuck);
                sleep(LOOK_EVERY).await;
                continue;
            };
            let result = self.sweep(target, epoch).await;
            retries.note(&target.endpoint.location, &result);
            if let Err(why) = result
                && self.is_on(target, epoch)
            {
                if complaints.is_news(&why) {
                    tracing::warn!(pool = self.pool, server = target.name, why, "can't sweep yet");
                }
                self.state.progress().report.errors.insert(target.name.clone(), why);
            }
        }
    }

    /// Returns the servers that are left.
    fn take_stock(&self, generation: &Generation) -> Vec<Target> {
        let progress = &mut *self.state.progress();
        if progress.epoch != generation.history.epoch() {
            progress.epoch = generation.history.epoch();
            progress.done.clear();
            progress.report.errors.clear();
        }
        let mut left = targets::of(generation);
        left.retain(|target| {
            target.pool == self.pool
                && (target.is_due || progress.order.is_some())
                && !progress.done.contains(&target.name)
        });
        progress.report.servers_done = progress.done.len();
        progress.report.servers_left = left.len();
        progress.report.errors.retain(|name, _| left.iter().any(|target| target.name == *name));
        left
    }

    /// Those that haven't failed come first. One that is down needs no try to fail.
    fn next_of<'a>(&self, left: &'a [Target], retries: &Retries) -> Option<&'a Target> {
        let errors = &mut self.state.progress().report.errors;
        let mut candidates = Vec::new();
        for target in left {
            match check_serving(&target.backend) {
                Ok(()) => candidates.push(target),
                Err(why) => drop(errors.insert(target.name.clone(), why)),
            }
        }
        let fresh = candidates.iter().find(|target| !errors.contains_key(&target.name));
        fresh.or(candidates.iter().find(|it| retries.is_due(&it.endpoint.location))).copied()
    }

    async fn sweep(&self, target: &Target, epoch: u64) -> Result<(), String> {
        if self.turns.available_permits() == 0 {
            self.enter(SweepStage::Waiting);
        }
        let turn = self.turns.acquire().await;
        self.enter(SweepStage::Sweeping);
        self.follow_rate();
        let mut failed = 0;
        let visit = async |keys| {
            if !self.is_on(target, epoch) {
                return Err("the config has changed".to_owned());
            }
            check_serving(&target.backend)?;
            self.follow_rate();
            let results = sweep_keys(&self.shared, &target.endpoint, epoch, keys).await?;
            let report = &mut self.state.progress().report;
            for result in &results {
                *match result {
                    Ok(Swept::Kept) => &mut report.kept,
                    Ok(Swept::Moved) => &mut report.moved,
                    Ok(Swept::Removed) => &mut report.removed,
                    Err(_) => &mut failed,
                } += 1;
            }
            Ok(results.iter().filter(|result| **result != Ok(Swept::Kept)).count())
        };
        let database = target.endpoint.pool.database;
        Walk { backend: &target.backend, database, prefix: b"", pace: &self.pace }
            .run(visit)
            .await?;
        drop(turn);
        if failed > 0 {
            return Err(format!("{failed} of its keys couldn't be moved or removed"));
        }
        self.shared.handoffs.tell(News::Swept(target.endpoint.clone(), epoch)).await;
        self.state.progress().done.insert(target.name.clone());
        if !self.state.has_ended() {
            order::save(&self.shared, &self.state);
        }
        Ok(())
    }

    /// Whether a walk that began in `epoch` still counts.
    fn is_on(&self, target: &Target, epoch: u64) -> bool {
        let generation = self.shared.current.load();
        let settings = generation.history.sweep_settings(&self.pool);
        let is_wanted = settings.is_some_and(|(is_wanted, _)| is_wanted);
        !self.state.has_ended()
            && generation.history.epoch() == epoch
            && may_sweep(&self.shared, &generation)
            && generation.endpoints.iter().any(|it| Arc::ptr_eq(&it.backend, &target.backend))
            && (self.state.progress().order.is_some() || is_wanted)
    }

    fn follow_rate(&self) {
        let ordered = self.state.progress().order.and_then(|order| order.per_second);
        let configured = self.shared.current.load().history.sweep_settings(&self.pool);
        let per_second = ordered.or(configured.map(|(_, per_second)| per_second));
        self.pace.set(per_second.unwrap_or(Pace::DEFAULT_PER_SECOND));
    }

    fn enter(&self, stage: SweepStage) {
        let report = &mut self.state.progress().report;
        if !report.state.has_ended() {
            report.state = stage;
        }
    }

    fn finish(&self, generation: &Generation) {
        let doubtful = generation.history.doubtful_servers();
        let mut progress = self.state.progress();
        for target in targets::of(generation) {
            if progress.done.contains(&target.name)
                && doubtful.contains_key(target.endpoint.location.to_string().as_str())
            {
                progress.report.unclean.insert(target.name);
            }
        }
        progress.report.state = SweepStage::Done;
        let SweepReport { kept, moved, removed, .. } = progress.report;
        drop(progress);
        order::save(&self.shared, &self.state);
        tracing::info!(pool = self.pool, kept, moved, removed, "the sweep has ended");
    }
}

fn may_sweep(shared: &Shared, generation: &Generation) -> bool {
    generation.history.may_sweep_from().is_some_and(|from| from <= shared.handoffs.now())
}

/// Of a failure only the cause is passed on, since a server may quote keys and values.
async fn sweep_keys(
    shared: &Shared,
    endpoint: &Endpoint,
    epoch: u64,
    keys: Vec<StoredKey>,
) -> Result<Vec<Result<Swept, Cause>>, String> {
    let location = endpoint.location.clone();
    let database = endpoint.pool.database;
    let protocol = endpoint.pool.protocol();
    // The worker may follow another generation, which numbers its servers in its own way.
    let find_server = move |generation: &Generation| {
        let mut endpoints = generation.tree.numbered_endpoints();
        let found =
            endpoints.find(|(_, it)| it.location == location && it.pool.database == database);
        if generation.history.epoch() == epoch { found.map(|(server, _)| server) } else { None }
    };
    let sweep = async move |router: &Router,
                            generation: &Generation,
                            server: &Option<ServerId>,
                            key: Key| {
        let Some(server) = *server else { return Err(Cause::Error) };
        let key = if database.is_some() { Key::new(protocol, 0, key.name()) } else { key };
        generation.ownership.sweep(router, server, &key).await.map_err(|failure| failure.cause)
    };
    on_worker(shared, protocol, keys, find_server, sweep).await
}
