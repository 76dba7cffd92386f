//! A child process that has its output captured and does not outlive its owner.

use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;
use std::{fs, thread};

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::Pid;
use tempfile::NamedTempFile;

use crate::wait::wait_within;
use crate::{Address, Usage, wait_for, wait_until};

/// Some programs compute for seconds, which a busy machine multiplies.
const LONGEST_RUN: Duration = Duration::from_secs(120);

/// Dropping this fails the test if the process has logged a panic.
pub struct Process {
    name: String,
    child: Child,
    watchdog: Child,
    log: NamedTempFile,
}

impl Process {
    /// Starts `command`, with standard output and standard error both going to [`Self::log`].
    pub fn spawn(command: &mut Command) -> Self {
        raise_descriptor_limit();
        let name = command.get_program().to_string_lossy().into_owned();
        let log = NamedTempFile::new().expect("create a log file");
        let output = || log.as_file().try_clone().expect("share the log file");
        let child = command
            .stdin(Stdio::null())
            .stdout(output())
            .stderr(output())
            .spawn()
            .unwrap_or_else(|error| panic!("cannot start {name} (use tests/run): {error}"));
        let watchdog = spawn_watchdog(child.id());
        Self { name, child, watchdog, log }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn usage(&self) -> Usage {
        Usage::of(self.id())
    }

    /// Everything that the process has written so far.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.log.path()).expect("read the log")).into_owned()
    }

    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        wait_until(&format!("{} logs {text:?}", self.name), || self.log().contains(text));
    }

    /// Waits for a sign that start-up is over, and fails at once if the process exits instead.
    pub fn wait_until_started(&mut self, started: impl Fn(&Self) -> bool) {
        wait_until(&format!("{} starts", self.name), || {
            assert_eq!(self.exit_status(), None, "{} exited while starting", self.name);
            started(self)
        });
    }

    pub fn wait_until_listening(&mut self, address: &Address) {
        self.wait_until_started(|_| address.connect().is_ok());
    }

    pub fn signal(&self, signal: Signal) {
        kill(self.pid(), signal).expect("signal the process");
    }

    /// Returns once every thread has stopped. The kernel still accepts connections and bytes.
    pub fn freeze(&self) {
        self.signal(Signal::SIGSTOP);
        waitpid(self.pid(), Some(WaitPidFlag::WUNTRACED)).expect("wait for the process to stop");
    }

    pub fn thaw(&self) {
        self.signal(Signal::SIGCONT);
    }

    /// `kill -9`. Does nothing if the process has already ended.
    pub fn kill(&mut self) {
        end(&mut self.watchdog);
        end(&mut self.child);
    }

    pub fn wait_for_exit(&mut self) -> ExitStatus {
        wait_for(&format!("{} exits", self.name), || self.exit_status())
    }

    fn exit_status(&mut self) -> Option<ExitStatus> {
        let status = self.child.try_wait().expect("poll the process")?;
        // The id may now be given to a stranger.
        end(&mut self.watchdog);
        Some(status)
    }

    fn pid(&self) -> Pid {
        Pid::from_raw(self.id().cast_signed())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        let log = self.log();
        if thread::panicking() {
            let lines: Vec<&str> = log.lines().collect();
            for line in &lines[lines.len().saturating_sub(40)..] {
                eprintln!("[{}] {line}", self.name.rsplit('/').next().unwrap_or_default());
            }
        } else if let Some(start) = log.find("panicked at") {
            // A debug build outlives a task's panic, where a release build aborts.
            panic!("{} {:.1000}", self.name, &log[start..]);
        }
    }
}

/// Runs a program that must succeed within two minutes, and returns its output.
#[track_caller]
pub fn run_to_end(command: &mut Command) -> String {
    let mut process = Process::spawn(command);
    let status = wait_within(LONGEST_RUN, &format!("{command:?} ends"), || process.exit_status());
    assert!(status.success(), "{command:?} ended with {status}");
    process.log()
}

/// Kills `id` if we die without running destructors, which the watchdog sees as the end of its
/// input. It has a process group of its own, so that it survives a Ctrl-C.
fn spawn_watchdog(id: u32) -> Child {
    Command::new("sh")
        .args(["-c", &format!("read -r _ || kill -9 {id}")])
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .process_group(0)
        .spawn()
        .expect("start a watchdog")
}

fn end(child: &mut Child) {
    let _ = child.kill();
    let _ = child.wait();
}

/// The usual soft limit is too low for thousands of clients. Children inherit the raised one.
fn raise_descriptor_limit() {
    if let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, soft.max(hard.min(20_000)), hard);
    }
}
