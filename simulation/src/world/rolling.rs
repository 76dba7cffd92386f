//! What a rolling restart does to the servers, and sees of them.

use fastrand::Rng;
use tokio::time::{Instant, sleep_until};

use super::{World, tasks};
use crate::random::milliseconds;
use crate::servers::MemcachedRelease;

impl World {
    pub fn can_list_every_server(&self) -> bool {
        self.servers.iter().all(|server| server.release != MemcachedRelease::V1_5)
    }

    pub fn restart_every_server(&self) {
        for server in &self.servers {
            server.restart(Instant::now());
        }
        for path in self.paths() {
            path.close_all(None);
        }
    }

    /// Restarts a server, or cuts it off, for a short time.
    pub fn take_out(&self, server: usize, random: &mut Rng) {
        let until = Instant::now() + milliseconds(random.u64(..300));
        if random.bool() {
            self.log.fault("rolling restart", format!("server {server} restarts"));
            self.kill_server(server, until, random);
            // A machine that is back knows none of its earlier connections.
            let paths: Vec<_> =
                self.paths().filter(|it| it.server.index == server).cloned().collect();
            tasks::spawn(async move {
                sleep_until(until).await;
                for path in paths {
                    path.close_all(None);
                }
            });
        } else {
            self.log.fault("rolling restart", format!("server {server} is cut off"));
            for path in self.paths().filter(|path| path.server.index == server) {
                path.block(until);
            }
        }
    }

    pub fn count_copies(&self, key: usize) -> usize {
        let name = &self.scenario.keys[key].name;
        self.servers.iter().filter_map(|server| server.value(self.scenario.database, name)).count()
    }
}
