//! Servers that restart from a snapshot.

use std::time::Duration;

use fastrand::Rng;
use tokio::time::{Instant, sleep, sleep_until};

use super::{World, tasks};
use crate::random::{milliseconds, one_of};
use crate::scenario::{SENTINEL_MEMBERS, SENTINELS, SERVICE_MEMBERS};

/// An idle server is probed, the operator comes by, and another probe lets the server in.
const TIME_TO_CURE: Duration = Duration::from_secs(3);

impl World {
    /// Saves a server's keys now, and restarts it with those at `at`. It is often back at once.
    pub fn restore_server(&self, index: usize, at: Instant, random: &mut Rng) {
        let Some(name) = self.restorable_name(index) else { return };
        let server = self.servers[index].clone();
        let saved = server.model.borrow().save();
        let paths: Vec<_> = self.paths().filter(|it| it.server.index == index).cloned().collect();
        let proxies = self.proxies.clone();
        let log = self.log.clone();
        let back_at = at + milliseconds(one_of(random, &[0, 0, 10, 100]));
        self.calm_at.update(|known| known.max(back_at + milliseconds(1)));
        tasks::spawn(async move {
            sleep_until(at).await;
            // A server that a proxy has never seen isn't restored to it, which is a documented limit.
            if !proxies.iter().all(|proxy| proxy.disk.has_synced(&format!("process/{name}{{"))) {
                return;
            }
            server.restart(back_at.max(server.down_until.get()));
            server.model.borrow_mut().load(saved);
            for path in paths {
                path.close_all(None);
            }
            log.event(format!("server {index} restarts from its snapshot"));
            let now = log.now();
            let mut history = log.history();
            history.first_restore.get_or_insert(now);
            history.counts.add("snapshots", "that servers restarted from", 1);
        });
    }

    /// The server's name in the journal. A replica of a restored master passes for a failover, which is
    /// a documented limit, and a stream's target is checked without a proxy in between.
    fn restorable_name(&self, index: usize) -> Option<String> {
        let facts = &self.scenario.facts;
        let is_among = |first: Option<usize>, count| {
            first.is_some_and(|first| (first..first + count).contains(&index))
        };
        let is_spared = is_among(facts.sentinel_group, SENTINEL_MEMBERS + SENTINELS)
            || is_among(facts.service, SERVICE_MEMBERS)
            || is_among(facts.remote.map(|remote| remote.server), 1);
        (!is_spared).then(|| facts.address(index))
    }

    /// A server that waits for its operator is out from when a proxy first meets it, which can be late.
    pub(super) async fn wait_for_cures(&self) {
        let has_restored = self.log.history().first_restore.is_some();
        if has_restored && self.scenario.facts.when_restored == "wait" {
            sleep(TIME_TO_CURE).await;
        }
    }
}
