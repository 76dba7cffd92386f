//! What a process uses: memory, descriptors and CPU time.

use std::fs;
use std::process::Command;
use std::time::Duration;

use crate::{KIB, run_to_end};

const HAS_PROC: bool = cfg!(target_os = "linux");

/// Each method takes a fresh reading.
#[derive(Clone, Copy)]
pub struct Usage {
    id: u32,
}

impl Usage {
    pub fn of(id: u32) -> Self {
        Self { id }
    }

    /// Resident memory, in bytes.
    pub fn memory(self) -> usize {
        if HAS_PROC { self.status_bytes("VmRSS:") } else { bytes(&self.ask("ps", "-orss=")) }
    }

    /// The most resident memory so far. Only Linux records it; elsewhere this is the present size.
    pub fn peak_memory(self) -> usize {
        if HAS_PROC { self.status_bytes("VmHWM:") } else { self.memory() }
    }

    pub fn descriptors(self) -> usize {
        if HAS_PROC {
            fs::read_dir(format!("/proc/{}/fd", self.id)).expect("list descriptors").count()
        } else {
            self.ask("lsof", "-Ff").lines().count()
        }
    }

    /// User and kernel time, to the nanosecond, with that of threads that have ended.
    #[cfg(target_os = "linux")]
    pub fn cpu_time(self) -> Duration {
        let clock = nix::time::clock_getcpuclockid(nix::unistd::Pid::from_raw(self.id as i32));
        clock.and_then(nix::time::clock_gettime).expect("the process is alive").into()
    }

    #[cfg(not(target_os = "linux"))]
    pub fn cpu_time(self) -> Duration {
        panic!("reading another process's CPU time needs Linux")
    }

    fn status_bytes(self, field: &str) -> usize {
        let status = fs::read_to_string(format!("/proc/{}/status", self.id)).expect("read status");
        bytes(status.split_once(field).expect("the process is alive").1)
    }

    fn ask(self, program: &str, format: &str) -> String {
        run_to_end(Command::new(program).args([format, "-p", &self.id.to_string()]))
    }
}

fn bytes(kibibytes: &str) -> usize {
    let number = kibibytes.split_whitespace().next().and_then(|word| word.parse::<usize>().ok());
    number.expect("a number") * KIB
}
