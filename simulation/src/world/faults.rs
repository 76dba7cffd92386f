//! What goes wrong, one fault to a row.

use std::rc::Rc;

use fastrand::Rng;
use tokio::time::{Instant, sleep, sleep_until};

use super::disk::Trouble;
use super::network::{Mishap, Path};
use super::operator::Chore;
use super::proxy::{OPERATORS_ROUND, Process, Proxy};
use super::sentinel::Promotion;
use super::server::{Hang, Server};
use super::{World, tasks};
use crate::random::{milliseconds, one_in, one_of, up_to, weighted};
use crate::servers::{MemcachedRelease, Slip};

/// Most faults wait for this many operations since the one before.
const MIN_OPERATIONS_APART: usize = 10;

const SLOW_LINK: &str = "slow link";
const SNAPSHOT_STOP: &str = "proxy with a memory pool stops";

type Inject = fn(&mut Target);

/// Each fault's name, its weight, and what it does.
const FAULTS: &[(&str, u32, Inject)] = &[
    ("delay", 6, |it| it.path.delay.set((it.until, it.world.scenario.timing.timeout))),
    (SLOW_LINK, 6, slow_link),
    ("loss", 4, |it| it.befall(Mishap::Loss)),
    ("late write", 10, late_write),
    ("reset", 6, |it| it.befall(Mishap::Reset)),
    ("late write after a reset", 8, |it| it.befall(Mishap::LateDelivery)),
    ("partition", 8, |it| it.path.block(it.until)),
    ("partition of replies", 4, |it| it.path.block_replies(it.until)),
    ("server cut off", 6, cut_off_server),
    ("proxy cut off", 2, cut_off_proxy),
    ("server freezes", 8, |it| it.server().freeze(it.until)),
    ("server hangs on reads", 3, |it| it.server().hang.set((it.until, Hang::Reads))),
    ("server hangs on values", 4, |it| it.server().hang.set((it.until, Hang::Values))),
    ("server restarts", 5, restart_server),
    ("server restarts from a snapshot", 6, |it| {
        it.world.restore_server(it.path.server.index, it.until, it.random)
    }),
    ("server evicts", 3, evict),
    ("server out of memory", 3, |it| it.server().full_until.set(it.until)),
    ("server refuses writes", 4, |it| it.server().lacks_replicas_until.set(it.until)),
    ("server skips replies", 5, skip_replies),
    ("server repeats a reply", 4, |it| it.slip(Slip::Repeats)),
    ("server adds an error", 3, |it| it.slip(Slip::AddsError)),
    ("server refuses a request", 5, |it| it.slip(Slip::Refuses)),
    ("server fails as a proxy", 3, |it| it.slip(Slip::FailsUpstream)),
    ("server out of buffers", 3, |it| it.slip(Slip::RunsOutOfBuffers)),
    ("master fails over", 8, fail_over),
    ("server moves", 8, |it| it.world.move_server(it.path.server.index, it.until, it.random)),
    ("name has silent addresses", 4, |it| {
        it.world.names.add_silent(it.path.server.index, it.random)
    }),
    ("lookups fail", 4, |it| it.world.names.fail_until(it.until)),
    ("service moves", 6, |it| it.world.move_service()),
    ("reload", 5, reload),
    ("server is drained", 8, drain),
    ("server is forgotten", 2, |it| {
        it.on_process(|proxy| proxy.order(Chore::Forget(it.server().index)))
    }),
    ("sweep is ordered", 3, order_sweep),
    ("thread pauses", 5, pause_thread),
    ("proxy is killed", 2, |it| it.proxy.kill()),
    ("proxy loses power", 2, |it| it.proxy.cut_power()),
    ("proxy is killed as it writes", 3, |it| it.on_busy_disk(Proxy::kill)),
    ("proxy loses power as it writes", 3, |it| it.on_busy_disk(Proxy::cut_power)),
    ("proxy stops", 1, stop_proxy),
    (SNAPSHOT_STOP, 0, stop_proxy),
    ("disk errors", 2, |it| it.proxy.disk.disturb(Trouble::Errors, it.until)),
    ("disk full", 2, |it| it.proxy.disk.disturb(Trouble::Full, it.until)),
    ("disk is slow", 3, |it| it.proxy.disk.disturb(Trouble::Slow, it.until)),
    ("disk hangs", 1, hang_disk),
    ("journal loses records", 2, damage_journal),
    ("server and disk fail, then a crash", 3, fail_server_and_disk),
];

/// A proxy, one of its servers and a time, all at random. A fault uses what it needs of them.
struct Target<'a> {
    world: &'a World,
    proxy: &'a Rc<Proxy>,
    path: &'a Path,
    until: Instant,
    random: &'a mut Rng,
}

/// Runs until it is aborted. Each run has only some of the faults, so that those come close together.
pub async fn inject_faults(world: Rc<World>, mut random: Rng) {
    let mut faults = FAULTS.to_vec();
    for (name, weight, _) in &mut faults {
        world.log.history().counts.add("faults", *name, 0);
        *weight *= one_of(&mut random, &[0, 0, 1, 1, 4]);
        if *name == SLOW_LINK && world.scenario.has_bulky_values {
            *weight = 40;
        } else if world.scenario.is_only_slow {
            *weight = 0;
        } else if *name == SNAPSHOT_STOP && world.scenario.facts.has_memory_pool {
            *weight = 30;
        }
    }
    let Some(gap) = world.scenario.fault_gap else { return };
    if world.servers.is_empty() || faults.iter().all(|(_, weight, _)| *weight == 0) {
        return;
    }
    let timing = world.scenario.timing;
    let window = timing.late_write_window;
    let lengths =
        [timing.timeout, timing.timeout * 3, timing.timeout * 3, window * 2, milliseconds(500)];
    let mut sent_before = 0;
    loop {
        sleep(up_to(&mut random, gap)).await;
        // Or a run could spend most of its time starting proxies.
        let sent = world.log.history().operations.len();
        if sent < sent_before + MIN_OPERATIONS_APART && !one_in(&mut random, 4) {
            continue;
        }
        sent_before = sent;
        let (name, _, inject) = weighted(&mut random, &faults, |(_, weight, _)| *weight);
        let proxy = &world.proxies[random.usize(..world.proxies.len())];
        let path = &proxy.paths[random.usize(..proxy.paths.len())];
        let longest = one_of(&mut random, &lengths);
        let length = up_to(&mut random, longest);
        let until = Instant::now() + length;
        world.calm_at.set(world.calm_at.get().max(until));
        let server = path.server.index;
        world
            .log
            .fault(name, format!("{name} (proxy {}, server {server}, {length:?})", proxy.index));
        inject(&mut Target { world: &world, proxy, path, until, random: &mut random });
    }
}

impl Target<'_> {
    fn server(&self) -> &Server {
        &self.path.server
    }

    fn befall(&self, mishap: Mishap) {
        self.path.next_mishap.set(Some(mishap));
    }

    fn slip(&mut self, slip: Slip) {
        let requests = self.random.usize(1..8);
        self.server().model.borrow_mut().plan_slip(requests, slip);
    }

    fn on_process(&self, act: impl FnOnce(&Process)) {
        if let Some(process) = self.proxy.process() {
            act(&process);
        }
    }

    /// Acts in the middle of the journal's next write, if one comes in time.
    fn on_busy_disk(&self, act: fn(&Proxy)) {
        let proxy = self.proxy.clone();
        let until = self.until;
        let log = self.world.log.clone();
        tasks::spawn(async move {
            while Instant::now() < until {
                if !proxy.disk.is_idle() {
                    log.event(format!(
                        "the disk of proxy {} is busy, so the fault strikes",
                        proxy.index
                    ));
                    return act(&proxy);
                }
                sleep(milliseconds(1)).await;
            }
        });
    }

    /// From every proxy.
    fn paths_to_server(&self) -> impl Iterator<Item = &Rc<Path>> {
        self.world.paths().filter(|path| path.server.index == self.server().index)
    }
}

/// At the lowest rate, a bulky value takes 35 ms.
fn slow_link(target: &mut Target) {
    target.path.bandwidth.set((target.until, one_of(target.random, &[2000, 2000, 8000])));
}

fn late_write(target: &mut Target) {
    let timing = target.world.scenario.timing;
    let time = timing.timeout + up_to(target.random, timing.late_write_window - timing.timeout);
    target.befall(Mishap::Stall(time));
}

/// memcached 1.5 has only one fence, so the loss of a whole group with its fence is a documented limit.
fn skip_replies(target: &mut Target) {
    let most = if target.server().release == MemcachedRelease::V1_5 { 1 } else { 6 };
    let count = one_of(target.random, &[1, 1, 2, 3, 6]).min(most);
    target.slip(Slip::Skips(count));
}

/// For longer than the proxy waits for it.
fn hang_disk(target: &mut Target) {
    let until = target.until + milliseconds(2000);
    target.world.calm_at.set(target.world.calm_at.get().max(until));
    target.proxy.disk.disturb(Trouble::Hung, until);
}

/// A stream that has lost deletes waits for an operator to flush another region.
fn damage_journal(target: &mut Target) {
    if !target.world.scenario.facts.routes.contains(&"delete_stream") {
        target.proxy.damage_journal();
    }
}

/// What is acknowledged meanwhile is on no disk when the proxy dies.
fn fail_server_and_disk(target: &mut Target) {
    target.path.block(target.until);
    target.proxy.disk.disturb(Trouble::Full, target.until);
    let proxy = target.proxy.clone();
    let until = target.until;
    tasks::spawn(async move {
        sleep_until(until).await;
        proxy.kill();
    });
}

fn cut_off_server(target: &mut Target) {
    for path in target.paths_to_server() {
        path.block(target.until);
    }
}

fn cut_off_proxy(target: &mut Target) {
    for path in &target.proxy.paths {
        path.block(target.until);
    }
}

fn restart_server(target: &mut Target) {
    target.server().restart(target.until);
    let generation = one_of(target.random, target.world.scenario.generations);
    target.server().model.borrow_mut().set_generation(generation);
    for path in target.paths_to_server() {
        path.close_all(None);
    }
}

fn fail_over(target: &mut Target) {
    use Promotion::{Aborted, Done, DoneUnheardByOne};
    let promotion = one_of(target.random, &[Aborted, Done, DoneUnheardByOne, DoneUnheardByOne]);
    target.world.fail_over(target.until, promotion);
}

/// Takes about half of the keys.
fn evict(target: &mut Target) {
    let scenario = &target.world.scenario;
    for key in &scenario.keys {
        if target.random.bool() {
            target.server().model.borrow_mut().evict(scenario.database, key.name.as_bytes());
        }
    }
}

/// The fault lasts for the second that a proxy gives its newest client.
fn order_sweep(target: &mut Target) {
    if let Some(process) = target.proxy.process() {
        process.sweep(target.random.usize(..));
    }
}

fn stop_proxy(target: &mut Target) {
    target.on_process(Process::stop);
    target.world.calm_at.update(|known| known.max(Instant::now() + milliseconds(1000)));
}

fn reload(target: &mut Target) {
    let World { scenario, layout, .. } = target.world;
    target.proxy.config.replace(scenario.config(target.random.u64(..), layout.get()));
    target.world.log.event(format!("the config file changes\n{}", target.proxy.config.borrow()));
    target.on_process(Process::reload);
}

/// A proxy that isn't running at the end is undrained on the operator's next round.
fn drain(target: &mut Target) {
    let choice = target.random.u32(..) as usize;
    let proxy = target.proxy.clone();
    let until = target.until;
    proxy.drained_until.update(|known| known.max(until));
    target.world.calm_at.update(|known| known.max(until + OPERATORS_ROUND));
    target.on_process(|process| process.order(Chore::Drain(choice)));
    tasks::spawn(async move {
        sleep_until(until).await;
        if let Some(process) = proxy.process() {
            process.order(Chore::Undrain);
        }
    });
}

fn pause_thread(target: &mut Target) {
    let choice = target.random.u32(..) as usize;
    target.on_process(|process| process.pause_thread(choice, target.until));
}
