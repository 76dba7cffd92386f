//! A rolling restart of a `replicate`'s servers, as an operator does it: each when all are whole. It must
//! cost no copy of any key, whether that was stored before the restart or while a server was out.

use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use tokio::time::{Instant, sleep};

use crate::history::{Id, Kind};
use crate::scenario::Content;
use crate::workload::{SET, Session, table};
use crate::world::World;

/// Twice the longest pause after a refill has failed.
const PATIENCE: Duration = Duration::from_secs(20);

const LOOK_EVERY: Duration = Duration::from_millis(20);

/// A key's latest write, and how many servers had the key while all were up.
struct Stored {
    key: usize,
    write: Id,
    copies: usize,
}

pub async fn restart_copies_in_turn(world: &Rc<World>, random: &mut Rng) {
    world.log.history().counts.add("refill", "rolling restarts", 0);
    if keeps_every_key_twice(world) && !world.log.has_findings() {
        roll(world, random).await;
    }
}

/// Whether the root is a `replicate` over plain pools that can be listed, each with servers of its own.
fn keeps_every_key_twice(world: &World) -> bool {
    let facts = &world.scenario.facts;
    let config = world.proxies[0].config.borrow();
    world.proxies.len() == 1
        && facts.routes == ["replicate"]
        && !facts.writes_in_background
        && facts.sentinel_group.is_none()
        && facts.service.is_none()
        && !config.contains("salt: red")
        && world.can_list_every_server()
}

async fn roll(world: &Rc<World>, random: &mut Rng) -> Option<()> {
    world.proxies[0].process()?.is_whole().await?;
    let scenario = &world.scenario;
    let commands = table(scenario.protocol);
    let mut session = Session::open(world, 0, random.fork()).await?;
    // The workload has left values that one copy can't take, and values that are about to expire.
    world.restart_every_server();
    world.log.fault("rolling restart", "every server restarts".into());
    let is_text = |key: &usize| scenario.keys[*key].holds == Content::Text;
    let texts = Vec::from_iter((0..scenario.keys.len()).filter(is_text));
    until_whole(world).await?;
    let mut stored = Vec::new();
    for &key in &texts {
        let write = session.queue(&commands[SET], &[key]);
        session.exchange().await.ok()?;
        stored.push(Stored { key, write, copies: world.count_copies(key) });
    }
    for server in 0..scenario.facts.servers {
        world.take_out(server, random);
        let one = &mut stored[random.usize(..texts.len())];
        one.write = session.queue(&commands[SET], &[one.key]);
        session.exchange().await.ok()?;
        until_whole(world).await?;
        for Stored { key, write, copies } in &stored {
            let has_worked = world.log.history().operations[*write].error.is_none();
            let left = world.count_copies(*key);
            // Some layouts of a run that moves keys have one copy.
            if has_worked && *copies > 1 && left < *copies {
                let text = format!("all are whole, and a key has {left} of its {copies} copies");
                world.log.report(Kind::LostCopy, text, vec![*write]);
                return None;
            }
        }
    }
    world.log.history().counts.add("refill", "rolling restarts", 1);
    Some(())
}

async fn until_whole(world: &World) -> Option<()> {
    // Virtual time can stand still, and a look from the same instant may be from before the restart.
    sleep(Duration::from_millis(1)).await;
    let deadline = Instant::now() + PATIENCE;
    while !world.proxies[0].process()?.is_whole().await? {
        if Instant::now() >= deadline {
            let text = format!("the copies aren't whole after {PATIENCE:?}");
            world.log.report(Kind::NoRecovery, text, Vec::new());
            return None;
        }
        sleep(LOOK_EVERY).await;
    }
    Some(())
}
