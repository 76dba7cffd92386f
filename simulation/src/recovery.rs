//! The end of a run: once the faults have stopped, every proxy must return to health and serve.

use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use tokio::time::{Instant, sleep};

use crate::history::{Kind, Operation};
use crate::scenario::Content;
use crate::workload::{GET, SET, Session, table};
use crate::world::{Phase, World};

const TIME_TO_RECOVER: Duration = Duration::from_secs(10);
const LOOK_EVERY: Duration = Duration::from_millis(100);

pub async fn check(world: &Rc<World>, random: &mut Rng) {
    world.calm_down().await;
    world.cancel_slips();
    // A request that the last fault has caught takes a few timeouts to fail.
    sleep(world.scenario.timing.late_write_window * 2).await;
    let deadline = Instant::now() + TIME_TO_RECOVER;
    while let Some(trouble) = trouble(world).await {
        if Instant::now() > deadline {
            return world.log.report(Kind::NoRecovery, trouble, Vec::new());
        }
        sleep(LOOK_EVERY).await;
    }
    world.inspect_remote();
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
