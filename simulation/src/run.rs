//! One seed's run, from drawing its scenario to judging its history.

use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use tokio::time::sleep;

use crate::check::check;
use crate::counts::Counts;
use crate::history::{Finding, History, Kind};
use crate::random::milliseconds;
use crate::scenario::Scenario;
use crate::story::{self, Detail};
use crate::workload::Workload;
use crate::world::{Log, Traffic, World, inject_faults, tasks};
use crate::{panics, recovery};

/// A debug build of nested routes needs more than a thread's default.
const STACK_SIZE: usize = 16 << 20;

#[derive(Debug, PartialEq)]
pub struct Report {
    pub seed: u64,
    /// How many commands clients sent. One with several keys counts once.
    pub operations: u64,
    /// Of every byte that a client received, and its time.
    pub digest: u64,
    pub counts: Counts,
    /// How long the proxies took to recover, if there were faults, and how long they were allowed.
    pub recovery: Option<(Duration, Duration)>,
    /// The first thing that was wrong, and its story.
    pub failure: Option<(Finding, String)>,
    /// Each documented limit that the run has met, and the story of the first time.
    pub excused: Vec<(&'static str, String)>,
}

/// Each run has a thread of its own, so that nothing thread-local is left from another.
pub fn run(seed: u64, detail: Detail) -> Report {
    let thread =
        std::thread::Builder::new().stack_size(STACK_SIZE).spawn(move || run_here(seed, detail));
    let report = thread.expect("a thread can be started").join();
    report.unwrap_or_else(|panic| {
        eprintln!("the simulation itself has panicked at seed {seed}");
        std::panic::resume_unwind(panic)
    })
}

fn run_here(seed: u64, detail: Detail) -> Report {
    let mut random = Rng::with_seed(seed);
    // The product draws from the thread's generator.
    fastrand::seed(random.u64(..));
    let scenario = Rc::new(Scenario::draw(&mut random));
    let workload = Rc::new(Workload::draw(&scenario, &mut random));
    let traffic = if detail == Detail::None { Traffic::Ignored } else { Traffic::Recorded };
    let mut history = simulate(&scenario, &workload, traffic, random);

    let verdict = check(&scenario, &history);
    let mut counts = std::mem::take(&mut history.counts);
    counts.merge(verdict.counts);
    scenario.count(&mut counts);
    workload.count(scenario.protocol, &mut counts);
    let tell = |finding: &Finding| story::tell(&scenario, &history, finding, detail);
    let findings = history.findings.iter().chain(&verdict.findings);
    let first = findings.min_by_key(|finding| (finding.at, finding.kind));
    Report {
        seed,
        operations: workload.sent(),
        digest: history.digest.digest(),
        counts,
        recovery: history.recovery.map(|time| (time, recovery::bound(&scenario))),
        failure: first.map(|finding| (finding.clone(), tell(finding))),
        excused: verdict.excused.iter().map(|(limit, finding)| (*limit, tell(finding))).collect(),
    }
}

fn simulate(
    scenario: &Rc<Scenario>,
    workload: &Rc<Workload>,
    traffic: Traffic,
    mut random: Rng,
) -> History {
    let runtime = tasks::runtime();
    let _context = runtime.enter();
    let tasks = tasks::new_set();
    let log = Rc::new(Log::new(scenario, traffic));
    let world = World::start(scenario.clone(), log.clone(), &mut random);
    let watch = panics::watch();
    let _ = tasks.block_on(&runtime, tasks::spawn(play(world.clone(), workload.clone(), random)));
    drop(watch);
    let mut history = std::mem::take(&mut *log.history());
    if let Some((at, text)) = panics::first() {
        let at = at - log.started;
        history.findings.push(Finding { kind: Kind::Panic, text, at, witnesses: Vec::new() });
    }
    for proxy in &world.proxies {
        proxy.kill();
    }
    history
}

async fn play(world: Rc<World>, workload: Rc<Workload>, mut random: Rng) {
    let faults = tasks::spawn(inject_faults(world.clone(), random.fork()));
    let filler = tasks::spawn(world.clone().keep_filling_remote(random.fork()));
    let mover = tasks::spawn(world.clone().keep_moving_keys(random.fork()));
    let start_client = |client: usize| {
        let proxy = client % world.proxies.len();
        tasks::spawn(workload.clone().run_client(world.clone(), proxy, random.fork()))
    };
    let clients: Vec<_> = (0..world.scenario.clients).map(start_client).collect();
    // Faults stop with the last command, or a crash could end a request that hangs.
    while workload.goes_on(&world) {
        sleep(milliseconds(10)).await;
    }
    faults.abort();
    filler.abort();
    mover.abort();
    for client in clients {
        let _ = client.await;
    }
    if !world.log.has_findings() {
        recovery::check(&world, &mut random).await;
    }
}
