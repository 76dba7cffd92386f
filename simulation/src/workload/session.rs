//! One connection of a client: it sends commands, and records them and their replies.

use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::time::{Instant, sleep, timeout};

use super::commands::{self, Command, Expect, GET, PING};
use super::outcome::{self, Crossed};
use super::reply::{Parser, Reply, Unparsed};
use super::request::{Encoder, Operands};
use super::values;
use crate::history::{Action, End, Id, Kind, Operation};
use crate::random::{milliseconds, one_in};
use crate::scenario::{Content, Pressure, Protocol};
use crate::world::{Phase, Process, World};

/// No request takes this long, whatever fails. A write waits up to 10 s for a key's lock.
const PATIENCE: Duration = Duration::from_secs(120);

/// A client whose pipeline isn't taken for this long reads some replies.
const WRITE_PATIENCE: Duration = Duration::from_millis(20);

const MAX_PAGES: usize = 5000;

pub struct Session {
    world: Rc<World>,
    process: Rc<Process>,
    stream: DuplexStream,
    number: usize,
    random: Rng,
    encoder: Encoder,
    output: Vec<u8>,
    input: Vec<u8>,
    /// How much of `input` has been parsed.
    parsed: usize,
    /// The commands that await their replies, each with its operations.
    sent: Vec<(&'static Command, Range<Id>)>,
    /// The last CAS token that was seen for each key.
    cas: Vec<usize>,
    /// Whether it sends large values and stalls, while memory is short.
    adds_pressure: bool,
    padding: usize,
    /// Whether the pipeline has done something that the manual lets the proxy close a client for.
    may_be_closed: bool,
}

/// The connection is of no further use.
pub struct Ended;

#[derive(Clone, Copy, PartialEq)]
enum Ending {
    /// It, or a later command, has got its reply.
    Answered,
    Lost,
}

impl Session {
    /// `None` if the proxy isn't serving.
    pub async fn open(world: &Rc<World>, proxy: usize, random: Rng) -> Option<Session> {
        let process = world.proxies[proxy].process()?;
        let mut session = Session {
            world: world.clone(),
            stream: process.dial(world.scenario.pressure.map_or(1 << 20, |it| it.socket_size))?,
            process,
            number: world.new_connection(),
            random,
            encoder: Encoder::default(),
            output: Vec::new(),
            input: Vec::new(),
            parsed: 0,
            sent: Vec::new(),
            cas: vec![0; world.scenario.keys.len()],
            adds_pressure: false,
            padding: 0,
            may_be_closed: false,
        };
        if world.scenario.protocol == Protocol::Redis {
            if one_in(&mut session.random, 4) {
                session.prepare("HELLO 3").await.ok()?;
            }
            if world.scenario.database > 0 {
                session.prepare(&format!("SELECT {}", world.scenario.database)).await.ok()?;
            }
        }
        Some(session)
    }

    pub fn add_to(&mut self, pressure: Pressure) {
        self.adds_pressure = true;
        self.padding = pressure.padding;
    }

    async fn prepare(&mut self, text: &str) -> Result<(), Ended> {
        self.encode(text, &Operands::default());
        self.send().await?;
        let mut is_refused = false;
        let note = |reply: &Reply, _| {
            is_refused = matches!(reply, Reply::Error(_));
            Ok(())
        };
        self.receive(&commands::table(Protocol::Redis)[PING], 0..0, note).await?;
        // After a refused `SELECT`, the client would use another database than the others.
        if is_refused { Err(Ended) } else { Ok(()) }
    }

    /// Adds a command to the pipeline, and returns its first operation.
    pub fn queue(&mut self, command: &'static Command, keys: &[usize]) -> Id {
        let world = self.world.clone();
        let operations = self.begin(command, keys);
        let id = operations.start;
        let cas = keys.first().map_or(0, |&key| self.cas[key]);
        let keys: Vec<_> = keys.iter().map(|&key| &world.scenario.keys[key]).collect();
        // Appends stay small, or a server would refuse some that the client must assume to work.
        self.encoder.padding = if command.action == Action::Replace { self.padding } else { 0 };
        self.encode(command.text, &Operands { keys: &keys, id, cas, cursor: b"0" });
        self.sent.push((command, operations));
        id
    }

    /// Sends the pipeline, and reads its replies.
    pub async fn exchange(&mut self) -> Result<(), Ended> {
        let world = self.world.clone();
        // A `noreply` command is known to be over once a later one is answered.
        if self.sent.last().is_some_and(|(command, _)| command.is_silent()) {
            self.queue(&commands::table(world.scenario.protocol)[PING], &[]);
        }
        let mut sent = std::mem::take(&mut self.sent);
        let mut over = 0;
        let get = &commands::table(world.scenario.protocol)[GET];
        // A lone read of one key is never at fault. Other commands may have a reply that can't be read
        // again, or that fails after its start was sent.
        self.may_be_closed = self.adds_pressure
            && !matches!(&sent[..], [(command, _)] if std::ptr::eq(*command, get));
        let mut result = self.send().await;
        if self.adds_pressure
            && let Some(time) = Pressure::draw_stall(&mut self.random)
        {
            world.log.history().counts.add("faults", "client stops reading", 1);
            self.may_be_closed = true;
            sleep(time).await;
        }
        for (index, (command, operations)) in sent.iter().enumerate() {
            if result.is_err() || command.is_silent() {
                continue;
            }
            let mut cas = None;
            let record = |reply: &Reply, opaque| {
                if let Reply::Items(items) = reply {
                    cas = items.first().and_then(|item| item.cas);
                }
                let recorded = &mut world.log.history().operations[operations.clone()];
                let keys = &world.scenario.keys;
                outcome::record(command, operations.start, reply, opaque, keys, recorded)
            };
            result = self.receive(command, operations.clone(), record).await;
            if let Some((cas, key)) = cas.zip(world.log.history().operations[operations.start].key)
            {
                self.cas[key] = cas;
            }
            if result.is_ok() {
                self.end(sent[over].1.start..operations.end, Ending::Answered);
                over = index + 1;
            }
        }
        for (_, operations) in sent.drain(..).skip(over) {
            self.abandon(operations);
        }
        self.sent = sent;
        result
    }

    /// Sends the pipeline, and closes the connection without reading.
    pub async fn leave(mut self) {
        let _ = self.send().await;
    }

    /// Follows a cursor to its end. The pipeline must be empty.
    pub async fn scan(&mut self, command: &'static Command, keys: &[usize]) -> Result<(), Ended> {
        let world = self.world.clone();
        let operations = self.begin(command, keys);
        let id = operations.start;
        let keys: Vec<_> = keys.iter().map(|&key| &world.scenario.keys[key]).collect();
        self.may_be_closed = self.adds_pressure;
        let mut cursor = b"0".to_vec();
        let mut members: Vec<Vec<u8>> = Vec::new();
        for _ in 0..MAX_PAGES {
            self.encode(command.text, &Operands { keys: &keys, id, cas: 0, cursor: &cursor });
            let take_page = |reply: &Reply, _| {
                let (next, page) = match reply {
                    Reply::Error(_) => (&b"0"[..], Vec::new()),
                    reply => outcome::page(reply)?,
                };
                // A set's pages are never empty, so it has expired, or its server has lost it.
                if page.is_empty() {
                    members.clear();
                }
                members.extend(page.into_iter().map(Vec::from));
                cursor = next.into();
                Ok(())
            };
            self.send().await?;
            self.receive(command, operations.clone(), take_page).await?;
            if cursor != b"0" {
                continue;
            }
            self.end(operations, Ending::Answered);
            if !keys.is_empty() && !members.is_empty() {
                members.sort_unstable();
                members.dedup();
                let members: Vec<_> = members.iter().map(Vec::as_slice).collect();
                let found = values::read(Content::Set, &members);
                if found.is_none() {
                    world.log.report(Kind::CrossedReply, "no write added these".into(), vec![id]);
                }
                world.log.history().operations[id].found = found;
            }
            return Ok(());
        }
        world.log.report(Kind::NoRecovery, "a cursor never ends".into(), vec![id]);
        Err(Ended)
    }

    fn begin(&self, command: &'static Command, keys: &[usize]) -> Range<Id> {
        let operation = Operation {
            command: command.text,
            action: command.action,
            proxy: self.process.proxy_index(),
            connection: self.number,
            is_assumed: command.expect == Expect::Assumed,
            started: self.world.log.now(),
            ..Operation::default()
        };
        let operations = &mut self.world.log.history().operations;
        let first = operations.len();
        operations
            .extend(keys.iter().map(|&key| Operation { key: Some(key), ..operation.clone() }));
        if keys.is_empty() {
            operations.push(operation);
        }
        first..operations.len()
    }

    fn end(&self, operations: Range<Id>, ending: Ending) {
        let at = self.world.log.now();
        let mut history = self.world.log.history();
        let next = history.operations.len();
        for operation in &mut history.operations[operations] {
            operation.end = Some(End { at, next });
            operation.worked |= operation.is_assumed && ending == Ending::Answered;
        }
    }

    /// Operations that got no reply are over only if their proxy is.
    fn abandon(&self, operations: Range<Id>) {
        if self.process.phase() == Phase::Ended {
            self.end(operations, Ending::Lost);
        }
    }

    fn encode(&mut self, text: &str, operands: &Operands) {
        let protocol = self.world.scenario.protocol;
        self.encoder.is_bulky = self.world.scenario.has_bulky_values;
        self.encoder.encode(protocol, text, operands, &mut self.random, &mut self.output);
    }

    async fn send(&mut self) -> Result<(), Ended> {
        if one_in(&mut self.random, 32) {
            let cut = self.random.usize(..self.output.len());
            self.write(cut).await?;
            sleep(milliseconds(1)).await;
        }
        self.write(self.output.len()).await
    }

    async fn write(&mut self, mut left: usize) -> Result<(), Ended> {
        let deadline = Instant::now() + PATIENCE;
        while left > 0 {
            if let Ok(count) =
                timeout(WRITE_PATIENCE, self.stream.write(&self.output[..left])).await
            {
                let count = count.map_err(|_| Ended)?;
                self.output.drain(..count);
                left -= count;
            } else if Instant::now() > deadline {
                self.world.log.report(Kind::NoRecovery, "a request was never read".into(), vec![]);
                return Err(Ended);
            } else {
                self.input.reserve(4096);
                let _ = timeout(Duration::ZERO, self.stream.read_buf(&mut self.input)).await;
            }
        }
        Ok(())
    }

    /// Gives `take` the command's reply, and the token of its `O` flag.
    async fn receive(
        &mut self,
        command: &Command,
        operations: Range<Id>,
        take: impl FnOnce(&Reply, Option<usize>) -> Result<(), Crossed>,
    ) -> Result<(), Ended> {
        loop {
            let unparsed = &self.input[self.parsed..];
            let mut parser = Parser::new(unparsed);
            let taken = match outcome::parse(self.world.scenario.protocol, command, &mut parser) {
                Ok(reply) => take(&reply, parser.opaque),
                Err(Unparsed::Garbled) => Err(Crossed),
                Err(Unparsed::Incomplete) => {
                    self.read_more(operations.clone()).await?;
                    continue;
                }
            };
            if taken.is_err() {
                let shown = unparsed[..unparsed.len().min(100)].escape_ascii();
                let text = format!("`{}` was answered with `{shown}`", command.text);
                self.world.log.report(Kind::CrossedReply, text, operations.collect());
                return Err(Ended);
            }
            self.parsed = self.input.len() - parser.rest.len();
            return Ok(());
        }
    }

    async fn read_more(&mut self, awaited: Range<Id>) -> Result<(), Ended> {
        self.input.drain(..std::mem::take(&mut self.parsed));
        self.input.reserve(4096);
        let known = self.input.len();
        let log = &self.world.log;
        let trouble = match timeout(PATIENCE, self.stream.read_buf(&mut self.input)).await {
            Ok(Ok(1..)) => {
                log.digest(&self.input[known..]);
                return Ok(());
            }
            Ok(_) if self.process.phase() != Phase::Serving => return Err(Ended),
            Ok(_) if self.may_be_closed => {
                log.history().counts.add("excused", "closed for max_buffered", 1);
                return Err(Ended);
            }
            Ok(_) => "the proxy closed a client's connection",
            Err(_) => "a request was never answered",
        };
        log.report(Kind::NoRecovery, trouble.into(), awaited.collect());
        Err(Ended)
    }
}
