//! Publishing generations, so that no worker ever uses a place which another doesn't keep current.
//!
//! A config that moves keys takes over in two steps. Workers follow each at different moments.
//!
//! | Step | Requests go to | Writes also clear | It ends when |
//! |---|---|---|---|
//! | Announce | The old places | The new ones | No write of an earlier generation is left, backlogs have followed their keys, and the history is on disk |
//! | Settle | The same | The same | `handoff.settle` has passed |
//! | Switch | The new places | The old ones | No request of an earlier generation is left |
//!
//! Until that end, every write of a moved key takes its lock. A former place is given up in two steps
//! too: first nothing copies from it, and then nothing clears it.

mod aliases;
mod inherit;
mod watch;

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use cacheway_routing::config::{Config, Loaded};
use cacheway_routing::handoff::History;
use cacheway_routing::tree::Tree;
use futures_util::future::join_all;
use tokio::task::spawn_local;
use tokio::time::{sleep, timeout};

use super::journal_settings::{add_upcoming, journal_settings};
use super::supervisors::Supervisors;
use super::{WARM_UP, is_settled, until};
use crate::journal::Journal;
use crate::state::{Generation, Handoffs, MISSED_FLUSH, Message, News, Placed, Shared, suspicion};
use crate::threads;

/// The journal's note that holds the history.
const NOTE: &str = "handoff";

/// Earlier writes are waited for this long, which is how long one waits for its key's lock, and for
/// this many of the longest `timeout` besides.
const LEAST_PATIENCE: Duration = Duration::from_secs(10);
const PATIENT_TIMEOUTS: u32 = 10;

/// Owns the history, and makes every generation but the first.
pub struct Publisher {
    shared: Arc<Shared>,
    supervisors: Supervisors,
    pub history: History,
}

/// The history of a proxy that starts on `loaded`, which may not be the config that it stopped with.
pub async fn resume(loaded: &Loaded, journal: &Arc<Journal>, handoffs: &Handoffs) -> History {
    let now = handoffs.now();
    let mut history = match journal.note(NOTE).map(|note| History::from_json(&note, now)) {
        Some(Ok(history)) => history,
        Some(Err(error)) => {
            tracing::error!(
                error,
                "can't read the former placements; flush any server that keys move back to"
            );
            History::default()
        }
        None => History::default(),
    };
    note_epoch(&history);
    // The records that are lost may have been a former owner's, which the config doesn't name.
    if journal.was_damaged() {
        for server in history.doubtful_servers().into_keys() {
            journal.backlog(server).lose_track();
        }
    }
    for server in journal.notes_under(MISSED_FLUSH) {
        history.abandon(&server, now);
    }
    history.expire(now);
    history.expect(&loaded.config, &loaded.tree, now);
    inherit::pass_backlogs_on(&history, journal).await;
    history.switch_to(&loaded.config, &loaded.tree, now);
    history.note_quiet(now);
    history.expire(now);
    note_epoch(&history);
    if let Some(warning) = save(&history, journal).await {
        tracing::warn!("{warning}");
    }
    for server in journal.notes_under(MISSED_FLUSH) {
        journal.remove_note(&format!("{MISSED_FLUSH}{server}"));
    }
    history
}

fn note_epoch(_history: &History) {
    #[cfg(feature = "simulation")]
    if let Some(machine) = crate::machine::current() {
        machine.note_epoch(_history.epoch());
    }
}

/// Returns a warning if the disk doesn't have it. The journal then writes it as soon as it can.
async fn save(history: &History, journal: &Arc<Journal>) -> Option<String> {
    let error = journal.keep_note(NOTE, &history.to_json()).on_disk().await.err()?;
    Some(format!(
        "the change of placement is not on disk yet ({error}). If the proxy ends before it is, \
         flush the servers before keys move back to them"
    ))
}

impl Publisher {
    /// Completes when the first generation may get requests.
    pub async fn start(shared: Arc<Shared>) -> Publisher {
        let generation = shared.current.load_full();
        let mut supervisors = Supervisors::default();
        supervisors.follow(&generation);
        let history = generation.history.clone();
        let mut publisher = Publisher { shared: shared.clone(), supervisors, history };
        let mut notes = publisher.inspect(&generation).await;
        notes.extend(publisher.history.suspects().map(|(server, _)| suspicion(server)));
        for note in notes {
            tracing::warn!("{note}");
        }
        drop(shared.handoffs.tell(News::LookAgain));
        spawn_local(watch::keep_watching(shared));
        publisher
    }

    /// The first step, for a `history` that expects `next`. Returns warnings.
    pub async fn announce(&mut self, history: History, next: &Loaded) -> Vec<String> {
        let shared = self.shared.clone();
        shared.lasting.set_changing(true);
        self.history = history;
        self.take_missed_flushes();
        let config = shared.current.load().config.clone();
        let tree = self.compile(&config).await;
        let mut settings = journal_settings(&config, &tree);
        add_upcoming(&mut settings, journal_settings(&next.config, &next.tree));
        shared.journal.configure(&settings);

        let generation = self.generation(config, tree, Number::Same);
        self.supervisors.follow(&generation);
        let mut notes = self.inspect(&generation).await;
        self.publish(generation).await;
        notes.extend(self.wait_for_old_writes().await);
        inherit::pass_backlogs_on(&self.history, &shared.journal).await;
        self.history.trust();
        notes.extend(save(&self.history, &shared.journal).await);
        notes
    }

    /// The last step, for a config that the history expects. `has_more` says whether others still wait.
    pub async fn switch(&mut self, Loaded { config, tree, .. }: Loaded, has_more: bool) {
        self.shared.lasting.set_changing(true);
        let now = self.shared.handoffs.now();
        self.history.switch_to(&config, &tree, now);
        note_epoch(&self.history);
        if !has_more {
            self.history.withdraw(now);
        }
        self.shared.journal.configure(&journal_settings(&config, &tree));
        let generation = self.generation(Arc::new(config), tree, Number::Next);
        self.supervisors.follow(&generation);
        self.publish(generation).await;
        // What was announced is on disk, and covers a crash until this is.
        self.shared.journal.keep_note(NOTE, &self.history.to_json());
        drop(self.shared.handoffs.tell(News::LookAgain));
    }

    /// Completes when [`Self::tidy`] has something to do.
    pub async fn untidy(&self, is_settling: bool) {
        let handoffs = &self.shared.handoffs;
        let quiet = async {
            if is_settling || !self.shared.lasting.is_changing() {
                std::future::pending::<()>().await;
            }
            until(|| handoffs.old_work.load(SeqCst) == 0).await;
        };
        let expiry = async {
            match self.history.next_expiry() {
                Some(end) => sleep(end.saturating_sub(handoffs.now())).await,
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            biased;
            () = handoffs.wait_for_news() => {}
            () = quiet => {}
            () = expiry => {}
        }
    }

    /// Takes in the news and the time, and stops clearing the places that no longer need it.
    pub async fn tidy(&mut self, is_settling: bool) {
        let shared = self.shared.clone();
        let handoffs = &shared.handoffs;
        if !is_settling && handoffs.old_work.load(SeqCst) == 0 {
            shared.lasting.set_changing(false);
            self.history.note_quiet(handoffs.now());
        }
        let (news, _told): (Vec<_>, Vec<_>) = handoffs.take_news().into_iter().unzip();
        let mut gone = Vec::new();
        for news in news {
            match news {
                News::Emptied(server, at) => self.history.was_empty(&server, handoffs.time_of(at)),
                News::Swept(endpoint, epoch) => self.history.swept(&endpoint, epoch),
                // A reload may have brought it back since the operator spoke.
                News::Gone(server) if shared.journal.is_live(&server) => {}
                News::Gone(server) => {
                    self.history.abandon(&server, handoffs.now());
                    gone.push(server);
                }
                News::LookAgain => {}
            }
        }
        let mut given_up = self.take_missed_flushes();
        self.history.expire(handoffs.now());
        let current = shared.current.load_full();
        let json = self.history.to_json();
        if json == current.history.to_json() && given_up.is_empty() {
            return;
        }
        given_up.extend(gone);
        let flag = |is_set| {
            for (endpoint, state) in current.endpoints() {
                if given_up.contains(&endpoint.location.to_string()) {
                    state.backend.standing.has_missed_flush.store(is_set, SeqCst);
                }
            }
        };
        flag(true);
        // A copy that began while its source was trusted must land before writes stop clearing that.
        self.tell_workers().await;
        self.wait_for_old_writes().await;
        let tree = self.compile(&current.config).await;
        let generation = self.generation(current.config.clone(), tree, Number::Same);
        log_changes(&current.history, &self.history, handoffs.now());
        self.supervisors.follow(&generation);
        self.publish(generation).await;
        shared.journal.keep_note(NOTE, &json);
        if !given_up.is_empty() {
            // A read of an earlier generation may yet miss, and look there.
            let _ = timeout(self.patience(), until(|| handoffs.old_work.load(SeqCst) == 0)).await;
            for server in &given_up {
                shared.journal.remove_note(&format!("{MISSED_FLUSH}{server}"));
            }
            flag(false);
        }
        drop(current);
        shared.journal.forget_unused();
    }

    fn take_missed_flushes(&mut self) -> Vec<String> {
        let servers = self.shared.journal.notes_under(MISSED_FLUSH);
        for server in &servers {
            self.history.abandon(server, self.shared.handoffs.now());
        }
        servers
    }

    /// Looks at the servers of a generation that has no requests yet. Returns warnings.
    async fn inspect(&mut self, generation: &Generation) -> Vec<String> {
        if !self.history.has_other_places() && self.history.suspects().next().is_none() {
            return Vec::new();
        }
        // A server that returns is given time to replay, and a Cluster to be discovered.
        let concerned = generation.ownership.concerned();
        let backends = concerned.iter().map(|server| &generation.endpoints[server.index()].backend);
        let new: Vec<_> = backends
            .filter(|it| !it.standing.has_departed.load(SeqCst) || !it.topology().is_complete())
            .collect();
        let _ = timeout(WARM_UP, until(|| new.iter().all(|backend| is_settled(backend)))).await;

        let suspects: Vec<String> =
            self.history.suspects().map(|(server, _)| server.to_owned()).collect();
        let asked = suspects.iter().map(|server| watch::last_emptied(generation, server));
        let (emptied, notes) = tokio::join!(biased; join_all(asked), aliases::find(generation));
        for (server, at) in suspects.iter().zip(emptied) {
            if let Some(at) = at {
                self.history.was_empty(server, self.shared.handoffs.time_of(at));
            }
        }
        notes
    }

    /// A large config takes long enough to hold up new clients and probes.
    async fn compile(&self, config: &Arc<Config>) -> Tree {
        let work = {
            let config = config.clone();
            let lasting = self.shared.lasting.clone();
            move || config.compile(&lasting)
        };
        threads::run_blocking(work).await.unwrap_or_else(|_| config.compile(&self.shared.lasting))
    }

    fn generation(&self, config: Arc<Config>, tree: Tree, number: Number) -> Generation {
        let Shared { current, journal, dialer, lasting, workers, .. } = &*self.shared;
        let previous = current.load();
        let placed = Placed::new(config, tree, &self.history, lasting);
        let mut generation =
            Generation::new(placed, Some(&previous), journal, dialer, workers.len());
        if number == Number::Same {
            generation.number = previous.number;
        }
        generation
    }

    async fn publish(&self, generation: Generation) {
        self.shared.current.store(Arc::new(generation));
        self.shared.handoffs.published.notify_waiters();
        self.tell_workers().await;
    }

    /// Completes when every worker follows the current generation, and counts all its work as old.
    async fn tell_workers(&self) {
        self.shared.tell_workers(Message::Reload).await;
    }

    /// Returns a warning if some are left.
    async fn wait_for_old_writes(&self) -> Option<String> {
        let old_writes = &self.shared.handoffs.old_writes;
        timeout(self.patience(), until(|| old_writes.load(SeqCst) == 0)).await.err()?;
        Some("some writes were still under way when keys moved, and may not have reached their new owners".into())
    }

    fn patience(&self) -> Duration {
        let generation = self.shared.current.load();
        let longest = generation.config.pools.values().map(|pool| pool.timeout.0).max();
        LEAST_PATIENCE + longest.unwrap_or_default().saturating_mul(PATIENT_TIMEOUTS)
    }
}

/// Whether a generation counts as a reload.
#[derive(Clone, Copy, PartialEq)]
enum Number {
    Same,
    Next,
}

fn log_changes(before: &History, after: &History, now: Duration) {
    for (server, _) in before.suspects() {
        if after.suspects().all(|(other, _)| other != server) {
            tracing::info!(server, "the server has been emptied, and has no old values");
        }
    }
    for (server, _) in after.suspects() {
        if before.suspects().all(|(other, _)| other != server) {
            tracing::warn!("{}", suspicion(server));
        }
    }
    if !before.report(now).is_empty() && after.report(now).is_empty() {
        tracing::info!(
            unclean_servers = after.doubtful_servers().len(),
            "every hand-off has ended"
        );
    }
}
