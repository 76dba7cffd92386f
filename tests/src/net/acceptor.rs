//! A listener inside the test process, with a thread per connection.

use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::thread::{self, JoinHandle};

use nix::poll::PollFlags;

use super::wait_for_socket;
use crate::{Address, Endpoint};

type Serve = dyn Fn(usize, &TcpStream) + Send + Sync;

pub(crate) struct Acceptor {
    endpoint: Endpoint,
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

struct Shared {
    listener: TcpListener,
    serve: Arc<Serve>,
    connections: Mutex<Vec<Weak<TcpStream>>>,
    is_stopping: AtomicBool,
}

impl Acceptor {
    /// `serve` is given each connection and its number, counted from 0.
    pub fn start(serve: impl Fn(usize, &TcpStream) + Send + Sync + 'static) -> Self {
        let endpoint = Endpoint::ipv4();
        let listener = TcpListener::bind(endpoint.address().tcp()).expect("bind a reserved port");
        listener.set_nonblocking(true).expect("make the listener non-blocking");
        let shared = Arc::new(Shared {
            listener,
            serve: Arc::new(serve),
            connections: Mutex::default(),
            is_stopping: AtomicBool::new(false),
        });
        let for_thread = shared.clone();
        let thread = thread::spawn(move || for_thread.keep_accepting());
        Self { endpoint, shared, thread: Some(thread) }
    }

    pub fn address(&self) -> &Address {
        self.endpoint.address()
    }

    /// How many connections there have been, closed ones included.
    pub fn accepted(&self) -> usize {
        self.shared.all_connections().len()
    }

    /// Closes the connections whose number is below `count`.
    pub fn close_first(&self, count: usize) {
        for stream in self.shared.all_connections().iter().take(count).filter_map(Weak::upgrade) {
            let _ = stream.shutdown(Shutdown::Both);
        }
    }
}

impl Drop for Acceptor {
    fn drop(&mut self) {
        self.shared.is_stopping.store(true, Ordering::SeqCst);
        // Only a connection wakes the thread.
        if self.address().connect().is_ok()
            && let Some(thread) = self.thread.take()
        {
            let _ = thread.join();
        }
        self.close_first(usize::MAX);
    }
}

impl Shared {
    fn keep_accepting(&self) {
        while !self.is_stopping.load(Ordering::SeqCst) {
            wait_for_socket(&self.listener, PollFlags::POLLIN);
            drop(self.all_connections());
        }
    }

    /// Accepts those that wait in the kernel first, since their peers count them as open already.
    fn all_connections(&self) -> MutexGuard<'_, Vec<Weak<TcpStream>>> {
        let mut connections = self.connections.lock().expect("lock the connections");
        while let Ok((stream, _)) = self.listener.accept() {
            // On macOS it inherits the listener's mode.
            let _ = stream.set_nonblocking(false);
            let _ = stream.set_nodelay(true);
            let number = connections.len();
            let stream = Arc::new(stream);
            let serve = self.serve.clone();
            connections.push(Arc::downgrade(&stream));
            thread::spawn(move || serve(number, &stream));
        }
        connections
    }
}
