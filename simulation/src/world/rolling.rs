//! A rolling restart of a `replicate`'s servers, as an operator does it: each when all are whole. It must
//! cost no copy of any key, whether that was stored before the restart or while a server was out.

use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use tokio::time::{Instant, sleep};

use super::World;
use crate::history::{Id, Kind};
use crate::random::milliseconds;
use crate::scenario::Content;
use crate::servers::MemcachedRelease;
use crate::workload::{SET, Session, table};

/// Twice the longest pause after a refill has failed.
const PATIENCE: Duration = Duration::from_secs(20);

const LOOK_EVERY: Duration = Duration::from_millis(20);

/// A key's latest write, and how many servers had the key while all were up.
struct Stored {
    key: usize,
    write: Id,
    copies: usize,
}

impl World {
    pub async fn restart_copies_in_turn(self: &Rc<Self>, random: &mut Rng) {
        self.log.history().counts.add("refill", "rolling restarts", 0);
        if self.keeps_every_key_twice() && !self.log.has_findings() {
            self.roll(random).await;
        }
    }

    /// Whether the root is a `replicate` over plain pools that can be listed, each with servers of its own.
    fn keeps_every_key_twice(&self) -> bool {
        let facts = &self.scenario.facts;
        let config = self.proxies[0].config.borrow();
        self.proxies.len() == 1
            && facts.routes == ["replicate"]
            && !facts.writes_in_background
            && facts.sentinel_group.is_none()
            && facts.service.is_none()
            && !config.contains("salt: red")
            && self.servers.iter().all(|server| server.release != MemcachedRelease::V1_5)
    }

    async fn roll(self: &Rc<Self>, random: &mut Rng) -> Option<()> {
        self.proxies[0].process()?.is_whole().await?;
        let scenario = &self.scenario;
        let commands = table(scenario.protocol);
        let mut session = Session::open(self, 0, random.fork()).await?;
        // The workload has left values that one copy can't take, and values that are about to expire.
        for server in &self.servers {
            server.restart(Instant::now());
        }
        for path in self.paths() {
            path.close_all(None);
        }
        self.log.fault("rolling restart", "every server restarts".into());
        let is_text = |key: &usize| scenario.keys[*key].holds == Content::Text;
        let texts = Vec::from_iter((0..scenario.keys.len()).filter(is_text));
        self.until_whole().await?;
        let mut stored = Vec::new();
        for &key in &texts {
            let write = session.queue(&commands[SET], &[key]);
            session.exchange().await.ok()?;
            stored.push(Stored { key, write, copies: self.count_copies(key) });
        }
        for server in 0..self.servers.len() {
            self.take_out(server, random);
            let one = &mut stored[random.usize(..texts.len())];
            one.write = session.queue(&commands[SET], &[one.key]);
            session.exchange().await.ok()?;
            self.until_whole().await?;
            for Stored { key, write, copies } in &stored {
                let has_worked = self.log.history().operations[*write].error.is_none();
                let left = self.count_copies(*key);
                if has_worked && left < *copies {
                    let text =
                        format!("all are whole, and a key has {left} of its {copies} copies");
                    self.log.report(Kind::LostCopy, text, vec![*write]);
                    return None;
                }
            }
        }
        self.log.history().counts.add("refill", "rolling restarts", 1);
        Some(())
    }

    fn take_out(&self, server: usize, random: &mut Rng) {
        let until = Instant::now() + milliseconds(random.u64(..300));
        if random.bool() {
            self.log.fault("rolling restart", format!("server {server} restarts"));
            self.kill_server(server, until, random);
        } else {
            self.log.fault("rolling restart", format!("server {server} is cut off"));
            for path in self.paths().filter(|path| path.server.index == server) {
                path.block(until);
            }
        }
    }

    fn count_copies(&self, key: usize) -> usize {
        let name = &self.scenario.keys[key].name;
        self.servers.iter().filter_map(|server| server.value(self.scenario.database, name)).count()
    }

    async fn until_whole(&self) -> Option<()> {
        let deadline = Instant::now() + PATIENCE;
        while !self.proxies[0].process()?.is_whole().await? {
            if Instant::now() >= deadline {
                let text = format!("the copies aren't whole after {PATIENCE:?}");
                self.log.report(Kind::NoRecovery, text, Vec::new());
                return None;
            }
            sleep(LOOK_EVERY).await;
        }
        Some(())
    }
}
