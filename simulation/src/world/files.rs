//! The files of memory pools' snapshots. They fail while their disk does, a power cut can cut any
//! short, and one that was removed can come back.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Mutex, MutexGuard, PoisonError};

use fastrand::Rng;

use super::disk::Disk;
use crate::random::one_in;

pub struct Files {
    disk: Disk,
    state: Mutex<State>,
}

struct State {
    random: Rng,
    files: BTreeMap<String, Vec<u8>>,
    /// The content that each file had when it was last removed.
    removed: BTreeMap<String, Vec<u8>>,
    read_to_end: u64,
}

impl Files {
    pub fn new(disk: Disk, random: Rng) -> Files {
        let state =
            State { random, files: BTreeMap::new(), removed: BTreeMap::new(), read_to_end: 0 };
        Files { disk, state: Mutex::new(state) }
    }

    /// Call between two lives of the proxy. Nothing syncs the folder, and an operator may copy anything.
    pub fn disturb(&self) {
        let State { random, files, removed, .. } = &mut *self.state();
        for (name, bytes) in removed.iter() {
            if !files.contains_key(name) || one_in(random, 8) {
                files.insert(name.clone(), bytes.clone());
            }
        }
        for bytes in files.values_mut() {
            if one_in(random, 16) {
                bytes.truncate(random.usize(..=bytes.len()));
            }
        }
    }

    /// How many snapshots have been loaded since the last call.
    pub fn take_loads(&self) -> u64 {
        std::mem::take(&mut self.state().read_to_end)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn working(&self) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.state();
        if self.disk.is_troubled() && state.random.bool() {
            return Err(io::ErrorKind::Other.into());
        }
        Ok(state)
    }
}

impl cacheway::simulation::Files for Files {
    fn names(&self) -> io::Result<Vec<String>> {
        Ok(self.working()?.files.keys().cloned().collect())
    }

    fn read(&self, name: &str, at: u64, len: usize) -> io::Result<Vec<u8>> {
        let state = &mut *self.working()?;
        let bytes = state.files.get(name).ok_or(io::ErrorKind::NotFound)?;
        // Only the block that ends a snapshot is empty.
        state.read_to_end += u64::from(len == 0);
        Ok(bytes.iter().skip(at as usize).take(len).copied().collect())
    }

    fn write(&self, name: &str, at: u64, bytes: &[u8]) -> io::Result<()> {
        let mut state = self.working()?;
        let file = state.files.entry(name.into()).or_default();
        let end = at as usize + bytes.len();
        file.resize(file.len().max(end), 0);
        file[at as usize..end].copy_from_slice(bytes);
        Ok(())
    }

    fn sync(&self, _: &str) -> io::Result<()> {
        self.working().map(drop)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let mut state = self.working()?;
        let bytes = state.files.remove(name).ok_or(io::ErrorKind::NotFound)?;
        state.removed.insert(name.into(), bytes);
        Ok(())
    }
}
