//! A worker: one thread, one runtime, its own clients and its own server connections.

mod host;
mod invalidate;

use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use cacheway_routing::tree::{Endpoint, Marker, Router, ServerId};
use indexmap::IndexMap;
use tokio::sync::mpsc;
use tokio::task::spawn_local;

use self::host::WorkerHost;
use crate::backend::worker::{BackendClients, Batcher, PoolMember, Work};
use crate::client::{self, FlushTimer, ListenerSettings, WorkerListener};
use crate::hot_keys::Sampler;
use crate::state::{
    ClientRegistry, EndpointState, Generation, Handoffs, Message, Shared, WorkerHandle,
};
use crate::threads;

/// How often an earlier generation's work is looked at.
const OLD_WORK_CHECK: Duration = Duration::from_millis(2);

pub fn channel() -> (WorkerHandle, mpsc::UnboundedReceiver<Message>) {
    let (inbox, messages) = mpsc::unbounded_channel();
    (WorkerHandle { inbox, clients: Arc::default() }, messages)
}

/// Returns once the worker runs.
pub fn spawn(
    index: usize,
    shared: Arc<Shared>,
    mut messages: mpsc::UnboundedReceiver<Message>,
) -> io::Result<()> {
    let work = async move || {
        let batcher = Rc::<Batcher>::default();
        let mut worker = Worker {
            index,
            marker: Rc::new(Marker::on_demand(shared.current.load().tree.writes().clone())),
            shared,
            backend_clients: BackendClients::new(index, batcher.clone()),
            batcher,
            flush_timer: Rc::default(),
            listeners: IndexMap::new(),
            current: None,
            work: Rc::default(),
        };
        spawn_local(worker.flush_timer.clone().run());
        spawn_local(worker.batcher.clone().run());
        if index == 0 {
            spawn_local(crate::allocator::keep_returning_memory());
            let shared = worker.shared.clone();
            spawn_local(async move {
                shared.hot_keys.keep_cooling(|| shared.current.load().config.hot_keys).await
            });
        }
        worker.follow_config();
        while let Some(message) = messages.recv().await {
            worker.handle(message);
        }
    };
    threads::spawn(format!("worker-{index}"), work)
}

struct Worker {
    index: usize,
    shared: Arc<Shared>,
    backend_clients: BackendClients,
    batcher: Rc<Batcher>,
    marker: Rc<Marker>,
    flush_timer: Rc<FlushTimer>,
    listeners: IndexMap<*const ClientRegistry, Rc<WorkerListener>>,
    current: Option<(Router, Arc<Generation>)>,
    /// What is under way in the current generation.
    work: Rc<Work>,
}

impl Worker {
    fn handle(&mut self, message: Message) {
        match message {
            Message::Client(accepted, permit) => {
                // Its listener may have been removed since it was accepted.
                let Some(local) = self.listeners.get(&Arc::as_ptr(&permit.registry)) else {
                    return;
                };
                client::start(accepted, local.clone(), permit);
            }
            Message::Reload(_done) => self.follow_config(),
            Message::ServerDrained(_done) => self.backend_clients.leave_drained(),
            Message::Invalidate(job) => {
                if let Some((router, generation)) = &self.current {
                    invalidate::start(job, router, &generation.config);
                }
            }
            Message::Run(chore) => {
                if let Some((router, generation)) = self.current.clone() {
                    let counted = self.work.task();
                    spawn_local(async move {
                        chore(router, generation).await;
                        drop(counted);
                    });
                }
            }
            Message::Drain => {
                for local in self.listeners.values() {
                    local.close();
                }
            }
        }
    }

    /// Requests in flight keep the old tree alive, and finish on it.
    fn follow_config(&mut self) {
        let generation = self.shared.current.load_full();
        let old_work = std::mem::take(&mut self.work);
        if old_work.has_any() {
            count_as_old(old_work, self.shared.handoffs.clone());
        }
        self.marker.follow_config();
        self.batcher.set_delay(generation.config.batch_delay.0);
        let held = &self.backend_clients.thread.held;
        held.set_limit(generation.config.max_buffered.0, self.shared.workers.len());
        let member = |(endpoint, state): (&Endpoint, &EndpointState)| {
            PoolMember::new(
                self.backend_clients.to(&state.backend),
                endpoint.pool.clone(),
                state.counters[self.index].clone(),
                self.marker.clone(),
                self.work.clone(),
            )
        };
        let host = Rc::new(WorkerHost {
            members: generation.endpoints().map(member).collect(),
            streams: generation
                .streams()
                .map(|(stream, state)| (state.backlog.clone(), stream.sync_every))
                .collect(),
            work: self.work.clone(),
        });
        let tallies =
            generation.tallies.iter().map(|workers| workers[self.index].clone()).collect();
        let router = Router::new(generation.tree.clone(), host.clone(), tallies);
        let members = |servers: &[ServerId]| {
            servers.iter().map(|server| host.members[server.index()].clone()).collect()
        };

        let mut old = std::mem::take(&mut self.listeners);
        for listener in &generation.listeners {
            let mut real = listener.serving.clone();
            real.retain(|&server| generation.tree.endpoint(server).pool.memory.is_none());
            let hot_keys = self.shared.hot_keys.clone();
            let settings = ListenerSettings {
                listener: listener.clone(),
                limits: listener.config.request_limits(),
                router: router.clone(),
                root: listener.root,
                max_buffered: generation.config.max_buffered.0,
                sampler: Sampler::new(hot_keys, generation.config.hot_keys, &listener.name),
                counters: listener.counters[self.index].clone(),
                serving: members(&listener.serving),
                real: members(if real.is_empty() { &listener.serving } else { &real }),
                shadows: members(&listener.shadows),
                must_confirm_flush: members(&listener.must_confirm_flush),
                warm_sources: members(&listener.warm_sources),
                handoffs: self.shared.handoffs.clone(),
                work: self.work.clone(),
                server_users: client::server_users(&generation.tree, listener),
            };
            let registry = Arc::as_ptr(&listener.registry);
            let local = match old.swap_remove(&registry) {
                Some(local) => {
                    local.set_settings(settings);
                    local
                }
                None => WorkerListener::new(
                    self.shared.clone(),
                    self.flush_timer.clone(),
                    self.batcher.clone(),
                    settings,
                ),
            };
            self.listeners.insert(registry, local);
        }
        for local in old.into_values() {
            local.close();
        }
        self.current = Some((router, generation.clone()));
        self.backend_clients.forget_unused();
    }
}

/// Lets the control thread wait for what an earlier generation has under way.
fn count_as_old(work: Rc<Work>, handoffs: Arc<Handoffs>) {
    handoffs.old_writes.fetch_add(1, SeqCst);
    handoffs.old_work.fetch_add(1, SeqCst);
    spawn_local(async move {
        while work.has_writes() {
            tokio::time::sleep(OLD_WORK_CHECK).await;
        }
        handoffs.old_writes.fetch_sub(1, SeqCst);
        while work.has_any() {
            tokio::time::sleep(OLD_WORK_CHECK).await;
        }
        handoffs.old_work.fetch_sub(1, SeqCst);
    });
}
