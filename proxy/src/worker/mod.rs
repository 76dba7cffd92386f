//! A worker: one thread, one runtime, its own clients and its own server connections.

mod host;

use std::collections::HashMap;
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use cacheway_routing::tree::{Marker, Router, ServerId};
use tokio::sync::{mpsc, oneshot};

use self::host::WorkerHost;
use crate::client::{self, Binding, Frontend, Linger, Port, Ticket};
use crate::control::Shared;
use crate::hot_keys::Sampler;
use crate::net::Accepted;
use crate::server::{Links, Upstream, gather};

/// How many tasks run between two looks at the sockets. All that are ready should run first, so
/// that their requests share one write.
const EVENT_INTERVAL: u32 = 1024;

pub enum Message {
    Client(Accepted, Ticket),
    /// There is a new config. The sender is dropped once this worker follows it.
    Reload(oneshot::Sender<()>),
    Invalidate(crate::invalidation::Job),
    /// Close every client once it has its replies.
    Drain,
}

/// The control thread's end of a worker. Its queue is bounded by the listeners' limits on clients.
pub struct Handle {
    pub inbox: mpsc::UnboundedSender<Message>,
    pub clients: Arc<AtomicU64>,
}

pub fn channel() -> (Handle, mpsc::UnboundedReceiver<Message>) {
    let (inbox, messages) = mpsc::unbounded_channel();
    (Handle { inbox, clients: Arc::default() }, messages)
}

pub fn runtime() -> io::Result<tokio::runtime::LocalRuntime> {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .event_interval(EVENT_INTERVAL)
        .build_local(Default::default())
}

/// Returns once the worker runs.
pub fn spawn(
    index: usize,
    shared: Arc<Shared>,
    mut messages: mpsc::UnboundedReceiver<Message>,
) -> io::Result<()> {
    let (started, has_started) = std::sync::mpsc::channel();
    let work = async move || {
        let mut worker = Worker {
            index,
            marker: Rc::new(Marker::on_demand(shared.current.load().tree.writes().clone())),
            shared,
            links: Links::new(index),
            linger: Rc::default(),
            frontends: HashMap::new(),
            current: None,
        };
        tokio::task::spawn_local(worker.linger.clone().run());
        tokio::task::spawn_local(gather::run());
        if index == 0 {
            tokio::task::spawn_local(crate::allocator::keep_returning_memory());
            let shared = worker.shared.clone();
            tokio::task::spawn_local(async move {
                shared.hot_keys.keep_cooling(|| shared.current.load().config.hot_keys).await
            });
        }
        worker.follow_config();
        while let Some(message) = messages.recv().await {
            worker.handle(message);
        }
    };
    std::thread::Builder::new().name(format!("worker-{index}")).spawn(move || match runtime() {
        Ok(runtime) => {
            let _ = started.send(Ok(()));
            runtime.block_on(work());
        }
        Err(error) => drop(started.send(Err(error))),
    })?;
    has_started.recv().map_err(io::Error::other)?
}

struct Worker {
    index: usize,
    shared: Arc<Shared>,
    links: Links,
    marker: Rc<Marker>,
    linger: Rc<Linger>,
    frontends: HashMap<*const Port, Rc<Frontend>>,
    current: Option<(Router, Arc<crate::control::Generation>)>,
}

impl Worker {
    fn handle(&mut self, message: Message) {
        match message {
            Message::Client(accepted, ticket) => {
                // Its listener may have been removed since it was accepted.
                let Some(frontend) = self.frontends.get(&Arc::as_ptr(&ticket.port)) else { return };
                client::start(accepted, frontend.clone(), ticket);
            }
            Message::Reload(_done) => self.follow_config(),
            Message::Invalidate(job) => self
                .current
                .iter()
                .zip([job])
                .for_each(|((router, generation), job)| job.start(router, &generation.config)),
            Message::Drain => self.frontends.values().for_each(|frontend| frontend.close()),
        }
    }

    /// Requests in flight keep the old tree alive, and finish on it.
    fn follow_config(&mut self) {
        let generation = self.shared.current.load_full();
        self.marker.follow_config();
        gather::set_delay(generation.config.batch_delay.0);
        let upstream = |(endpoint, state): (
            &cacheway_routing::tree::Endpoint,
            &crate::control::EndpointState,
        )| {
            Upstream::new(
                self.links.to(&state.shard),
                endpoint.pool.clone(),
                state.counters[self.index].clone(),
                self.marker.clone(),
            )
        };
        let host = Rc::new(WorkerHost {
            upstreams: generation
                .tree
                .endpoints()
                .iter()
                .zip(&generation.endpoints)
                .map(upstream)
                .collect(),
            streams: generation
                .tree
                .streams()
                .iter()
                .zip(&generation.streams)
                .map(|(stream, state)| (state.backlog.clone(), stream.sync_every.is_none()))
                .collect(),
        });
        let tallies =
            generation.tallies.iter().map(|workers| workers[self.index].clone()).collect();
        let router = Router::new(generation.tree.clone(), host.clone(), tallies);
        let upstreams = |servers: &[ServerId]| {
            servers.iter().map(|server| host.upstreams[server.index()].clone()).collect()
        };

        let mut old = std::mem::take(&mut self.frontends);
        for listener in &generation.listeners {
            let mut real = listener.serving.clone();
            real.retain(|&server| generation.tree.endpoint(server).pool.memory.is_none());
            let binding = Binding {
                listener: listener.clone(),
                limits: listener.settings.request_limits(),
                router: router.clone(),
                root: listener.root,
                max_buffered: generation.config.max_buffered.0,
                sampler: Sampler::new(
                    self.shared.hot_keys.clone(),
                    generation.config.hot_keys,
                    &listener.name,
                ),
                counters: listener.counters[self.index].clone(),
                serving: upstreams(&listener.serving),
                real: upstreams(if real.is_empty() { &listener.serving } else { &real }),
                shadows: upstreams(&listener.shadows),
            };
            let port = Arc::as_ptr(&listener.port);
            let frontend = match old.remove(&port) {
                Some(frontend) => {
                    frontend.rebind(binding);
                    frontend
                }
                None => Frontend::new(self.shared.clone(), self.linger.clone(), binding),
            };
            self.frontends.insert(port, frontend);
        }
        old.into_values().for_each(|frontend| frontend.close());
        self.current = Some((router, generation.clone()));
        self.links.forget_unused();
    }
}
