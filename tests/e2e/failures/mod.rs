//! Servers fail, and nothing stale comes back.

mod gutter;
mod gutter_writes;
mod health;
mod journal;
mod late_writes;
mod model;
mod replicate;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread;

use cacheway_tests::{Client, wait_until};

use crate::support::SetOnDrop;

/// Has each client repeat `work` before, during and after `disturb`.
pub fn under_load(
    clients: Vec<Client>,
    work: impl Fn(&mut Client, usize, usize) + Sync,
    disturb: impl FnOnce(),
) {
    let is_done = AtomicBool::new(false);
    let rounds = AtomicUsize::new(0);
    thread::scope(|scope| {
        let spawn = |(number, mut client)| {
            let work = &work;
            let is_done = &is_done;
            let rounds = &rounds;
            scope.spawn(move || {
                for round in (0..).take_while(|_| !is_done.load(Relaxed)) {
                    work(&mut client, number, round);
                    rounds.fetch_add(1, Relaxed);
                }
            })
        };
        let threads: Vec<_> = clients.into_iter().enumerate().map(spawn).collect();
        let _stop = SetOnDrop(&is_done);
        let run_a_while = || {
            let goal = rounds.load(Relaxed) + 300;
            wait_until("the load runs", || {
                rounds.load(Relaxed) > goal || threads.iter().any(|thread| thread.is_finished())
            });
        };
        run_a_while();
        disturb();
        run_a_while();
    });
}
