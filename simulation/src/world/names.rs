//! Host names, and where addresses lead. An address that no server has is silent.
//!
//! | A server that moves | Its old address and connections |
//! |---|---|
//! | With its data | Go silent, or work on as a second way to it |
//! | By starting empty elsewhere | Go silent |
//! | Behind a service's address, to a replica that has all its data | Stay with the old server, which refuses writes and serves its old data |

use std::cell::{Cell, RefCell};
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use tokio::io::DuplexStream;
use tokio::time::{Instant, sleep, sleep_until};

use super::World;
use super::log::Log;
use super::network::Path;
use super::server::Server;
use crate::random::up_to;
use crate::scenario::{
    DISCOVERY_PORT, SERVICE_MEMBERS, Scenario, pool_name, server_address, server_name, server_port,
};

pub struct Names {
    /// One for each server.
    hosts: RefCell<Vec<Host>>,
    is_in_use: bool,
    /// The servers that each `discover` pool's name leads to.
    members: RefCell<Vec<Vec<usize>>>,
    /// The server whose address the service has, and the one that it leads to.
    service: Cell<Option<(usize, usize)>>,
    failing_until: Cell<Instant>,
    latency: Duration,
    random: RefCell<Rng>,
    log: Rc<Log>,
}

struct Host {
    /// The addresses that lead to the server. Its name has only the last.
    working: Vec<IpAddr>,
    /// Its name has these too.
    silent: Vec<IpAddr>,
}

impl Names {
    pub fn new(scenario: &Scenario, servers: &[Rc<Server>], random: Rng, log: Rc<Log>) -> Names {
        for server in servers {
            server.model.borrow_mut().set_run_id((server.index as u64) << 32);
        }
        let host = |_| Host { working: vec![Ipv4Addr::LOCALHOST.into()], silent: Vec::new() };
        Names {
            hosts: RefCell::new(servers.iter().map(host).collect()),
            members: RefCell::new(scenario.facts.members.clone()),
            is_in_use: scenario.facts.has_names,
            service: Cell::new(scenario.facts.service.map(|first| (first, first))),
            failing_until: Cell::new(Instant::now()),
            latency: scenario.latency,
            random: RefCell::new(random),
            log,
        }
    }

    pub async fn look_up(self: Rc<Self>, name: String) -> Result<Vec<IpAddr>, String> {
        let latency = up_to(&mut self.random.borrow_mut(), self.latency);
        sleep(latency).await;
        if Instant::now() < self.failing_until.get() {
            self.count("failed lookups");
            let hangs = self.random.borrow_mut().bool();
            if hangs {
                sleep_until(self.failing_until.get()).await;
            }
            return Err("the name server has failed".into());
        }
        let members = self.members.borrow();
        if let Some(pool) = (0..members.len()).find(|&pool| pool_name(pool) == name) {
            return Ok(members[pool].iter().map(|&server| member_ip(server)).collect());
        }
        let hosts = self.hosts.borrow();
        let server = (0..hosts.len()).find(|&server| server_name(server) == name);
        let host = &hosts[server.ok_or("there is no such name")?];
        Ok(host.silent.iter().chain(host.working.last()).copied().collect())
    }

    /// `paths` are one proxy's, to each server.
    pub async fn connect(
        self: Rc<Self>,
        paths: Vec<Rc<Path>>,
        address: String,
    ) -> io::Result<DuplexStream> {
        if let Some(server) = self.server_at(&address) {
            let connection = paths[server].clone().connect().await;
            // The server may have left while the connection was on its way.
            if self.server_at(&address).is_some() {
                return connection;
            }
        }
        self.count("silent addresses tried");
        std::future::pending().await
    }

    fn server_at(&self, address: &str) -> Option<usize> {
        let is_at = |(server, host): &(usize, &Host)| match address.parse::<SocketAddr>() {
            Ok(socket) if socket.port() == DISCOVERY_PORT => socket.ip() == member_ip(*server),
            Ok(socket) => {
                socket.port() == server_port(*server) && host.working.contains(&socket.ip())
            }
            Err(_) => server_address(*server) == address,
        };
        let (server, _) = self.hosts.borrow().iter().enumerate().find(is_at)?;
        match self.service.get() {
            Some((first, master)) if server == first => Some(master),
            _ => Some(server),
        }
    }

    /// Gives the server's name up to five addresses that lead nowhere, in place of any earlier ones.
    pub fn add_silent(&self, server: usize, random: &mut Rng) {
        let silent = (0..random.usize(1..=5)).map(|_| new_ip(random)).collect();
        self.hosts.borrow_mut()[server].silent = silent;
    }

    pub fn set_members(&self, members: Vec<Vec<usize>>) {
        self.members.replace(members);
    }

    pub fn fail_until(&self, until: Instant) {
        self.failing_until.update(|known| known.max(until));
    }

    fn count(&self, event: &'static str) {
        self.log.history().counts.add("names", event, 1);
    }
}

fn member_ip(server: usize) -> IpAddr {
    [127, 0, 1, server as u8].into()
}

fn new_ip(random: &mut Rng) -> IpAddr {
    [127, random.u8(1..), random.u8(..), random.u8(..)].into()
}

impl World {
    /// Gives a server that is known by name a new address. If it restarts, it is down until `until`.
    pub fn move_server(&self, server: usize, until: Instant, random: &mut Rng) {
        let names = &self.names;
        let service = names.service.get().map_or(0..0, |(first, _)| first..first + SERVICE_MEMBERS);
        if !names.is_in_use || service.contains(&server) {
            return;
        }
        let (how, goes_silent, restarts) = match random.usize(..4) {
            0 => ("and keeps its old address too", false, false),
            1 => ("and starts empty", true, true),
            _ => ("with its data", true, false),
        };
        let working = &mut names.hosts.borrow_mut()[server].working;
        if goes_silent {
            working.clear();
            for path in self.paths().filter(|path| path.server.index == server) {
                path.silence();
            }
        }
        working.push(new_ip(random));
        if restarts {
            self.servers[server].restart(until);
        }
        self.log.event(format!("server {server} moves, {how}"));
        names.count("moves");
    }

    /// Makes the service lead to the next server, if there is one left.
    pub fn move_service(&self) {
        let Some((first, old)) = self.names.service.get() else { return };
        let new = old + 1;
        if new == first + SERVICE_MEMBERS {
            return;
        }
        let mut demoted = self.servers[old].model.borrow_mut();
        self.servers[new].model.borrow_mut().replicate(&demoted);
        demoted.demote();
        self.names.service.set(Some((first, new)));
        self.log.event(format!("the service moves from server {old} to server {new}"));
        self.names.count("moves of a service");
    }
}
