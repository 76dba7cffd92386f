//! A sick disk or spare doesn't stop a healthy primary, and a journal that has lost records says so.

mod damage;
mod hung;
mod restarts;
mod spares;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use cacheway_tests::{Config, Signal, run_to_end, wait_until};

use crate::lab::{Lab, set_option};

/// Pools as an operator gets them, in place of the lab's patient ones.
fn with_defaults(config: &mut Config) {
    for pool in config.pools.keys().cloned().collect::<Vec<_>>() {
        for (name, value) in [("timeout", "1s"), ("connect_timeout", "1s"), ("health", "{}")] {
            set_option(config, &pool, name, value);
        }
    }
}

fn stop_cleanly(lab: &mut Lab) {
    lab.proxy.process.signal(Signal::SIGTERM);
    assert!(lab.proxy.process.wait_for_exit().success());
}

/// Whoever opens it waits for the other end, as for a disk that hangs.
fn make_pipe(path: &Path) {
    run_to_end(Command::new("mkfifo").arg(path));
}

fn is_unwritable(lab: &Lab) -> bool {
    !lab.proxy.admin().json("/status")["journal"]["error"].is_null()
}

/// Has the journal's thread hang as it opens the draft of a compaction, which deletes for a server
/// that is cut off bring about. The lab needs a small `journal.max_size`.
struct HungDisk(PathBuf);

impl HungDisk {
    fn start(lab: &Lab) -> HungDisk {
        let draft = lab.proxy.state_dir().join("journal.new");
        make_pipe(&draft);
        let mut client = lab.client();
        let deletes = lab.protocol.delete(&"k".repeat(200)).repeat(50);
        wait_until("the disk hangs", || {
            client.send(&deletes);
            for _ in 0..50 {
                let _ = client.read_status();
            }
            is_unwritable(lab)
        });
        HungDisk(draft)
    }

    fn end(self) {
        fs::read(self.0).unwrap();
    }
}
