//! Putting a config into effect, at start and on reload. A config that fails changes nothing.
//!
//! | Step | Requests are served by | If it fails |
//! |---|---|---|
//! | Prepare: read, compile, look up members, load certificates | The old generation | Nothing has changed |
//! | Wait for `handoff.settle`, if the config moves keys, and prepare again | The old config | The same, in effect |
//! | Bind the new listeners' sockets | The old generation | Those sockets are closed again |
//! | [Publish](super::handoff) the new generation, until every worker has followed | Each worker's own, old or new | It can't |
//! | Accept clients, and follow streams and sources | The new; those in flight finish on the old | It can't |

use std::collections::VecDeque;
use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use arc_swap::ArcSwap;
use cacheway_routing::config::{Config, Span};
use cacheway_routing::handoff::{Change, History};
use cacheway_routing::tree::Lasting;
use futures_util::future::{LocalBoxFuture, OptionFuture};
use tokio::sync::mpsc;
use tokio::task::spawn_local;
use tokio::time::sleep_until;

use super::handoff::{self, Publisher};
use super::journal_settings::journal_settings;
use super::prepare::{LOAD_LIMIT, Lookups, Prepared, Surroundings, next_look, prepare};
use super::sockets::{Sockets, bind_one};
use super::{ConfigFile, awaits_operator};
use crate::journal::{Journal, WhenDamaged};
use crate::net::Dialer;
use crate::state::{Generation, Handoffs, Placed, ReloadRequest, Shared, suspicion};
use crate::sync::lock;
use crate::{clock, invalidation, upkeep, worker};

/// The most configs that wait for `handoff.settle`. A further one takes the place of the last.
const MAX_WAITING: usize = 16;

pub enum Chore {
    Adapt(Surroundings),
    Settled,
    Tidy,
}

/// A config that has passed its checks, and what it would do to the keys.
struct Plan {
    prepared: Prepared,
    /// It expects the config.
    history: History,
    change: Change,
}

/// A config that waits for `handoff.settle`.
struct Waiting {
    due: Instant,
    bytes: Vec<u8>,
    surroundings: Surroundings,
    config: Arc<Config>,
}

/// What an operator is told of a config that was accepted.
struct Notes {
    of_config: Vec<String>,
    of_keys: Vec<String>,
}

pub struct Reloader {
    pub shared: Arc<Shared>,
    pub state_dir: Option<PathBuf>,
    file: ConfigFile,
    /// What the file held when it was last tried.
    last_bytes: Vec<u8>,
    /// What it held when it was last accepted.
    accepted_bytes: Vec<u8>,
    surroundings: Surroundings,
    /// Outlasts other chores, which would otherwise put the next look off.
    look: Option<LocalBoxFuture<'static, Surroundings>>,
    waiting: VecDeque<Waiting>,
    invalidation: invalidation::Tasks,
    upkeep: upkeep::Tasks,
    /// The settings that only a restart changes, as they were at start.
    fixed: Vec<(&'static str, String)>,
    sockets: Sockets,
    publisher: Publisher,
}

impl Reloader {
    pub async fn start(
        file: ConfigFile,
        when_damaged: WhenDamaged,
        reload_requests: mpsc::Sender<ReloadRequest>,
    ) -> Result<Reloader, String> {
        let bytes = file.read_in_time().await?;
        let lasting = Arc::new(Lasting::default());
        let dialer = Arc::new(Dialer::default());
        let prepared = prepare(&file, &bytes, &lasting, &dialer, &Surroundings::default()).await?;
        let (mut loaded, mut surroundings) = prepared.install(&dialer, None);
        for warning in file.warnings(&loaded) {
            tracing::warn!("{warning}");
        }
        let mut sockets = Sockets::default();
        sockets.bind(&file, &loaded.config).await?;
        let admin = match &loaded.config.admin {
            Some(admin) => Some(bind_one(&file, "the admin port", &admin.address).await?),
            None => None,
        };
        let settings = journal_settings(&loaded.config, &loaded.tree);
        let state_dir = file.state_dir(&loaded.config)?;
        let journal = match &state_dir {
            Some(folder) => Journal::open(folder, settings, when_damaged)
                .await
                .inspect(|_| tracing::info!(state_dir = %folder.display(), "loaded the journal"))
                .map_err(|error| error.to_string())?,
            None => Journal::without_file(&settings)
                .map_err(|error| format!("can't start the journal: {error}"))?,
        };

        if let Some(known) = surroundings.recalled(&journal, &loaded.config, &dialer).await {
            let prepared = prepare(&file, &bytes, &lasting, &dialer, &known).await?;
            (loaded, surroundings) = prepared.install(&dialer, None);
            journal.configure(&journal_settings(&loaded.config, &loaded.tree));
        }
        surroundings.remember(&journal);
        spawn_local(journal.clone().watch());

        let cores = || std::thread::available_parallelism().map_or(1, usize::from);
        let count = loaded.config.workers.0.unwrap_or_else(cores);
        let (workers, inboxes): (Vec<_>, Vec<_>) = (0..count).map(|_| worker::channel()).unzip();
        let fixed = loaded.config.fixed_settings();
        let handoffs = Arc::new(Handoffs::new(journal.clone()));
        let history = handoff::resume(&loaded, &journal, &handoffs).await;
        journal.count_syncs_from_now();
        let placed = Placed::new(Arc::new(loaded.config), loaded.tree, &history, &lasting);
        let shared = Arc::new(Shared {
            current: ArcSwap::from_pointee(Generation::new(placed, None, &journal, &dialer, count)),
            workers,
            jobs: 0.into(),
            journal,
            handoffs,
            lasting,
            hot_keys: Arc::default(),
            dialer,
            budget: Default::default(),
            copies: Default::default(),
            sweeps: Default::default(),
            started: clock::now(),
            is_ready: false.into(),
            reloads: Default::default(),
            reload_requests,
        });
        if let Some(folder) = &state_dir {
            super::snapshots::load(folder, &shared.journal, &shared.current.load_full()).await;
        }
        for (index, inbox) in inboxes.into_iter().enumerate() {
            worker::spawn(index, shared.clone(), inbox)
                .map_err(|error| format!("can't start a worker: {error}"))?;
        }
        if let Some(socket) = admin {
            spawn_local(crate::admin::serve(socket, shared.clone()));
        }
        let publisher = Publisher::start(shared.clone()).await;
        Ok(Reloader {
            shared,
            state_dir: state_dir.clone(),
            file,
            last_bytes: bytes.clone(),
            accepted_bytes: bytes,
            surroundings,
            look: None,
            waiting: VecDeque::new(),
            invalidation: invalidation::Tasks::new(state_dir),
            upkeep: upkeep::Tasks::default(),
            fixed,
            sockets,
            publisher,
        })
    }

    /// Takes in the current config's clients and invalidations.
    pub fn start_serving(&mut self) {
        self.invalidation.follow_config(&self.shared);
        self.upkeep.follow_config(&self.shared);
        self.sockets.accept(&self.shared);
    }

    pub fn greet(&self) {
        if let Some(greeting) = self.file.greeting() {
            // Or the lines that start-up has logged could land in the middle of it.
            crate::logging::flush();
            let _ = std::io::stdout().write_all(greeting.as_bytes());
        }
    }

    pub fn stop_accepting(&mut self) {
        self.sockets = Sockets::default();
        self.upkeep.stop();
    }

    pub async fn reload_if_changed(&mut self) {
        if self.file.read_in_time().await.as_ref() != Ok(&self.last_bytes) {
            let _ = self.reload().await;
        }
    }

    pub async fn reload(&mut self) -> Result<Vec<String>, String> {
        let result = self.apply_file().await;
        let mut status = lock(&self.shared.reloads);
        status.last_at = Some(SystemTime::now());
        status.error = result.as_ref().err().cloned();
        match &result {
            Ok(notes) => {
                status.succeeded += 1;
                for note in notes {
                    tracing::warn!("{note}");
                }
                let generation = self.shared.current.load().number;
                tracing::info!(generation, "reloaded the config");
            }
            Err(error) => {
                status.failed += 1;
                tracing::error!(
                    "the config was not reloaded, and the old one goes on serving: {error}"
                );
            }
        }
        result
    }

    async fn apply_file(&mut self) -> Result<Vec<String>, String> {
        self.last_bytes =
            self.file.read_in_time().await.inspect_err(|_| self.last_bytes.clear())?;
        let notes = self.apply(self.last_bytes.clone(), self.surroundings.clone()).await?;
        Ok([notes.of_config, notes.of_keys].concat())
    }

    /// Completes when there is something to do that nobody has asked for. It may be dropped and called
    /// again.
    pub async fn next_chore(&mut self) -> Chore {
        if self.look.is_none() {
            self.look = Some(Box::pin(self.changed_surroundings()));
        }
        let look = OptionFuture::from(self.look.as_mut());
        let settled =
            OptionFuture::from(self.waiting.front().map(|first| sleep_until(first.due.into())));
        tokio::select! {
            biased;
            Some(()) = settled => Chore::Settled,
            Some(surroundings) = look => {
                self.look = None;
                Chore::Adapt(surroundings)
            }
            () = self.publisher.untidy(!self.waiting.is_empty()) => Chore::Tidy,
        }
    }

    pub async fn attend(&mut self, chore: Chore) {
        let result = match chore {
            Chore::Tidy => return self.publisher.tidy(!self.waiting.is_empty()).await,
            Chore::Settled => self.apply_settled().await,
            Chore::Adapt(surroundings) => self.adapt(surroundings).await,
        };
        for note in result.into_iter().flatten() {
            tracing::warn!("{note}");
        }
    }

    /// Applies the last config once more, with new members or certificates.
    async fn adapt(&mut self, surroundings: Surroundings) -> Option<Vec<String>> {
        let result = self.apply(self.accepted_bytes.clone(), surroundings).await;
        match &result {
            Ok(_) => tracing::info!("took up a change of discovered servers or of certificates"),
            Err(error) => tracing::error!(
                "can't take up a change of discovered servers or of certificates: {error}"
            ),
        }
        result.ok().map(|notes| notes.of_keys)
    }

    async fn apply_settled(&mut self) -> Option<Vec<String>> {
        let Waiting { bytes, surroundings, .. } = self.waiting.pop_front()?;
        let result = async {
            let plan = self.plan(&bytes, &surroundings).await?;
            self.take_over(plan).await
        };
        match result.await {
            Ok(notes) => {
                tracing::info!("the change of servers has settled, and taken effect");
                return Some(notes);
            }
            Err(error) => {
                tracing::error!(
                    "a config that has settled can't take effect, and the old one goes on serving: {error}"
                );
                lock(&self.shared.reloads).error = Some(error);
            }
        }
        if self.waiting.is_empty() {
            self.publisher.history.withdraw(self.shared.handoffs.now());
        }
        None
    }

    /// Completes when they differ from those of the last config.
    fn changed_surroundings(&self) -> impl Future<Output = Surroundings> + use<> {
        let shared = self.shared.clone();
        let file = self.file.clone();
        let known = self.surroundings.clone();
        let waiting = self.waiting.back().map(|last| last.config.clone());
        async move {
            loop {
                next_look(&shared).await;
                let config =
                    waiting.clone().unwrap_or_else(|| shared.current.load().config.clone());
                let found = known.renewed(&file, &config, &shared.dialer, Lookups::All).await;
                if found != known {
                    return found;
                }
            }
        }
    }

    async fn apply(&mut self, bytes: Vec<u8>, known: Surroundings) -> Result<Notes, String> {
        let plan = self.plan(&bytes, &known).await?;
        let surroundings = plan.prepared.surroundings.clone();
        let needs_restart = plan.prepared.loaded.config.needs_restart(&self.fixed);
        let mut of_config = self.file.warnings(&plan.prepared.loaded);
        for name in &needs_restart {
            of_config
                .push(format!("`{name}` has changed, which takes effect only after a restart"));
        }
        let mut of_keys = match self.due_time(plan.change) {
            Some(due) => self.let_settle(plan, bytes.clone(), due).await,
            None => {
                let waiting = std::mem::take(&mut self.waiting);
                self.take_over(plan).await.inspect_err(|_| self.waiting = waiting)?
            }
        };
        of_keys.extend(self.publisher.history.suspects().map(|(server, _)| suspicion(server)));
        of_keys.extend(self.awaiting_flush());
        self.accepted_bytes = bytes;
        self.surroundings = surroundings;
        self.surroundings.remember(&self.shared.journal);
        self.look = None;
        lock(&self.shared.reloads).needs_restart = needs_restart;
        Ok(Notes { of_config, of_keys })
    }

    /// A warning for each server that has missed deletes which can't be replayed.
    fn awaiting_flush(&self) -> Vec<String> {
        let generation = self.shared.current.load();
        let awaits =
            generation.distinct_endpoints().filter(|(_, state)| awaits_operator(&state.backend));
        let warning = |server| {
            format!(
                "server {server} is out until it is emptied: call `POST /flush?server={server}`, or restart it without its data"
            )
        };
        awaits.map(|(endpoint, _)| warning(&endpoint.location)).collect()
    }

    async fn plan(&self, bytes: &[u8], known: &Surroundings) -> Result<Plan, String> {
        let Shared { lasting, dialer, handoffs, .. } = &*self.shared;
        let prepared = prepare(&self.file, bytes, lasting, dialer, known).await?;
        let mut history = self.publisher.history.clone();
        let now = handoffs.now();
        let compare = move |_: &ConfigFile| {
            let change = history.expect(&prepared.loaded.config, &prepared.loaded.tree, now);
            Ok(Plan { prepared, history, change })
        };
        self.file.in_time(LOAD_LIMIT, compare).await
    }

    /// When a config may take over, unless that is now. None overtakes one that has come before it.
    fn due_time(&self, change: Change) -> Option<Instant> {
        if !change.moves_keys || change.settle.is_zero() {
            return None;
        }
        let own = change.is_new.then(|| clock::now() + change.settle);
        own.max(self.waiting.back().map(|last| last.due))
    }

    async fn let_settle(
        &mut self,
        Plan { prepared, history, .. }: Plan,
        bytes: Vec<u8>,
        due: Instant,
    ) -> Vec<String> {
        prepared.lend_connectors(&self.shared.dialer);
        let mut notes = self.publisher.announce(history, &prepared.loaded).await;
        if self.waiting.len() == MAX_WAITING
            || self.waiting.back().is_some_and(|last| last.due == due)
        {
            self.waiting.pop_back();
        }
        let config = Arc::new(prepared.loaded.config);
        self.waiting.push_back(Waiting { due, bytes, surroundings: prepared.surroundings, config });
        let left = Duration::from_secs(
            due.saturating_duration_since(clock::now()).as_secs_f64().ceil() as u64,
        );
        notes.push(format!(
            "this config moves keys, and takes effect in {}, when `handoff.settle` has passed",
            Span(left)
        ));
        notes
    }

    async fn take_over(
        &mut self,
        Plan { prepared, history, change }: Plan,
    ) -> Result<Vec<String>, String> {
        let shared = self.shared.clone();
        self.sockets.bind(&self.file, &prepared.loaded.config).await?;
        let mut notes = Vec::new();
        // Even with the same places, `handoff.warm` may be about to need locks that writes don't yet take.
        if change.moves_keys || self.publisher.history.has_other_places() {
            prepared.lend_connectors(&shared.dialer);
            notes = self.publisher.announce(history, &prepared.loaded).await;
        } else {
            self.publisher.history = history;
        }
        let (loaded, _) = prepared.install(&shared.dialer, Some(&shared.current.load()));
        self.publisher.switch(loaded, !self.waiting.is_empty()).await;
        self.start_serving();
        shared.journal.forget_unused();
        Ok(notes)
    }
}
