//! The machines of one run, and what goes wrong with them.

mod disk;
mod faults;
mod files;
mod log;
mod moves;
mod names;
mod network;
mod operator;
mod proxy;
mod remote;
mod restores;
mod rolling;
mod sentinel;
mod server;
pub mod tasks;

use std::cell::Cell;
use std::rc::Rc;

use fastrand::Rng;
use tokio::time::Instant;

pub use self::faults::inject_faults;
pub use self::log::{Log, Traffic};
pub use self::proxy::{Phase, Process};
pub use self::sentinel::TIME_TO_NOTICE;

use self::disk::Disk;
use self::names::Names;
use self::network::Path;
use self::proxy::Proxy;
use self::sentinel::SentinelGroup;
use self::server::Server;
use crate::random::one_of;
use crate::scenario::Scenario;

pub struct World {
    pub scenario: Rc<Scenario>,
    pub log: Rc<Log>,
    pub proxies: Vec<Rc<Proxy>>,
    servers: Vec<Rc<Server>>,
    sentinel_group: Option<Rc<SentinelGroup>>,
    names: Rc<Names>,
    /// When the last of the faults so far is over.
    calm_at: Cell<Instant>,
    connections: Cell<usize>,
    /// Which of the scenario's ways of placing keys the config files have.
    layout: Cell<u64>,
}

impl World {
    pub fn start(scenario: Rc<Scenario>, log: Rc<Log>, random: &mut Rng) -> Rc<World> {
        let servers: Vec<_> = (0..scenario.facts.servers)
            .map(|index| Rc::new(Server::new(index, &scenario, random, log.clone())))
            .collect();
        for server in &servers {
            server.model.borrow_mut().set_generation(one_of(random, scenario.generations));
        }
        let sentinel_group = scenario
            .facts
            .sentinel_group
            .map(|first| Rc::new(SentinelGroup::new(first, &scenario.facts, log.clone())));
        let names = Rc::new(Names::new(&scenario, &servers, random.fork(), log.clone()));
        let mut proxies = Vec::new();
        for index in 0..scenario.proxies {
            let path = |server: &Rc<Server>| {
                let group = sentinel_group.clone();
                Rc::new(Path::new(
                    index,
                    server.clone(),
                    group,
                    &scenario,
                    random.fork(),
                    log.clone(),
                ))
            };
            let paths = servers.iter().map(path).collect();
            let proxy = Rc::new(Proxy::new(
                index,
                paths,
                names.clone(),
                Disk::new(random.fork()),
                &scenario,
                log.clone(),
            ));
            tasks::spawn(proxy.clone().keep_running());
            proxies.push(proxy);
        }
        let calm_at = Cell::new(Instant::now());
        Rc::new(World {
            scenario,
            log,
            proxies,
            servers,
            sentinel_group,
            names,
            calm_at,
            connections: Cell::new(0),
            layout: Cell::new(0),
        })
    }

    /// A number for a client's connection.
    pub fn new_connection(&self) -> usize {
        self.connections.replace(self.connections.get() + 1)
    }

    /// Waits until the faults are over, and clears away those that would never end by themselves.
    pub async fn calm_down(&self) {
        tokio::time::sleep_until(self.calm_at.get()).await;
        for path in self.paths() {
            path.heal();
        }
        self.log.event("the faults are over".into());
        self.cancel_slips();
        self.wait_for_cures().await;
    }

    /// Ends a server until `until`. Either it refuses connections, or its whole machine is gone.
    pub fn kill_server(&self, server: usize, until: Instant, random: &mut Rng) {
        let is_silent = random.bool();
        self.servers[server].restart(until);
        for path in self.paths().filter(|path| path.server.index == server) {
            if is_silent { path.block(until) } else { path.close_all(None) }
        }
        self.calm_at.set(until);
    }

    fn paths(&self) -> impl Iterator<Item = &Rc<Path>> {
        self.proxies.iter().flat_map(|proxy| &proxy.paths)
    }

    /// A slip waits for a request that it suits, which may come after the faults are over.
    fn cancel_slips(&self) {
        for server in &self.servers {
            server.model.borrow_mut().cancel_slip();
        }
    }
}
