//! Clients that check every reply, and clients that leave without waiting for theirs.

use std::iter::zip;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use std::{fmt, thread};

use cacheway_tests::{Address, Client, Failure, Listener, Outcome, Protocol, hit, wait_until};
use fastrand::Rng;

use crate::ledger::Ledger;

const KEYS_PER_LISTENER: usize = 24;
const PIPELINES_PER_CONNECTION: usize = 30;
const RUSH: usize = 96;
const PIPELINES_PER_RUSH: usize = 5;
/// Between pipelines, so that the load leaves the machine room.
const PAUSE: Duration = Duration::from_millis(50);

/// A listener, and the keys that are used through it alone.
pub struct Target {
    protocol: Protocol,
    address: Address,
    ledgers: Vec<Ledger>,
}

enum Operation<'a> {
    /// Each key, with its floor when the read began.
    Read(Vec<(&'a Ledger, Option<Instant>)>),
    Write {
        ledger: &'a Ledger,
        version: usize,
        is_silent: bool,
    },
    Delete(&'a Ledger),
}

impl Target {
    pub fn new((name, listener): (&String, &Listener)) -> Target {
        Target {
            protocol: listener.protocol,
            address: listener.endpoint.address().clone(),
            ledgers: (0..KEYS_PER_LISTENER)
                .map(|key| Ledger::new(format!("{name}:{key}")))
                .collect(),
        }
    }

    fn connect(&self) -> Client {
        Client::connect(self.protocol, &self.address)
    }

    fn pipeline(&self, random: &mut Rng) -> Vec<Operation<'_>> {
        (0..random.usize(1..=8)).map(|_| self.operation(random)).collect()
    }

    fn operation(&self, random: &mut Rng) -> Operation<'_> {
        let choice = random.u8(..20);
        let several = random.usize(2..6);
        let mut pick = || &self.ledgers[random.usize(..KEYS_PER_LISTENER)];
        match choice {
            0 => Operation::Delete(pick()),
            1..6 => {
                let ledger = pick();
                let is_silent = choice == 1 && self.protocol == Protocol::Memcached;
                Operation::Write { ledger, version: ledger.next_version(), is_silent }
            }
            _ => {
                let keys = (0..if choice < 10 { several } else { 1 }).map(|_| pick());
                Operation::Read(keys.map(|ledger| (ledger, ledger.floor())).collect())
            }
        }
    }

    fn encode(&self, pipeline: &[Operation]) -> Vec<u8> {
        let encode = |operation: &Operation| match *operation {
            Operation::Read(ref reads) => self.protocol.get(&keys(reads)),
            Operation::Write { ledger, version, is_silent: false } => {
                self.protocol.set(&ledger.key, &ledger.value(version))
            }
            Operation::Write { ledger, version, is_silent: true } => {
                let key = &ledger.key;
                let value = ledger.value(version);
                format!("set {key} 0 0 {} noreply\r\n{value}\r\nmn\r\n", value.len()).into_bytes()
            }
            Operation::Delete(ledger) => self.protocol.delete(&ledger.key),
        };
        pipeline.iter().map(encode).collect::<Vec<_>>().concat()
    }
}

fn keys<'a>(reads: &[(&'a Ledger, Option<Instant>)]) -> Vec<&'a str> {
    reads.iter().map(|(ledger, _)| ledger.key.as_str()).collect()
}

#[derive(Default)]
pub struct Load {
    targets: Vec<Target>,
    pub operations: AtomicUsize,
    pub hits: AtomicUsize,
    errors: AtomicUsize,
    vanished: AtomicUsize,
}

impl Load {
    pub fn new(targets: Vec<Target>) -> Load {
        Load { targets, ..Load::default() }
    }

    pub fn work_until(&self, deadline: Instant, mut random: Rng) {
        while Instant::now() < deadline {
            let target = random.choice(&self.targets).unwrap();
            let mut client = target.connect();
            for _ in 0..PIPELINES_PER_CONNECTION {
                self.exchange(target, &mut client, &target.pipeline(&mut random));
                thread::sleep(PAUSE);
            }
        }
    }

    /// Has many clients send at once, again and again, so that workers hold their writes back.
    pub fn rush_until(&self, deadline: Instant, mut random: Rng) {
        while Instant::now() < deadline {
            let targets: Vec<_> =
                (0..RUSH).map(|_| random.choice(&self.targets).unwrap()).collect();
            let mut clients: Vec<_> = targets.iter().map(|target| target.connect()).collect();
            for _ in 0..PIPELINES_PER_RUSH {
                let pipelines: Vec<_> =
                    targets.iter().map(|target| target.pipeline(&mut random)).collect();
                let bytes: Vec<_> = zip(&targets, &pipelines)
                    .map(|(target, pipeline)| target.encode(pipeline))
                    .collect();
                let start = Instant::now();
                for (client, bytes) in zip(&mut clients, bytes) {
                    client.send(bytes);
                }
                for ((target, client), pipeline) in zip(&targets, &mut clients).zip(&pipelines) {
                    self.check_replies(target.protocol, client, pipeline, start);
                }
            }
            thread::sleep(PAUSE);
        }
    }

    /// Sends a pipeline that is cut off anywhere, and closes. Half a value must never be stored.
    pub fn vanish_until(&self, deadline: Instant, mut random: Rng) {
        while Instant::now() < deadline {
            let target = random.choice(&self.targets).unwrap();
            let bytes = target.encode(&target.pipeline(&mut random));
            let mut client = target.connect();
            client.send(&bytes[..random.usize(..=bytes.len())]);
            // With a reply unread, the close is a reset.
            if random.bool() {
                thread::sleep(PAUSE);
            }
            drop(client);
            self.vanished.fetch_add(1, Relaxed);
            thread::sleep(PAUSE);
        }
    }

    /// Errors and misses pass under load, so this shows that no key is stuck with them.
    pub fn check_every_key_is_served(&self) {
        for target in &self.targets {
            let mut client = target.connect();
            for ledger in &target.ledgers {
                wait_until(&format!("{} is served", ledger.key), || {
                    let version = ledger.next_version();
                    let write = Operation::Write { ledger, version, is_silent: false };
                    self.exchange(target, &mut client, &[write]);
                    client.get(&ledger.key) == hit(ledger.value(version))
                });
            }
        }
    }

    fn exchange(&self, target: &Target, client: &mut Client, pipeline: &[Operation]) {
        let start = Instant::now();
        client.send(target.encode(pipeline));
        self.check_replies(target.protocol, client, pipeline, start);
    }

    fn check_replies(
        &self,
        protocol: Protocol,
        client: &mut Client,
        pipeline: &[Operation],
        start: Instant,
    ) {
        let mut changed = Vec::new();
        for operation in pipeline {
            self.operations.fetch_add(1, Relaxed);
            let (ledger, status, good): (_, _, &[&str]) = match *operation {
                Operation::Read(ref reads) => {
                    let values = self.served(protocol, client.read_values(&keys(reads)));
                    for (&(ledger, floor), value) in reads.iter().zip(values.unwrap_or_default()) {
                        let Some(value) = value else { continue };
                        // A change earlier in the pipeline comes first too.
                        let own = changed.contains(&&ledger.key).then_some(start);
                        ledger.check(&value, floor.max(own));
                        self.hits.fetch_add(1, Relaxed);
                    }
                    continue;
                }
                Operation::Write { ledger, version, is_silent } => {
                    let status = client.read_status();
                    ledger.note_answered(version);
                    (ledger, status, &[if is_silent { "MN" } else { protocol.stored().trim_end() }])
                }
                Operation::Delete(ledger) => {
                    let good = protocol.pick(&["DELETED", "NOT_FOUND"], &[":1", ":0"]);
                    (ledger, client.read_status(), good)
                }
            };
            if let Some(status) = self.served(protocol, status) {
                assert!(good.contains(&status.as_str()), "{status:?} for {}", ledger.key);
                ledger.note_worked(start);
                changed.push(&ledger.key);
            }
        }
    }

    /// A server's trouble may show as an error, but never as a closed connection.
    fn served<T>(&self, protocol: Protocol, outcome: Outcome<T>) -> Option<T> {
        match outcome {
            Ok(reply) => Some(reply),
            Err(Failure::Reply(line))
                if line.starts_with(protocol.pick("SERVER_ERROR ", "-ERR ")) =>
            {
                self.errors.fetch_add(1, Relaxed);
                None
            }
            Err(failure) => panic!("a {protocol} client met {failure:?}"),
        }
    }
}

impl fmt::Display for Load {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Load { operations, hits, errors, vanished, .. } = self;
        write!(
            f,
            "{operations:?} operations, {hits:?} hits, {errors:?} errors, {vanished:?} clients vanished"
        )
    }
}
