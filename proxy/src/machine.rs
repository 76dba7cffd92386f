//! The machine that a simulated proxy runs on. Each place that leaves the process asks [`current`]
//! first, and uses the real thing if there is none.

use std::cell::RefCell;
use std::io;
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::DuplexStream;
use tokio::sync::mpsc;

use crate::disk::Disk;
use crate::files::Files;

pub type Task<T> = futures_util::future::LocalBoxFuture<'static, T>;

pub trait Machine {
    /// What the config file holds.
    fn config(&self) -> Vec<u8>;
    fn unix_time(&self) -> Duration;
    /// The connections of a listener's clients.
    fn listen(&self) -> mpsc::UnboundedReceiver<DuplexStream>;
    fn connect(&self, address: &str) -> Task<io::Result<DuplexStream>>;
    fn look_up(&self, name: &str) -> Task<Result<Vec<IpAddr>, String>>;
    /// The proxy has warned that a server may serve old values.
    fn note_suspect(&self);
    /// The history of placements that the proxy has loaded, or serves by, has this epoch.
    fn note_epoch(&self, epoch: u64);
    fn disk(&self) -> Box<dyn Disk>;
    fn files(&self) -> Arc<dyn Files>;
    fn spawn_thread(&self, work: Task<()>);
}

thread_local! {
    static CURRENT: RefCell<Option<Rc<dyn Machine>>> = const { RefCell::new(None) };
}

pub fn current() -> Option<Rc<dyn Machine>> {
    CURRENT.with_borrow(Clone::clone)
}

/// Gives a simulated thread one turn on its machine.
pub fn run_on<T>(machine: &Rc<dyn Machine>, turn: impl FnOnce() -> T) -> T {
    let outer = CURRENT.replace(Some(machine.clone()));
    let result = turn();
    CURRENT.set(outer);
    result
}
