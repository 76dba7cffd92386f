//! `drain`, `undrain` and `forget`, for the operator of a simulated proxy.

use std::sync::Arc;

use crate::state::Shared;

pub struct Operator(pub(super) Arc<Shared>);

impl Operator {
    /// Drains one of the config's servers. `choice` may be any number. Returns its name if the drain
    /// has finished, and outlasts a crash.
    pub async fn drain(self, choice: usize) -> Option<String> {
        let shared = &self.0;
        let servers = self.servers();
        let server = &servers[choice.checked_rem(servers.len())?];
        let commit = shared.journal.drain(server);
        shared.until_left_alone(server).await.ok()?;
        let backlog = shared.journal.backlog(server);
        tokio::select! {
            biased;
            () = backlog.drain().until_off() => None,
            on_disk = commit.on_disk() => on_disk.ok().map(|()| server.clone()),
        }
    }

    pub fn undrain_all(&self) {
        for (server, summary) in self.0.journal.summaries() {
            if summary.is_drained {
                self.0.journal.undrain(&server);
            }
        }
    }

    pub async fn forget(self, server: &str) {
        let _ = self.0.forget(server).await;
    }

    fn servers(&self) -> Vec<String> {
        let generation = self.0.current.load();
        generation.distinct_endpoints().map(|(endpoint, _)| endpoint.location.to_string()).collect()
    }
}
