//! Changes of servers and routes. They are no faults, so a run without any has them too.

use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use tokio::time::{Instant, sleep};

use super::proxy::{Phase, Proxy};
use super::{World, tasks};
use crate::random::{milliseconds, one_in, up_to};

impl World {
    /// Runs until it is aborted.
    pub async fn keep_moving_keys(self: Rc<Self>, mut random: Rng) {
        let Some(moves) = self.scenario.facts.moves else { return };
        // Proxies that first start with different configs know nothing of each other's placements.
        while self
            .proxies
            .iter()
            .any(|it| it.process().is_none_or(|it| it.phase() != Phase::Serving))
        {
            sleep(milliseconds(1)).await;
        }
        loop {
            sleep(up_to(&mut random, moves.gap)).await;
            let layout = random.u64(..moves.layouts);
            self.layout.set(layout);
            self.log.history().moves.push(self.log.now());
            self.count_move("changes");
            self.calm_at.update(|known| known.max(Instant::now() + moves.settle * 2));
            self.names.set_members(self.scenario.members(layout));
            let config = self.scenario.config(random.u64(..), layout);
            self.log.event(format!("keys move to layout {layout}\n{config}"));
            for proxy in &self.proxies {
                proxy.config.replace(config.clone());
            }
            if self.proxies.len() == 1 && self.scenario.may_kill() && one_in(&mut random, 8) {
                self.log.fault("proxy is killed", "the proxy is killed, and starts on that".into());
                self.count_move("changes while stopped");
                self.proxies[0].kill();
                continue;
            }
            let mut proxies = self.proxies.clone();
            random.shuffle(&mut proxies);
            // A task of its own, so that every proxy hears of the last change too.
            let _ = tasks::spawn(roll_out(proxies, moves.settle / 2, random.fork())).await;
        }
    }

    fn count_move(&self, what: &'static str) {
        self.log.history().counts.add("moves", what, 1);
    }
}

async fn roll_out(proxies: Vec<Rc<Proxy>>, within: Duration, mut random: Rng) {
    let longest_pause = within / proxies.len() as u32;
    for (index, proxy) in proxies.iter().enumerate() {
        sleep(if index == 0 { Duration::ZERO } else { up_to(&mut random, longest_pause) }).await;
        if let Some(process) = proxy.process() {
            process.reload();
        }
    }
}
