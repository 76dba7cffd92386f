//! The keys that a server which holds copies may lack, because a write of them has failed there.

use std::sync::Mutex;

use indexmap::IndexSet;
use tokio::sync::Notify;

use crate::journal::StoredKey;
use crate::sync::lock;

/// The most that one server's keys take. Each counts as its length and [`KEY_OVERHEAD`].
const MAX_BYTES: usize = 1 << 20;
const KEY_OVERHEAD: usize = 50;

#[derive(Default)]
pub struct Gaps {
    state: Mutex<State>,
    /// Told when there are gaps after there were none.
    pub opened: Notify,
}

#[derive(Default)]
struct State {
    keys: IndexSet<StoredKey>,
    bytes: usize,
    has_overflowed: bool,
}

impl Gaps {
    pub fn add<'a>(&self, keys: impl IntoIterator<Item = &'a StoredKey>) {
        let mut state = lock(&self.state);
        if state.keys.is_empty() && !state.has_overflowed {
            self.opened.notify_one();
        }
        for key in keys {
            if !state.has_overflowed && state.keys.insert(key.clone()) {
                state.bytes += key.len() + KEY_OVERHEAD;
            }
            if state.bytes > MAX_BYTES {
                *state = State { has_overflowed: true, ..State::default() };
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        let state = lock(&self.state);
        state.keys.is_empty() && !state.has_overflowed
    }

    /// Takes the keys out. `None` if there were too many, so that any key may be lacking.
    pub fn take(&self) -> Option<IndexSet<StoredKey>> {
        let state = std::mem::take(&mut *lock(&self.state));
        (!state.has_overflowed).then_some(state.keys)
    }
}
