//! Putting a config into effect, at start and on reload. A config that fails changes nothing.
//!
//! | Step | Requests are served by | If it fails |
//! |---|---|---|
//! | Prepare: read, compile, look up members, load certificates | The old generation | Nothing has changed |
//! | Bind the new listeners' sockets | The old generation | Those sockets are closed again |
//! | Publish the new generation, and move the supervisors to it | Each worker's own, old or new | It can't |
//! | Wait until every worker has followed | The same | It can't |
//! | Accept clients, and follow streams and sources | The new; those in flight finish on the old | It can't |

use std::io::Write;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use arc_swap::ArcSwap;
use cacheway_routing::config::Loaded;
use cacheway_routing::tree::Lasting;
use futures_util::future::join_all;
use indexmap::IndexMap;
use tokio::sync::{mpsc, oneshot};
use tokio::task::spawn_local;

use super::ConfigFile;
use super::prepare::{Lookups, Surroundings, next_look, prepare};
use super::sockets::{Sockets, bind_one};
use super::supervisors::Supervisors;
use crate::journal::{self, Journal, WhenDamaged};
use crate::net::Dialer;
use crate::state::{Generation, Message, ReloadRequest, Shared, WorkerHandle};
use crate::sync::lock;
use crate::{clock, invalidation, worker};

/// The disk gets this long, or as long as any server does.
const LEAST_DISK_PATIENCE: Duration = Duration::from_secs(2);

pub struct Reloader {
    pub shared: Arc<Shared>,
    file: ConfigFile,
    /// What the file held when it was last tried.
    last_bytes: Vec<u8>,
    /// What it held when it was last accepted.
    serving_bytes: Vec<u8>,
    surroundings: Surroundings,
    invalidation: invalidation::Tasks,
    /// The settings that only a restart changes, as they were at start.
    fixed: Vec<(&'static str, String)>,
    sockets: Sockets,
    supervisors: Supervisors,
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
        let (loaded, surroundings) = prepared.install(&dialer);
        for warning in file.warnings(&loaded) {
            tracing::warn!("{warning}");
        }
        let mut sockets = Sockets::default();
        sockets.bind(&file, &loaded.config).await?;
        let admin = match &loaded.config.admin {
            Some(admin) => Some(bind_one(&file, "the admin port", &admin.address).await?),
            None => None,
        };
        let settings = journal_settings(&loaded);
        let state_dir = file.state_dir(&loaded.config)?;
        let journal = match &state_dir {
            Some(folder) => Journal::open(folder, settings, when_damaged)
                .await
                .inspect(|_| tracing::info!(state_dir = %folder.display(), "loaded the journal"))
                .map_err(|error| error.to_string())?,
            None => Journal::without_file(&settings)
                .map_err(|error| format!("can't start the journal: {error}"))?,
        };

        spawn_local(journal.clone().watch());

        let cores = || std::thread::available_parallelism().map_or(1, usize::from);
        let count = loaded.config.workers.0.unwrap_or_else(cores);
        let (workers, inboxes): (Vec<_>, Vec<_>) = (0..count).map(|_| worker::channel()).unzip();
        let fixed = loaded.config.fixed_settings();
        let shared = Arc::new(Shared {
            current: ArcSwap::from_pointee(Generation::new(loaded, None, &journal, &dialer, count)),
            workers,
            jobs: 0.into(),
            journal,
            lasting,
            hot_keys: Arc::default(),
            dialer,
            budget: Default::default(),
            started: clock::now(),
            is_ready: false.into(),
            reloads: Default::default(),
            reload_requests,
        });
        for (index, inbox) in inboxes.into_iter().enumerate() {
            worker::spawn(index, shared.clone(), inbox)
                .map_err(|error| format!("can't start a worker: {error}"))?;
        }
        if let Some(socket) = admin {
            spawn_local(crate::admin::serve(socket, shared.clone()));
        }
        let mut supervisors = Supervisors::default();
        supervisors.follow(&shared.current.load());
        Ok(Reloader {
            shared,
            file,
            last_bytes: bytes.clone(),
            serving_bytes: bytes,
            surroundings,
            invalidation: invalidation::Tasks::new(state_dir),
            fixed,
            sockets,
            supervisors,
        })
    }

    /// Takes in the current config's clients and invalidations.
    pub fn start_serving(&mut self) {
        self.invalidation.follow_config(&self.shared);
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
        self.apply(self.last_bytes.clone(), self.surroundings.clone()).await
    }

    /// Applies the config that is serving once more, with new members or certificates.
    pub async fn adapt(&mut self, surroundings: Surroundings) {
        match self.apply(self.serving_bytes.clone(), surroundings).await {
            Ok(_) => tracing::info!("took up a change of discovered servers or of certificates"),
            Err(error) => tracing::error!(
                "can't take up a change of discovered servers or of certificates: {error}"
            ),
        }
    }

    /// Completes when they differ from those in use. It may be dropped and called again.
    pub fn changed_surroundings(&self) -> impl Future<Output = Surroundings> + use<> {
        let shared = self.shared.clone();
        let file = self.file.clone();
        let known = self.surroundings.clone();
        async move {
            loop {
                next_look(&shared).await;
                let generation = shared.current.load_full();
                let found =
                    known.renewed(&file, &generation.config, &shared.dialer, Lookups::All).await;
                if found != known {
                    return found;
                }
            }
        }
    }

    async fn apply(&mut self, bytes: Vec<u8>, known: Surroundings) -> Result<Vec<String>, String> {
        let shared = self.shared.clone();
        let prepared = prepare(&self.file, &bytes, &shared.lasting, &shared.dialer, &known).await?;
        self.sockets.bind(&self.file, &prepared.loaded.config).await?;

        let (loaded, surroundings) = prepared.install(&shared.dialer);
        self.serving_bytes = bytes;
        self.surroundings = surroundings;
        let needs_restart = loaded.config.needs_restart(&self.fixed);
        let mut notes = self.file.warnings(&loaded);
        for name in &needs_restart {
            notes.push(format!("`{name}` has changed, which takes effect only after a restart"));
        }
        lock(&shared.reloads).needs_restart = needs_restart;

        shared.journal.configure(&journal_settings(&loaded));
        let old = shared.current.load_full();
        let workers = shared.workers.len();
        let generation =
            Generation::new(loaded, Some(&old), &shared.journal, &shared.dialer, workers);
        shared.current.store(Arc::new(generation));
        self.supervisors.follow(&shared.current.load());
        let tell = |worker: &WorkerHandle| {
            let (done, is_done) = oneshot::channel();
            let _ = worker.inbox.send(Message::Reload(done));
            is_done
        };
        join_all(shared.workers.iter().map(tell)).await;
        self.start_serving();
        shared.journal.forget_unused();
        Ok(notes)
    }
}

fn journal_settings(Loaded { config, tree, .. }: &Loaded) -> journal::Settings {
    let mut lifetimes = IndexMap::new();
    for (endpoint, lifetime) in tree.endpoints().iter().zip(tree.value_lifetimes()) {
        // Pools that share a server share its backlog.
        let longest = lifetimes.entry(endpoint.location.to_string()).or_insert(lifetime);
        *longest = lifetime.max(*longest);
    }
    lifetimes.extend(tree.streams().iter().map(|stream| (stream.name.clone(), Duration::MAX)));
    let timeouts = config.pools.values().map(|pool| pool.timeout.0);
    journal::Settings {
        max_bytes: config.journal.max_size.0,
        patience: timeouts.fold(LEAST_DISK_PATIENCE, Duration::max),
        lifetimes,
    }
}
