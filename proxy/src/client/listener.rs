//! One worker's side of one listener: its sessions, and the config that they follow now.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::Duration;

use cacheway_protocol::RequestLimits;
use cacheway_routing::tree::{Router, Target};

use super::account::Ledger;
use super::flush_timer::FlushTimer;
use super::pipeline::Pipeline;
use crate::backend::worker::{Batcher, PoolMember, Work};
use crate::clock;
use crate::counters::ListenerCounters;
use crate::hot_keys::Sampler;
use crate::state::{Handoffs, ListenerState, Shared};

/// How often sessions' time limits are looked at, and how often while memory is tight.
const TICK: Duration = Duration::from_millis(500);
const TIGHT_TICK: Duration = Duration::from_millis(100);

/// A listener under one config. Idle sessions don't hold it, so they keep no old tree alive.
pub struct ListenerSettings {
    pub listener: Arc<ListenerState>,
    pub limits: RequestLimits,
    pub router: Router,
    pub root: Target,
    pub max_buffered: usize,
    pub sampler: Sampler,
    pub counters: Arc<ListenerCounters>,
    /// The backends that answer this listener's clients.
    pub serving: Vec<Rc<PoolMember>>,
    /// Those of them that channels and scripts use: no memory pool, unless there is nothing else.
    pub real: Vec<Rc<PoolMember>>,
    /// The other backends, which only get copies of requests or of values.
    pub shadows: Vec<Rc<PoolMember>>,
    /// The backends whose values a client can be given, including copies on the side.
    pub must_confirm_flush: Vec<Rc<PoolMember>>,
    /// The former owners that a key may still be read from, and that don't serve.
    pub warm_sources: Vec<Rc<PoolMember>>,
    pub handoffs: Arc<Handoffs>,
    pub work: Rc<Work>,
    /// The users that the proxy logs in to Memcached servers as, if the listener has none of its own.
    pub server_users: Vec<String>,
}

impl ListenerSettings {
    /// Whether a session can be closed for idling, or for not logging in.
    #[inline]
    pub(super) fn has_deadlines(&self) -> bool {
        self.listener.config.limits.idle.is_some() || !self.listener.config.users.is_empty()
    }
}

pub struct WorkerListener {
    pub(super) shared: Arc<Shared>,
    pub(super) flush_timer: Rc<FlushTimer>,
    pub(super) batcher: Rc<Batcher>,
    pub(super) ledger: Rc<Ledger>,
    /// Whether a session has gone to sleep since the last tick, that only the next will wake.
    pub(super) is_tick_awaited: Cell<bool>,
    settings: RefCell<Rc<ListenerSettings>>,
    is_closing: Cell<bool>,
    pub(super) sessions: RefCell<BTreeMap<u64, Weak<Pipeline>>>,
}

impl WorkerListener {
    pub fn new(
        shared: Arc<Shared>,
        flush_timer: Rc<FlushTimer>,
        batcher: Rc<Batcher>,
        settings: ListenerSettings,
    ) -> Rc<WorkerListener> {
        let listener = Rc::new(WorkerListener {
            ledger: Ledger::new(shared.clone(), settings.max_buffered),
            is_tick_awaited: Cell::new(false),
            shared,
            flush_timer,
            batcher,
            settings: RefCell::new(Rc::new(settings)),
            is_closing: Cell::new(false),
            sessions: RefCell::default(),
        });
        tokio::task::spawn_local(watch_deadlines(Rc::downgrade(&listener)));
        listener
    }

    #[inline]
    pub fn settings(&self) -> Rc<ListenerSettings> {
        self.settings.borrow().clone()
    }

    pub fn set_settings(&self, settings: ListenerSettings) {
        self.ledger.set_limit(settings.max_buffered);
        self.settings.replace(Rc::new(settings));
        // The sessions' users or time limits may have changed.
        self.wake_sessions(|_| true);
    }

    #[inline]
    pub fn is_closing(&self) -> bool {
        self.is_closing.get()
    }

    /// Has every session answer what it has received, and then close.
    pub fn close(&self) {
        self.is_closing.set(true);
        self.wake_sessions(|_| true);
    }

    fn wake_sessions(&self, chosen: impl Fn(&Pipeline) -> bool) {
        for pipeline in self.sessions.borrow().values().filter_map(Weak::upgrade) {
            if chosen(&pipeline) {
                pipeline.wake();
            }
        }
    }
}

/// One timer for all sessions' limits on idling, logging in and holding memory.
async fn watch_deadlines(listener: Weak<WorkerListener>) {
    let mut tick = TICK;
    loop {
        tokio::time::sleep(tick).await;
        let Some(listener) = listener.upgrade() else { return };
        let allowance = listener.ledger.allowance();
        let is_tight = listener.is_tick_awaited.take()
            || allowance.is_tight
            || listener.shared.budget.waiting() > 0;
        tick = if is_tight { TIGHT_TICK } else { TICK };
        listener.ledger.publish();
        if is_tight || listener.settings().has_deadlines() {
            let now = clock::now();
            listener.wake_sessions(|pipeline| {
                (is_tight && (pipeline.is_watched.get() || pipeline.account.holds_much(allowance)))
                    || pipeline.deadline.get().is_some_and(|deadline| deadline <= now)
            });
        }
    }
}
