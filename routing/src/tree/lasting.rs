//! The state of routes that outlasts a reload.

use std::any::{Any, TypeId};
use std::collections::HashMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use super::OwnFailures;
use super::locks::KeyLocks;

type States = HashMap<(TypeId, String), Weak<dyn Any + Send + Sync>>;

/// Trees built with the same `Lasting` share key locks, and the state of routes that stay in place.
#[derive(Default)]
pub struct Lasting {
    pub(super) locks: Arc<KeyLocks>,
    pub(super) writes: Arc<super::Writes>,
    states: Mutex<States>,
}

/// Counts something that a route does off the healthy path.
#[derive(Debug)]
pub struct Event {
    /// The named route, or the listener whose route has no name.
    pub route: String,
    pub name: &'static str,
    count: AtomicU64,
}

impl Event {
    pub(crate) fn add(&self) {
        self.count.fetch_add(1, Relaxed);
    }

    pub fn count(&self) -> u64 {
        self.count.load(Relaxed)
    }
}

impl Lasting {
    /// The state kept under `name` by a tree that is still alive, or else a new one.
    pub(crate) fn keep<T: Any + Send + Sync>(
        &self,
        name: String,
        make: impl FnOnce() -> T,
    ) -> Arc<T> {
        let mut states = self.states();
        let slot = states.entry((TypeId::of::<T>(), name)).or_insert_with(|| Weak::<T>::new());
        slot.upgrade().and_then(|state| state.downcast().ok()).unwrap_or_else(|| {
            let state = Arc::new(make());
            *slot = Arc::downgrade(&state) as Weak<T>;
            state
        })
    }

    pub(super) fn event(&self, route: &str, name: &'static str) -> Arc<Event> {
        self.keep(format!("{name} {route}"), || Event {
            route: route.to_owned(),
            name,
            count: AtomicU64::new(0),
        })
    }

    /// Says whether requests may be under way in trees that place keys differently. Every write of a
    /// moved key then takes its lock, since another tree may be copying it.
    pub fn set_changing(&self, is_changing: bool) {
        self.locks.is_changing.store(is_changing, SeqCst);
    }

    pub fn is_changing(&self) -> bool {
        self.locks.is_changing.load(SeqCst)
    }

    pub fn events(&self) -> Vec<Arc<Event>> {
        self.all()
    }

    pub fn own_failures(&self) -> Vec<Arc<OwnFailures>> {
        self.all()
    }

    fn all<T: Any + Send + Sync>(&self) -> Vec<Arc<T>> {
        self.states().values().filter_map(|state| state.upgrade()?.downcast().ok()).collect()
    }

    pub(super) fn forget_unused(&self) {
        self.states().retain(|_, state| state.strong_count() > 0);
    }

    fn states(&self) -> MutexGuard<'_, States> {
        self.states.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
