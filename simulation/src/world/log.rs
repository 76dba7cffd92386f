//! The run's clock, and the one way that everybody adds to its history.

use std::cell::{RefCell, RefMut};
use std::time::Duration;

use tokio::time::Instant;

use crate::history::{Event, Finding, History, Id, Kind, StoredCopy};
use crate::panics;
use crate::scenario::Scenario;

/// The Unix time at which every run starts.
const EPOCH: Duration = Duration::from_secs(1_800_000_000);

/// The most characters of a request or a reply that are shown.
const MAX_SHOWN: usize = 90;

/// Whether the history has what each server was asked. That makes a run several times slower.
#[derive(Clone, Copy, PartialEq)]
pub enum Traffic {
    Recorded,
    Ignored,
}

pub struct Log {
    pub started: Instant,
    traffic: Traffic,
    history: RefCell<History>,
    /// The end of each key's name, which routes that rename keys leave alone.
    keys: Vec<String>,
}

impl Log {
    pub fn new(scenario: &Scenario, traffic: Traffic) -> Log {
        let ends = scenario.keys.iter().filter_map(|key| key.name.rsplit('/').next());
        let keys = ends.map(String::from).collect();
        Log { started: Instant::now(), traffic, history: RefCell::default(), keys }
    }

    pub fn now(&self) -> Duration {
        Instant::now() - self.started
    }

    pub fn unix_time(&self) -> Duration {
        EPOCH + self.now()
    }

    pub fn history(&self) -> RefMut<'_, History> {
        self.history.borrow_mut()
    }

    pub fn event(&self, text: String) {
        self.event_on(None, text);
    }

    pub fn fault(&self, name: &'static str, text: String) {
        self.event(text);
        let mut history = self.history();
        history.counts.add("faults", name, 1);
        history.first_fault.get_or_insert(self.now());
    }

    pub fn digest(&self, reply: &[u8]) {
        let digest = &mut self.history().digest;
        digest.update(&self.now().as_nanos().to_le_bytes());
        digest.update(reply);
    }

    pub fn report(&self, kind: Kind, text: String, witnesses: Vec<Id>) {
        self.history().findings.push(Finding { kind, text, at: self.now(), witnesses });
    }

    pub fn has_findings(&self) -> bool {
        !self.history().findings.is_empty() || panics::first().is_some()
    }

    /// A server has answered one request.
    pub fn served(&self, proxy: usize, server: usize, sent: Instant, request: &[u8], reply: &[u8]) {
        if let Some(key) = self.copied_key(request) {
            self.history().copies.push(StoredCopy { at: self.now(), proxy, key });
        }
        if self.traffic == Traffic::Ignored {
            return;
        }
        let request = show(request);
        let mut text = format!("proxy {proxy} to server {server}: {request} -> {}", show(reply));
        if sent.elapsed() > Duration::from_millis(5) {
            text += &format!(" (sent at {})", (sent - self.started).as_millis());
        }
        let is_flush = request.to_lowercase().starts_with("flush");
        for (key, name) in self.keys.iter().enumerate() {
            if is_flush || request.contains(name) {
                self.event_on(Some(key), text.clone());
            }
        }
    }

    /// A route stores a copy with `RESTORE`, or with an `ms` that lacks the clients' `O` flag.
    fn copied_key(&self, request: &[u8]) -> Option<usize> {
        let mut lines = request.split(|&byte| byte == b'\r');
        let first = lines.next()?;
        let name = match first.strip_prefix(b"ms ") {
            Some(rest) if !rest.contains(&b'O') => rest.split(|&byte| byte == b' ').next()?,
            None if lines.nth(1)?.eq_ignore_ascii_case(b"\nRESTORE") => lines.nth(1)?,
            _ => return None,
        };
        self.keys.iter().position(|key| name.ends_with(key.as_bytes()))
    }

    fn event_on(&self, key: Option<usize>, text: String) {
        let mut history = self.history();
        let next = history.operations.len();
        history.events.push(Event { at: self.now(), next, key, text });
    }
}

/// Without line ends, padding, or the lengths that RESP puts before each word.
fn show(bytes: &[u8]) -> String {
    let text = bytes.escape_ascii().to_string().replace("..", "");
    let is_length = |line: &str| line.starts_with(['$', '*']) && !line.ends_with("-1");
    let lines: Vec<_> = text.split_terminator("\\r\\n").filter(|line| !is_length(line)).collect();
    lines.join(" ").chars().take(MAX_SHOWN).collect()
}
