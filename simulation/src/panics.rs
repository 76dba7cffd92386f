//! Catching a run's panics. The runtime would end the task and go on, where a release build aborts.

use std::cell::{Cell, RefCell};
use std::sync::Once;

use tokio::time::Instant;

thread_local! {
    static IS_WATCHED: Cell<bool> = const { Cell::new(false) };
    static FIRST: RefCell<Option<(Instant, String)>> = const { RefCell::new(None) };
}

/// While it lives, this thread's panics are kept instead of printed.
pub struct Watch(());

impl Drop for Watch {
    fn drop(&mut self) {
        IS_WATCHED.set(false);
    }
}

pub fn watch() -> Watch {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let print = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            if !IS_WATCHED.get() {
                return print(panic);
            }
            FIRST.with_borrow_mut(|first| {
                first.get_or_insert_with(|| (Instant::now(), panic.to_string()));
            });
        }));
    });
    IS_WATCHED.set(true);
    Watch(())
}

pub fn first() -> Option<(Instant, String)> {
    FIRST.with_borrow(Clone::clone)
}
