//! The clients: which commands they send, on which keys, and when.

mod commands;
mod outcome;
mod reply;
mod request;
mod session;
mod values;

use std::cell::Cell;
use std::rc::Rc;

use fastrand::Rng;
use tokio::time::sleep;

pub use self::commands::{GET, SET, table};
pub use self::session::Session;

use self::commands::{Command, Expect, PING};
use self::session::Ended;
use crate::counts::Counts;
use crate::random::{milliseconds, one_in, one_of, up_to, weighted};
use crate::scenario::{Protocol, Scenario};
use crate::world::World;

const MAX_KEYS_AT_ONCE: usize = 4;

/// The commands of one run. Each run leaves some out, since a command can hide another's fault.
pub struct Workload {
    choices: Vec<Choice>,
    /// Each choice that is in use, with its weight.
    weights: Vec<(usize, u32)>,
    sent: Cell<u64>,
}

struct Choice {
    command: &'static Command,
    /// The keys that hold what it works on.
    keys: Vec<usize>,
    most_keys: usize,
    sent: Cell<u64>,
}

impl Workload {
    pub fn draw(scenario: &Scenario, random: &mut Rng) -> Workload {
        let mut choices = Vec::new();
        let mut weights = Vec::new();
        for (index, command) in table(scenario.protocol).iter().enumerate() {
            let suits = |key: &usize| command.contents.contains(&scenario.keys[*key].holds);
            let keys: Vec<_> = (0..scenario.keys.len()).filter(suits).collect();
            let factor = if index <= PING { 1 } else { one_of(random, &[0, 0, 1, 1, 1, 3]) };
            if factor > 0 && (command.contents.is_empty() || !keys.is_empty()) {
                weights.push((index, command.weight * factor));
            }
            let has_several = command.text.contains("$keys") || command.text.contains("$pairs");
            let most_keys = keys.len().min(if has_several { MAX_KEYS_AT_ONCE } else { 1 });
            choices.push(Choice { command, keys, most_keys, sent: Cell::new(0) });
        }
        Workload { choices, weights, sent: Cell::new(0) }
    }

    /// How many commands have been sent. One with several keys counts once.
    pub fn sent(&self) -> u64 {
        self.sent.get()
    }

    pub fn count(&self, protocol: Protocol, counts: &mut Counts) {
        let group = match protocol {
            Protocol::Memcached => "Memcached commands",
            Protocol::Redis => "Redis commands",
        };
        for choice in &self.choices {
            counts.add(group, choice.command.text, choice.sent.get());
        }
    }

    pub fn goes_on(&self, world: &World) -> bool {
        self.sent() < world.scenario.commands && !world.log.has_findings()
    }

    pub async fn run_client(self: Rc<Self>, world: Rc<World>, proxy: usize, mut random: Rng) {
        let scenario = &world.scenario;
        while self.goes_on(&world) {
            let Some(mut session) = Session::open(&world, proxy, random.fork()).await else {
                sleep(milliseconds(5)).await;
                continue;
            };
            if let Some(pressure) = scenario.pressure {
                session.add_to(pressure);
            }
            while self.goes_on(&world) && !one_in(&mut random, 300) {
                sleep(up_to(&mut random, scenario.pause)).await;
                if self.fill_pipeline(&mut session, scenario, &mut random).await.is_err() {
                    break;
                }
                if scenario.fault_gap.is_some() && one_in(&mut random, 500) {
                    world.log.history().counts.add("faults", "client leaves", 1);
                    session.leave().await;
                    break;
                }
                if session.exchange().await.is_err() {
                    break;
                }
            }
        }
    }

    async fn fill_pipeline(
        &self,
        session: &mut Session,
        scenario: &Scenario,
        random: &mut Rng,
    ) -> Result<(), Ended> {
        let length = random.usize(1..=scenario.pipeline);
        let mut queued = 0;
        let mut keys = Vec::new();
        while queued < length {
            let choice = &self.choices[weighted(random, &self.weights, |(_, weight)| *weight).0];
            choice.draw_keys(scenario, random, &mut keys);
            if choice.command.expect != Expect::Pages {
                session.queue(choice.command, &keys);
                queued += 1;
            } else if queued == 0 {
                session.scan(choice.command, &keys).await?;
            } else {
                continue;
            }
            choice.sent.update(|sent| sent + 1);
            self.sent.update(|sent| sent + 1);
        }
        Ok(())
    }
}

impl Choice {
    fn draw_keys(&self, scenario: &Scenario, random: &mut Rng, keys: &mut Vec<usize>) {
        keys.clear();
        for _ in 0..self.most_keys {
            let is_hot = scenario.has_hot_key && random.bool();
            let key = if is_hot { self.keys[0] } else { one_of(random, &self.keys) };
            if !keys.contains(&key) {
                keys.push(key);
            }
        }
    }
}
