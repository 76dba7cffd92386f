//! What one worker still has under way for one generation.

use std::cell::Cell;
use std::rc::Rc;

/// Blocking commands aren't counted, since they may never end.
#[derive(Default)]
pub struct Work {
    requests: Cell<usize>,
    /// Those of the requests that write, and the tasks that may yet send one.
    writes: Cell<usize>,
}

/// Counts a task as work, until it is dropped.
pub struct Task(Rc<Work>);

impl Work {
    #[inline(always)]
    pub(super) fn begin(&self, writes: bool) {
        self.requests.set(self.requests.get() + 1);
        if writes {
            self.writes.set(self.writes.get() + 1);
        }
    }

    #[inline(always)]
    pub(super) fn end(&self, writes: bool) {
        self.requests.set(self.requests.get() - 1);
        if writes {
            self.writes.set(self.writes.get() - 1);
        }
    }

    pub fn task(self: &Rc<Self>) -> Task {
        self.begin(true);
        Task(self.clone())
    }

    pub fn has_writes(&self) -> bool {
        self.writes.get() > 0
    }

    pub fn has_any(&self) -> bool {
        self.requests.get() > 0
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.0.end(true);
    }
}
