//! Starting threads, each with a runtime of its own.

use std::io;

use tokio::runtime::{Builder, LocalRuntime};
use tokio::task::JoinError;

/// How many tasks run between two looks at the sockets. All that are ready should run first, so
/// that their requests share one write.
const EVENT_INTERVAL: u32 = 1024;

pub fn runtime() -> io::Result<LocalRuntime> {
    Builder::new_current_thread()
        .enable_all()
        .event_interval(EVENT_INTERVAL)
        .build_local(Default::default())
}

/// Returns once the thread runs.
pub fn spawn(name: String, work: impl AsyncFnOnce() + Send + 'static) -> io::Result<()> {
    #[cfg(feature = "simulation")]
    if let Some(machine) = crate::machine::current() {
        machine.spawn_thread(Box::pin(async move { work().await }));
        return Ok(());
    }
    let (started, has_started) = std::sync::mpsc::channel();
    std::thread::Builder::new().name(name).spawn(move || match runtime() {
        Ok(runtime) => {
            let _ = started.send(Ok(()));
            runtime.block_on(work());
        }
        Err(error) => drop(started.send(Err(error))),
    })?;
    has_started.recv().map_err(io::Error::other)?
}

/// Runs `work` where it holds up no task.
pub async fn run_blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, JoinError> {
    #[cfg(feature = "simulation")]
    if crate::machine::current().is_some() {
        return Ok(work());
    }
    tokio::task::spawn_blocking(work).await
}
