//! The control thread: start-up, accepting clients, reloads, signals and shutdown.

mod accept;
mod built_in;
mod config_file;
mod drain;
mod handoff;
mod journal_settings;
mod last_members;
mod prepare;
mod reload;
mod reserve;
#[cfg(feature = "simulation")]
mod simulated;
#[cfg(feature = "simulation")]
mod simulated_operator;
mod snapshots;
mod sockets;
mod supervisors;
pub mod survey;
mod watch;

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};

pub use built_in::BuiltIn;
pub use config_file::ConfigFile;
#[cfg(feature = "simulation")]
pub use simulated::Proxy;
#[cfg(feature = "simulation")]
pub use simulated_operator::Operator;

use self::reload::Reloader;
use crate::backend::shared::{Backend, NodeStatus};
use crate::journal::{Flush, WhenDamaged};
use crate::{systemd, threads};

/// The longest that start-up waits for backlogs to be replayed and for clusters to be discovered.
const WARM_UP: Duration = Duration::from_secs(1);

/// The time that systemd is asked to leave, after the drain, for the journal's last write.
const LAST_SYNC: Duration = Duration::from_secs(5);

const CHECK_EVERY: Duration = Duration::from_millis(5);

/// Serves until a signal says to stop. An error is a message for the operator.
pub fn run(file: ConfigFile, when_damaged: WhenDamaged) -> Result<(), String> {
    systemd::receive_sockets()?;
    if let Err(error) = rlimit::increase_nofile_limit(u64::MAX) {
        tracing::warn!(%error, "can't raise the limit on open files");
    }
    let runtime = threads::runtime().map_err(|error| format!("can't start: {error}"))?;
    let result = runtime.block_on(serve(file, when_damaged));
    runtime.shutdown_background();
    result
}

async fn serve(file: ConfigFile, when_damaged: WhenDamaged) -> Result<(), String> {
    let changes = watch::FileWatch::start(file.path());
    let mut changes = changes.map_err(|error| format!("can't watch the config file: {error}"))?;
    let listen = |kind| signal(kind).map_err(|error| format!("can't listen for signals: {error}"));
    let mut hangup = listen(SignalKind::hangup())?;
    let mut terminate = listen(SignalKind::terminate())?;
    let mut interrupt = listen(SignalKind::interrupt())?;
    // With a handler, a limit on file size fails the journal's write instead of ending the process.
    let _file_too_large = listen(SignalKind::from_raw(libc::SIGXFSZ))?;
    let (reload_requests, mut requests) = mpsc::channel(16);
    let mut is_told_to_stop = async || {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    };
    // A start or a reload may be waiting for a disk, and a signal doesn't wait for them.
    let mut reloader = tokio::select! {
        started = Reloader::start(file, when_damaged, reload_requests) => started?,
        () = is_told_to_stop() => return Ok(()),
    };
    systemd::warn_of_unused_sockets();
    tokio::task::spawn_local(reserve::keep_counting(reloader.shared.clone()));
    become_ready(&mut reloader).await;
    reloader.greet();
    systemd::notify_ready();
    let keep_reloading = async {
        loop {
            tokio::select! {
                _ = hangup.recv() => {
                    systemd::notify_reloading();
                    let _ = reloader.reload().await;
                    systemd::notify_ready();
                }
                Some(request) = requests.recv() => drop(request.send(reloader.reload().await)),
                () = changes.settled() => reloader.reload_if_changed().await,
                chore = reloader.next_chore() => reloader.attend(chore).await,
            }
        }
    };
    tokio::select! {
        () = keep_reloading => {}
        () = is_told_to_stop() => {}
    }

    let drain_timeout = reloader.shared.current.load().config.drain_timeout.0;
    systemd::notify_stopping(drain_timeout.saturating_add(LAST_SYNC));
    drop(requests);
    stop(&mut reloader, interrupt.recv()).await;
    Ok(())
}

async fn become_ready(reloader: &mut Reloader) {
    let generation = reloader.shared.current.load_full();
    let all_settled =
        || generation.distinct_endpoints().all(|(_, state)| is_settled(&state.backend));
    let _ = timeout(WARM_UP, until(all_settled)).await;
    reloader.start_serving();
    reloader.shared.is_ready.store(true, Relaxed);
    tracing::info!(workers = reloader.shared.workers.len(), "ready");
}

/// Drains until the clients are gone, the time is up or `interrupt` completes.
async fn stop(reloader: &mut Reloader, interrupt: impl Future<Output = Option<()>>) {
    reloader.shared.is_ready.store(false, Relaxed);
    tracing::info!("draining");
    reloader.stop_accepting();
    let shared = &reloader.shared;
    let drain_timeout = shared.current.load().config.drain_timeout.0;
    let generation = shared.current.load_full();
    let finish = async {
        if timeout(drain_timeout, drain::run(shared)).await.is_err() {
            tracing::warn!("drain_timeout has passed; closing the remaining clients");
            snapshots::skip(&generation);
        } else if let Some(folder) = &reloader.state_dir {
            snapshots::save(folder, &shared.journal, &generation).await;
        }
    };
    tokio::select! {
        biased;
        () = finish => {}
        _ = interrupt => snapshots::skip(&generation),
    }
    shared.journal.close().await;
    tracing::info!("stopped");
}

async fn until(condition: impl Fn() -> bool) {
    while !condition() {
        sleep(CHECK_EVERY).await;
    }
}

/// Whether waiting a moment would no longer help a backend to serve.
fn is_settled(backend: &Backend) -> bool {
    let topology = backend.topology();
    let is_recovering = topology.nodes().iter().any(|node| node.status() == NodeStatus::Recovering);
    backend.context.drain.is_on()
        || (topology.is_complete() && (awaits_operator(backend) || !is_recovering))
}

fn awaits_operator(backend: &Backend) -> bool {
    backend.backlog.summary().flush == Some(Flush::Overflowed) && !backend.pool().flush_on_overflow
}
