//! The end of a run: once the faults have stopped, every proxy must return to health within a
//! [`bound`], and serve. Its view of each server's health must also be true.

use std::collections::BTreeMap;
use std::fmt;
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, sleep_until};

use crate::history::{Kind, Operation};
use crate::random::one_in;
use crate::rolling::restart_copies_in_turn;
use crate::scenario::{
    Content, LONGEST_PROBE_INTERVAL, LONGEST_READMISSION, SENTINEL_MEMBERS, SENTINELS,
    SERVICE_MEMBERS, SERVICE_REFRESH, Scenario, Timing,
};
use crate::workload::{GET, SET, Session, table};
use crate::world::{Phase, TIME_TO_NOTICE, World};

const LOOK_EVERY: Duration = Duration::from_millis(10);

/// The manual's figures: the longest pause before a probe, in `probe_every`, and the longest that a
/// server with the scenarios' `probe_every` is idle before one.
const LONGEST_PAUSE: u32 = 8;
const LONGEST_IDLE: Duration = Duration::from_millis(2500);

/// How long a proxy goes by its last lookup, be that a failed one.
const LOOKUP_PAUSE: Duration = Duration::from_millis(200);

/// How long a write waits for its key's lock.
const LONGEST_LOCK_WAIT: Duration = Duration::from_secs(10);

/// The highest `failures` of any pool.
const MOST_FAILURES: u32 = 10;

/// How long after the end of the last fault a proxy may still be in trouble. It is the longest chain of
/// waits. The others, such as a restart or the journal's next try, run beside it and are shorter.
pub fn bound(scenario: &Scenario) -> Duration {
    let Timing { timeout, late_write_window, lost_write_window } = scenario.timing;
    // A request that the fault has caught fails: on a connection that is given up after two timeouts.
    let failing = timeout * 2;
    // Its server is then kept out, and its key held.
    let waiting =
        (LONGEST_PROBE_INTERVAL * LONGEST_PAUSE).max(late_write_window).max(lost_write_window);
    // A probe and the replay each take a few round trips, which fit in a timeout.
    let returning = timeout * 2 + LONGEST_READMISSION;
    let facts = &scenario.facts;
    let noticing = if facts.sentinel_group.is_some() {
        TIME_TO_NOTICE
    } else if facts.service.is_some() {
        // A proxy that has no writes to be refused finds a service's new master on its timer.
        SERVICE_REFRESH + LONGEST_PROBE_INTERVAL
    } else if facts.has_names {
        LOOKUP_PAUSE
    } else {
        Duration::ZERO
    };
    let changing = facts.moves.map_or(Duration::ZERO, |moves| moves.longest_change(scenario));
    // A change waits for earlier writes, and a shadow's can queue for their keys' locks far behind the clients.
    let has_queue = facts.moves.is_some() && facts.routes.contains(&"shadow");
    let queueing = if has_queue { LONGEST_LOCK_WAIT } else { Duration::ZERO };
    noticing + changing + queueing + failing + waiting + returning
}

pub async fn check(world: &Rc<World>, random: &mut Rng) {
    let recovery = recover(world).await;
    if world.log.history().first_fault.is_some() {
        world.log.history().recovery = recovery;
    }
    if recovery.is_none() {
        return;
    }
    check_outages(world).await;
    world.inspect_remote();
    check_service(world, random).await;
    restart_copies_in_turn(world, random).await;
    // A server that has left the config isn't watched.
    if one_in(random, 4) && world.scenario.facts.moves.is_none() && !world.log.has_findings() {
        check_idle_death(world, random).await;
    }
}

/// Watches for the whole bound, since trouble can begin after a fault has ended. Returns when the last
/// was over, or `None` if it isn't.
async fn recover(world: &World) -> Option<Duration> {
    world.calm_down().await;
    let calm_at = Instant::now();
    let bound = bound(&world.scenario);
    let mut recovery = Duration::ZERO;
    loop {
        let elapsed = calm_at.elapsed();
        let next_look = bound.min(elapsed + LOOK_EVERY);
        match trouble(world).await {
            Some(trouble) if elapsed >= bound => {
                let text = format!("{bound:?} after the last fault, {trouble}");
                world.log.report(Kind::NoRecovery, text, Vec::new());
                return None;
            }
            Some(_) => recovery = next_look,
            None if elapsed >= bound => return Some(recovery),
            None => {}
        }
        sleep_until(calm_at + next_look).await;
    }
}

/// If no server ever stopped answering, none may have been marked down.
async fn check_outages(world: &World) {
    let has_faults = world.log.history().first_fault.is_some();
    if has_faults && !world.scenario.is_only_slow {
        return;
    }
    world.log.history().counts.add("seeds", "with only slow links", has_faults.into());
    for process in world.proxies.iter().filter_map(|proxy| proxy.process()) {
        if let Some(cause) = process.outages().await.first() {
            let text = format!("a server that kept answering was marked down: {cause}");
            world.log.report(Kind::WrongHealth, text, Vec::new());
        }
    }
}

/// A server dies while no client sends. Every proxy must notice, and serve again once it is back.
async fn check_idle_death(world: &Rc<World>, random: &mut Rng) {
    let facts = &world.scenario.facts;
    let sentinel_group =
        facts.sentinel_group.map_or(0..0, |first| first..first + SENTINEL_MEMBERS + SENTINELS);
    let service = facts.service.map_or(0..0, |first| first..first + SERVICE_MEMBERS);
    let listed =
        (0..facts.servers).filter(|it| !sentinel_group.contains(it) && !service.contains(it));
    let Some(server) = random.choice(listed.collect::<Vec<_>>()) else { return };
    // One interval passes before the last answer is seen, and one between any two probes.
    let time_to_notice =
        LONGEST_IDLE + LONGEST_PROBE_INTERVAL * (1 + MOST_FAILURES) + world.scenario.timing.timeout;
    let name = "server dies while idle";
    world.log.fault(name, format!("{name} (server {server})"));
    world.kill_server(server, Instant::now() + time_to_notice + LOOK_EVERY, random);
    sleep(time_to_notice).await;
    let is_down = format!("{} is down", facts.address(server));
    for process in world.proxies.iter().filter_map(|proxy| proxy.process()) {
        if !process.troubles().await.contains(&is_down) {
            let text =
                format!("server {server} has been dead for {time_to_notice:?}, and isn't down");
            return world.log.report(Kind::WrongHealth, text, Vec::new());
        }
    }
    if recover(world).await.is_some() {
        check_service(world, random).await;
    }
}

async fn check_service(world: &Rc<World>, random: &mut Rng) {
    for proxy in 0..world.proxies.len() {
        if try_keys(world, proxy, random).await.is_none() && !world.log.has_findings() {
            world.log.report(
                Kind::NoRecovery,
                format!("proxy {proxy} takes no client"),
                Vec::new(),
            );
        }
    }
}

async fn trouble(world: &World) -> Option<String> {
    for proxy in &world.proxies {
        let troubles = match proxy.process() {
            Some(process) if process.phase() == Phase::Serving => process.troubles().await,
            _ => vec!["it isn't serving".into()],
        };
        if !troubles.is_empty() {
            return Some(format!(
                "proxy {} has not recovered: {}",
                proxy.index,
                troubles.join("; ")
            ));
        }
    }
    None
}

/// Reads each string, stores it, and must then read it back.
async fn try_keys(world: &Rc<World>, proxy: usize, random: &mut Rng) -> Option<()> {
    let scenario = &world.scenario;
    let commands = table(scenario.protocol);
    // A write on the reader's connection would be taken for the refill of a lease.
    let mut reader = Session::open(world, proxy, random.fork()).await?;
    let mut writer = Session::open(world, proxy, random.fork()).await?;
    for key in (0..scenario.keys.len()).filter(|&key| scenario.keys[key].holds == Content::Text) {
        let first_read = reader.queue(&commands[GET], &[key]);
        reader.exchange().await.ok()?;
        let write = writer.queue(&commands[SET], &[key]);
        writer.exchange().await.ok()?;
        let read = reader.queue(&commands[GET], &[key]);
        reader.exchange().await.ok()?;
        if scenario.facts.may_refuse {
            continue;
        }
        let tried: Vec<Operation> = world.log.history().operations[first_read..].to_vec();
        let is_lost = !scenario.facts.may_miss && tried.last()?.found.is_none();
        if is_lost || tried.iter().any(|operation| operation.error.is_some()) {
            let text = "a key can't be stored and read, though all is healthy".into();
            world.log.report(Kind::NoRecovery, text, vec![first_read, write, read]);
        }
    }
    Some(())
}

/// The recovery times of many runs.
#[derive(Default, Serialize, Deserialize)]
pub struct Recoveries {
    /// How many runs took each number of milliseconds.
    runs: BTreeMap<u64, u64>,
    /// The highest percentage of its bound that a run took, and its seed.
    closest: (u64, u64),
}

impl Recoveries {
    pub(crate) fn of(seed: u64, recovery: Option<(Duration, Duration)>) -> Recoveries {
        let Some((time, bound)) = recovery else { return Recoveries::default() };
        let percentage = (time.div_duration_f64(bound) * 100.0) as u64;
        Recoveries { runs: [(time.as_millis() as u64, 1)].into(), closest: (percentage, seed) }
    }

    pub(crate) fn merge(&mut self, other: Recoveries) {
        for (time, runs) in other.runs {
            *self.runs.entry(time).or_default() += runs;
        }
        self.closest = self.closest.max(other.closest);
    }
}

impl fmt::Display for Recoveries {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let all: u64 = self.runs.values().sum();
        let troubled = self.runs.range(1..).flat_map(|(&time, &runs)| (0..runs).map(move |_| time));
        let times: Vec<u64> = troubled.collect();
        write!(formatter, "{} of {all} runs were in trouble after their last fault", times.len())?;
        let Some(longest) = times.last() else { return Ok(()) };
        let median = times[times.len() / 2];
        let (percentage, seed) = self.closest;
        write!(
            formatter,
            ": for {median} ms at the median, and {longest} ms at most. \
             Seed {seed} came closest to its bound, with {percentage}%"
        )
    }
}
