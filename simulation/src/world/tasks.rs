//! The world's own tasks. `spawn_local` would put them on the simulated thread that happens to be
//! running, to be paused and killed with it.

use std::cell::RefCell;
use std::rc::{Rc, Weak};

use tokio::runtime::{Builder, Runtime};
use tokio::task::{JoinHandle, LocalSet};

thread_local! {
    static TASKS: RefCell<Weak<LocalSet>> = const { RefCell::new(Weak::new()) };
}

/// Its clock moves only when every task waits, and then to the next timer.
pub fn runtime() -> Runtime {
    let runtime = Builder::new_current_thread().enable_time().start_paused(true).build();
    runtime.expect("a runtime without I/O needs nothing of the system")
}

/// The set that [`spawn`] adds to from now on.
pub fn new_set() -> Rc<LocalSet> {
    let tasks = Rc::new(LocalSet::new());
    TASKS.set(Rc::downgrade(&tasks));
    tasks
}

pub fn spawn(task: impl Future<Output = ()> + 'static) -> JoinHandle<()> {
    TASKS.with_borrow(Weak::upgrade).expect("the run has a set of tasks").spawn_local(task)
}
