//! A fair lock for each key, shared by all workers. A lock exists only while it is wanted.
//!
//! A flush writes every key. So whoever locks a key first takes a [`Pass`], and a flush waits for the
//! passes that are out and holds back new ones.

use std::collections::HashMap;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use futures_util::future::join_all;
use tokio::sync::{Mutex as Turn, OwnedMutexGuard, OwnedRwLockReadGuard, RwLock};

const SHARDS: usize = 32;

/// The lock, and how many hold it or wait for it.
type Shard = HashMap<u64, (Arc<Turn<()>>, usize)>;

#[derive(Default)]
pub(super) struct KeyLocks {
    shards: [Mutex<Shard>; SHARDS],
    /// Any gate's pass will do for every key. There are many so that workers seldom share one.
    gates: [Arc<RwLock<()>>; SHARDS],
    /// Two flushes could otherwise each close a gate that the other waits for.
    flush_turn: Turn<()>,
    /// See [`super::Lasting::set_changing`].
    pub is_changing: AtomicBool,
}

pub(super) type Pass = OwnedRwLockReadGuard<()>;

pub(super) struct KeyLock {
    turn: Option<OwnedMutexGuard<()>>,
    locks: Arc<KeyLocks>,
    hash: u64,
}

impl KeyLocks {
    pub fn try_pass(&self, hash: u64) -> Option<Pass> {
        self.gates[hash as usize % SHARDS].clone().try_read_owned().ok()
    }

    pub async fn pass(&self, hash: u64) -> Pass {
        self.gates[hash as usize % SHARDS].clone().read_owned().await
    }

    pub async fn lock_all(&self) -> impl Sized + use<'_> {
        let turn = self.flush_turn.lock().await;
        (join_all(self.gates.iter().map(|gate| gate.write())).await, turn)
    }

    pub fn try_lock(self: &Arc<Self>, hash: u64) -> Option<KeyLock> {
        let (mut lock, turn) = self.join(hash);
        lock.turn = Some(turn.try_lock_owned().ok()?);
        Some(lock)
    }

    pub async fn lock(self: &Arc<Self>, hash: u64) -> KeyLock {
        let (mut lock, turn) = self.join(hash);
        lock.turn = Some(turn.lock_owned().await);
        lock
    }

    fn join(self: &Arc<Self>, hash: u64) -> (KeyLock, Arc<Turn<()>>) {
        let mut shard = self.shard(hash);
        let (turn, users) = shard.entry(hash).or_default();
        *users += 1;
        (KeyLock { turn: None, locks: self.clone(), hash }, turn.clone())
    }

    fn shard(&self, hash: u64) -> MutexGuard<'_, Shard> {
        self.shards[hash as usize % SHARDS].lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl KeyLock {
    pub fn hash(&self) -> u64 {
        self.hash
    }
}

impl Drop for KeyLock {
    fn drop(&mut self) {
        self.turn = None;
        let mut shard = self.locks.shard(self.hash);
        match shard.get_mut(&self.hash) {
            Some((_, users @ 2..)) => *users -= 1,
            _ => drop(shard.remove(&self.hash)),
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn a_lock_excludes_others_and_leaves_nothing_behind() {
        let locks = Arc::new(KeyLocks::default());
        let first = locks.try_lock(7).unwrap();
        assert!(locks.try_lock(7).is_none());
        assert!(locks.lock(7).now_or_never().is_none());
        assert!(locks.try_lock(7 + SHARDS as u64).is_some());
        drop(first);
        assert!(locks.try_lock(7).is_some());
        assert!(locks.shard(7).is_empty());
    }

    #[test]
    fn a_flush_waits_for_passes_and_holds_back_new_ones() {
        let locks = KeyLocks::default();
        let pass = locks.try_pass(7).unwrap();
        let mut flush = Box::pin(locks.lock_all());
        assert!(flush.as_mut().now_or_never().is_none());
        assert!(locks.try_pass(7).is_none() && locks.try_pass(8).is_none());
        drop(pass);
        let locked = flush.now_or_never().unwrap();
        assert!(locks.try_pass(7).is_none());
        drop(locked);
        assert!(locks.try_pass(7).is_some());
    }
}
