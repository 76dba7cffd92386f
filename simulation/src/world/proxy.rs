//! A proxy: the product's own code, on a machine that is simulated.
//!
//! Each of its threads is a set of tasks of its own. Threads take turns in a seeded order, can be
//! paused, and all end at once when the process does.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io;
use std::net::IpAddr;
use std::pin::{Pin, pin};
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use cacheway::simulation::{self as product, Machine, Task};
use tokio::io::DuplexStream;
use tokio::sync::{mpsc, oneshot};
use tokio::task::{JoinHandle, LocalSet};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::disk::Disk;
use super::files::Files;
use super::log::Log;
use super::names::Names;
use super::network::Path;
use super::operator::Chore;
use super::tasks;
use crate::history::{Exit, Kind};
use crate::random::milliseconds;
use crate::scenario::Scenario;

/// A thread that runs this often while the clock stands still would spin on a real machine.
const MAX_TURNS_AT_ONCE: u32 = 200_000;

/// The time within which a running thread acts on a timer.
const TIMER_SLACK: Duration = Duration::from_millis(2);

/// How often servers that are out until they are flushed get their flush, and drains that are over end.
pub const OPERATORS_ROUND: Duration = Duration::from_millis(200);

pub struct Proxy {
    pub index: usize,
    /// One for each server.
    pub paths: Vec<Rc<Path>>,
    names: Rc<Names>,
    pub disk: Disk,
    files: Arc<Files>,
    pub config: RefCell<String>,
    timeout: Duration,
    /// How many changes of placement its latest process has known of.
    epoch: Cell<u64>,
    may_have_lost_records: Cell<bool>,
    /// When the operator ends its drains.
    pub drained_until: Cell<Instant>,
    pub log: Rc<Log>,
    process: RefCell<Option<Rc<Process>>>,
}

/// One life of a proxy.
pub struct Process {
    proxy: Rc<Proxy>,
    itself: Weak<Process>,
    phase: Cell<Phase>,
    threads: RefCell<Vec<Thread>>,
    listener: RefCell<Option<mpsc::UnboundedSender<DuplexStream>>>,
    orders: mpsc::UnboundedSender<Order>,
    /// Signals that come while one is pending count as one.
    is_reload_pending: Cell<bool>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    Starting,
    Serving,
    Stopping,
    Ended,
}

struct Thread {
    task: JoinHandle<()>,
    /// When its latest pause began.
    paused_at: Cell<Instant>,
    paused_until: Rc<Cell<Instant>>,
}

/// What an operator asks of the control thread.
enum Order {
    Reload,
    Stop,
    FlushOverflowed,
    Chore(Chore),
    Sweep(usize),
    ListTroubles(oneshot::Sender<Vec<String>>),
    ListOutages(oneshot::Sender<Vec<String>>),
    AskIfWhole(oneshot::Sender<Option<bool>>),
}

impl Proxy {
    pub fn new(
        index: usize,
        paths: Vec<Rc<Path>>,
        names: Rc<Names>,
        disk: Disk,
        scenario: &Scenario,
        log: Rc<Log>,
    ) -> Proxy {
        let config = RefCell::new(scenario.config(0, 0));
        let timeout = scenario.timing.timeout;
        let files = Arc::new(Files::new(disk.clone(), fastrand::Rng::new()));
        Proxy {
            index,
            paths,
            names,
            disk,
            files,
            config,
            timeout,
            epoch: Cell::new(0),
            may_have_lost_records: Cell::new(false),
            drained_until: Cell::new(Instant::now()),
            log,
            process: RefCell::default(),
        }
    }

    pub fn process(&self) -> Option<Rc<Process>> {
        self.process.borrow().clone()
    }

    pub fn kill(&self) {
        if let Some(process) = self.process() {
            process.kill();
        }
    }

    pub fn cut_power(&self) {
        self.kill();
        self.disk.cut_power();
    }

    /// The holds are lost too, so no request that is in flight arrives.
    pub fn damage_journal(&self) {
        if let Some(process) = self.process() {
            process.end(None);
        }
        self.allow_traffic();
        self.disk.damage();
        self.may_have_lost_records.set(true);
    }

    /// Starts the proxy, and again whenever it has ended, as a service manager does.
    pub async fn keep_running(self: Rc<Self>) {
        loop {
            let (orders, inbox) = mpsc::unbounded_channel();
            let process = Rc::new_cyclic(|itself| Process {
                proxy: self.clone(),
                itself: itself.clone(),
                phase: Cell::new(Phase::Starting),
                threads: RefCell::default(),
                listener: RefCell::default(),
                orders: orders.clone(),
                is_reload_pending: Cell::new(false),
            });
            process.spawn_thread(Box::pin(process.clone().control(inbox)));
            self.process.replace(Some(process));
            // The operator comes by now and then.
            while timeout(OPERATORS_ROUND, orders.closed()).await.is_err() {
                let _ = orders.send(Order::FlushOverflowed);
                let _ = orders.send(Order::Chore(Chore::Undrain));
            }
            self.files.disturb();
            sleep(milliseconds(fastrand::u64(1..50))).await;
        }
    }
}

impl Process {
    pub fn phase(&self) -> Phase {
        self.phase.get()
    }

    pub fn proxy_index(&self) -> usize {
        self.proxy.index
    }

    /// A client's connection, if the proxy listens.
    pub fn dial(&self, socket_size: usize) -> Option<DuplexStream> {
        let (near, far) = tokio::io::duplex(socket_size);
        self.listener.borrow().as_ref()?.send(far).ok()?;
        Some(near)
    }

    pub fn reload(&self) {
        if !self.is_reload_pending.replace(true) {
            let _ = self.orders.send(Order::Reload);
        }
    }

    pub fn order(&self, chore: Chore) {
        let _ = self.orders.send(Order::Chore(chore));
    }

    /// Orders the sweep of a pool. `choice` may be any number.
    pub fn sweep(&self, choice: usize) {
        let _ = self.orders.send(Order::Sweep(choice));
    }

    /// As on SIGTERM.
    pub fn stop(&self) {
        let _ = self.orders.send(Order::Stop);
    }

    /// The servers that aren't up, and the backlogs that aren't empty.
    pub async fn troubles(&self) -> Vec<String> {
        let (answer, answered) = oneshot::channel();
        let _ = self.orders.send(Order::ListTroubles(answer));
        answered.await.unwrap_or_else(|_| vec!["it has ended".into()])
    }

    /// The servers that have ever been marked down, each with its last failure.
    pub async fn outages(&self) -> Vec<String> {
        let (answer, answered) = oneshot::channel();
        let _ = self.orders.send(Order::ListOutages(answer));
        answered.await.unwrap_or_default()
    }

    /// Whether every server that holds copies is whole. `None` if none is refilled.
    pub async fn is_whole(&self) -> Option<bool> {
        let (answer, answered) = oneshot::channel();
        let _ = self.orders.send(Order::AskIfWhole(answer));
        answered.await.ok()?
    }

    /// Keeps one thread off the CPU. `choice` may be any number.
    pub fn pause_thread(&self, choice: usize, until: Instant) {
        let threads = self.threads.borrow();
        if !threads.is_empty() {
            let Thread { paused_at, paused_until, .. } = &threads[choice % threads.len()];
            if paused_until.get() < Instant::now() {
                paused_at.set(Instant::now());
            }
            paused_until.set(paused_until.get().max(until));
        }
    }

    /// As on `kill -9`.
    ///
    /// "A write in flight at `kill -9`" is a documented limit, so a request still arrives only if
    /// the proxy must have had its hold on disk.
    fn kill(&self) {
        let proxy = &self.proxy;
        let settled = Instant::now() - TIMER_SLACK;
        let was_running =
            self.threads.borrow().iter().all(|thread| thread.paused_until.get() < settled);
        let is_journal_current = was_running && proxy.disk.is_idle() && !proxy.disk.is_failing();
        self.end(is_journal_current.then(|| settled - proxy.timeout));
    }

    /// Of the requests that are on their way to servers, those sent before `kept_before` arrive.
    fn end(&self, kept_before: Option<Instant>) {
        let proxy = &self.proxy;
        if self.phase.replace(Phase::Ended) == Phase::Ended {
            return;
        }
        // A journal whose thread is paused hasn't heard that the disk works again.
        let is_unaware = |thread: &Thread| {
            Instant::now() <= thread.paused_until.get() + TIMER_SLACK
                && proxy.disk.has_failed_since(thread.paused_at.get())
        };
        let exit = Exit {
            at: proxy.log.now(),
            proxy: proxy.index,
            was_disk_failing: proxy.disk.is_failing()
                || self.threads.borrow().iter().any(is_unaware),
        };
        proxy.may_have_lost_records.update(|known| known || exit.was_disk_failing);
        proxy.log.history().exits.push(exit);
        proxy.process.take();
        proxy.disk.abandon();
        self.listener.take();
        for thread in self.threads.take() {
            thread.task.abort();
        }
        for path in &proxy.paths {
            path.close_all(kept_before);
        }
    }

    async fn control(self: Rc<Self>, mut orders: mpsc::UnboundedReceiver<Order>) {
        let Proxy { index, log, disk, .. } = &*self.proxy;
        let mut running = match product::Proxy::start().await {
            Ok(running) => running,
            Err(error) => {
                if !disk.is_failing() {
                    log.report(
                        Kind::NoRecovery,
                        format!("proxy {index} can't start: {error}"),
                        vec![],
                    );
                }
                return self.end(None);
            }
        };
        self.phase.set(Phase::Serving);
        log.history().counts.add("snapshots", "that proxies loaded", self.proxy.files.take_loads());
        log.event(format!("proxy {index} is ready"));
        while let Some(order) = running.run_until(orders.recv()).await {
            match order {
                Order::Reload => {
                    self.is_reload_pending.set(false);
                    if let Err(error) = running.reload().await {
                        log.report(
                            Kind::NoRecovery,
                            format!("proxy {index} can't reload: {error}"),
                            vec![],
                        );
                    }
                }
                Order::ListTroubles(answer) => drop(answer.send(running.troubles())),
                Order::FlushOverflowed => running.flush_overflowed(),
                Order::ListOutages(answer) => drop(answer.send(running.outages())),
                Order::Chore(chore) => chore.run(running.operator(), &self.proxy),
                Order::AskIfWhole(answer) => drop(answer.send(running.is_whole().await)),
                Order::Sweep(choice) => running.sweep(choice),
                Order::Stop => break,
            }
        }
        self.phase.set(Phase::Stopping);
        running.stop().await;
        log.event(format!("proxy {index} has stopped"));
        self.end((!disk.is_failing()).then(|| Instant::now() + TIMER_SLACK));
    }

    async fn run_thread(self: Rc<Self>, work: Task<()>, paused_until: Rc<Cell<Instant>>) {
        let machine: Rc<dyn Machine> = self.clone();
        let mut thread = LocalSet::new();
        thread.spawn_local(work);
        let mut pause = pin!(sleep_until(paused_until.get()));
        let mut last_turn = Instant::now();
        let mut turns_at_once = 0;
        poll_fn(|context| {
            let now = Instant::now();
            turns_at_once = if now == last_turn { turns_at_once + 1 } else { 0 };
            last_turn = now;
            if turns_at_once > MAX_TURNS_AT_ONCE {
                self.proxy.log.report(Kind::NoRecovery, "a thread spins".into(), vec![]);
                self.end(None);
            }
            if self.phase() == Phase::Ended {
                return Poll::Ready(());
            }
            if now < paused_until.get() {
                pause.as_mut().reset(paused_until.get());
                let _ = pause.as_mut().poll(context);
                return Poll::Pending;
            }
            if fastrand::u8(..8) == 0 {
                // The other threads that are ready go first.
                context.waker().wake_by_ref();
                return Poll::Pending;
            }
            product::run_on(&machine, || Pin::new(&mut thread).poll(context))
        })
        .await;
    }
}

impl Machine for Process {
    fn config(&self) -> Vec<u8> {
        self.proxy.config.borrow().clone().into_bytes()
    }

    fn unix_time(&self) -> Duration {
        self.proxy.log.unix_time()
    }

    fn listen(&self) -> mpsc::UnboundedReceiver<DuplexStream> {
        let (listener, clients) = mpsc::unbounded_channel();
        self.listener.replace(Some(listener));
        clients
    }

    fn connect(&self, address: &str) -> Task<io::Result<DuplexStream>> {
        Box::pin(self.proxy.names.clone().connect(self.proxy.paths.clone(), address.to_owned()))
    }

    fn look_up(&self, name: &str) -> Task<Result<Vec<IpAddr>, String>> {
        Box::pin(self.proxy.names.clone().look_up(name.to_owned()))
    }

    fn note_suspect(&self) {
        let log = &self.proxy.log;
        log.history().first_warning.get_or_insert(log.now());
    }

    /// It goes back only if the disk has failed or was damaged, which the proxy has then said.
    fn note_epoch(&self, epoch: u64) {
        let proxy = &self.proxy;
        if proxy.epoch.replace(epoch) > epoch && proxy.may_have_lost_records.get() {
            self.note_suspect();
        }
    }

    fn disk(&self) -> Box<dyn product::Disk> {
        Box::new(self.proxy.disk.clone())
    }

    fn files(&self) -> Arc<dyn product::Files> {
        self.proxy.files.clone()
    }

    fn spawn_thread(&self, work: Task<()>) {
        let Some(itself) = self.itself.upgrade() else { return };
        let paused_until = Rc::new(Cell::new(Instant::now()));
        let task = tasks::spawn(itself.run_thread(work, paused_until.clone()));
        self.threads.borrow_mut().push(Thread {
            task,
            paused_at: Cell::new(Instant::now()),
            paused_until,
        });
    }
}
