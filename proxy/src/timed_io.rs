//! Using files without hanging on their disk. A call that is overdue can't be stopped, so it is left
//! behind on its thread, and the number of those is bounded.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use cacheway_routing::config::Span;

use crate::threads;

#[derive(Clone)]
pub struct TimedIo {
    /// Each call that is under way holds one.
    permits: Arc<tokio::sync::Semaphore>,
}

impl TimedIo {
    /// With one call at once, calls also take effect in their order.
    pub fn new(calls_at_once: usize) -> TimedIo {
        TimedIo { permits: Arc::new(tokio::sync::Semaphore::new(calls_at_once)) }
    }

    pub async fn call<T: Send + 'static>(
        &self,
        limit: Duration,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> io::Result<T> {
        let call = threads::run_blocking(self.admit(work)?);
        Ok(tokio::time::timeout(limit, call).await.map_err(|_| overdue(limit))??)
    }

    /// [`Self::call`], for a thread without a runtime.
    #[cfg(feature = "kafka")]
    pub fn call_and_block<T: Send + 'static>(
        &self,
        limit: Duration,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> io::Result<T> {
        let work = self.admit(work)?;
        let (sender, result) = std::sync::mpsc::channel();
        std::thread::Builder::new().spawn(move || drop(sender.send(work())))?;
        result.recv_timeout(limit).map_err(|_| overdue(limit))
    }

    fn admit<T, F: FnOnce() -> T>(&self, work: F) -> io::Result<impl FnOnce() -> T + use<T, F>> {
        let permit = self.permits.clone().try_acquire_owned().map_err(|_| {
            io::Error::new(io::ErrorKind::TimedOut, "the disk hasn't answered earlier calls")
        })?;
        Ok(move || {
            let _permit = permit;
            work()
        })
    }
}

fn overdue(limit: Duration) -> io::Error {
    let text = format!("the disk hasn't answered within {}", Span(limit));
    io::Error::new(io::ErrorKind::TimedOut, text)
}
