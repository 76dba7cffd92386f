//! A master, its replicas and their sentinels. The replica that is promoted has all of the master's
//! data, since what asynchronous replication loses is a documented limit.
//!
//! | Server | To a proxy, it is |
//! |---|---|
//! | The master | A master |
//! | One that was the master, with the data that it had then | A master still, once the proxy has known the new one for a while. Before that a replica, since no proxy could tell |
//! | The first two sentinels | Up to date, and the first leads each failover |
//! | The last sentinel | Behind by any number of failovers |

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use super::log::Log;
use super::{World, tasks};
use crate::scenario::{
    Facts, SENTINEL_MEMBERS, SENTINELS, announced_address, server_name, server_port,
};
use crate::servers::Role;

/// Longer than a thread's pause, so that no request is still on its way to the old master.
const TIME_TO_MOVE_ON: Duration = Duration::from_millis(600);

/// A proxy that has no traffic finds the new master when it next asks the sentinels.
pub const TIME_TO_NOTICE: Duration = Duration::from_secs(3);

/// Its servers are the members, which are the master in turn, and then the sentinels.
pub struct SentinelGroup {
    first: usize,
    announces_names: bool,
    /// How many failovers there have been.
    epoch: Cell<usize>,
    lagging_epoch: Cell<usize>,
    is_promoting: Cell<bool>,
    /// When each life of a proxy first connected to the present master.
    found_at: RefCell<BTreeMap<(usize, usize), Instant>>,
    log: Rc<Log>,
}

/// How a promotion ends.
#[derive(Clone, Copy)]
pub enum Promotion {
    Aborted,
    Done,
    DoneUnheardByOne,
}

impl SentinelGroup {
    pub fn new(first: usize, facts: &Facts, log: Rc<Log>) -> SentinelGroup {
        SentinelGroup {
            first,
            announces_names: facts.has_names,
            epoch: Cell::new(0),
            lagging_epoch: Cell::new(0),
            is_promoting: Cell::new(false),
            found_at: RefCell::default(),
            log,
        }
    }

    pub fn note_connection(&self, proxy: usize, server: usize) {
        if server == self.master() {
            self.found_at.borrow_mut().entry(self.life_of(proxy)).or_insert_with(Instant::now);
        }
    }

    pub fn role(&self, server: usize, proxy: usize) -> Role {
        let first_sentinel = self.first + SENTINEL_MEMBERS;
        let sentinels = first_sentinel..first_sentinel + SENTINELS;
        if sentinels.contains(&server) {
            let lags = server + 1 == sentinels.end;
            let epoch = if lags { self.lagging_epoch.get() } else { self.epoch.get() };
            let is_promoting = server == first_sentinel && self.is_promoting.get();
            let master = self.first + epoch;
            let host = if self.announces_names {
                server_name(master)
            } else {
                announced_address(master).ip().to_string()
            };
            return Role::Sentinel { master: (host, server_port(master)), epoch, is_promoting };
        }
        let has_moved_on = || {
            let found_at = self.found_at.borrow().get(&self.life_of(proxy)).copied();
            found_at.is_some_and(|at| at.elapsed() > TIME_TO_MOVE_ON)
        };
        if self.is_deposed(server) && !has_moved_on() { Role::Replica } else { Role::Master }
    }

    pub fn is_deposed(&self, server: usize) -> bool {
        (self.first..self.master()).contains(&server)
    }

    fn master(&self) -> usize {
        self.first + self.epoch.get()
    }

    /// A proxy that starts again has forgotten every epoch.
    fn life_of(&self, proxy: usize) -> (usize, usize) {
        (proxy, self.log.history().exits.iter().filter(|exit| exit.proxy == proxy).count())
    }
}

impl World {
    /// Has a sentinel promote a replica until `end`, if there is one left.
    pub fn fail_over(&self, end: Instant, promotion: Promotion) {
        let Some(group) = self.sentinel_group.clone() else { return };
        if group.epoch.get() + 1 == SENTINEL_MEMBERS || group.is_promoting.replace(true) {
            return;
        }
        let old = self.servers[group.master()].clone();
        let new = self.servers[group.master() + 1].clone();
        let paths: Vec<_> =
            self.paths().filter(|it| it.server.index == old.index).cloned().collect();
        tasks::spawn(async move {
            sleep_until(end).await;
            group.is_promoting.set(false);
            match promotion {
                Promotion::Aborted => return,
                Promotion::Done => group.lagging_epoch.set(group.epoch.get() + 1),
                Promotion::DoneUnheardByOne => {}
            }
            group.epoch.update(|epoch| epoch + 1);
            group.found_at.take();
            new.model.borrow_mut().replicate(&old.model.borrow());
            for path in paths {
                path.close_all(None);
            }
            group
                .log
                .event(format!("server {} takes the place of server {}", new.index, old.index));
            group.log.history().counts.add("sentinel", "failovers", 1);
        });
    }
}
