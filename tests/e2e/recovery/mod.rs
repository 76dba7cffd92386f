//! Every failure ends by itself: once a new direct connection to the server would work, the proxy
//! serves again, with no restart or reload.

mod addresses;
mod disks;
mod health;
mod limits;
mod replay;

use std::time::Instant;

use cacheway_tests::wait_until;

/// Waits for a recovery whose cause has just come about. `--nocapture` shows how long it took, which
/// is where the times in the manual come from.
#[track_caller]
fn recovers_from(failure: &str, is_recovered: impl FnMut() -> bool) {
    let started = Instant::now();
    wait_until(&format!("recovery from: {failure}"), is_recovered);
    println!("recovered in {:.2} s: {failure}", started.elapsed().as_secs_f64());
}
