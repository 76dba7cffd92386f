//! The state of a connection: its dialect, its transaction and its watches.

use cacheway_protocol::resp::{self, Value};
use cacheway_protocol::{Dialect, Reply, Request, Verb};

use super::commands::{self, Watch};
use super::database::{database_number, stored_key};
use super::{Answer, as_value, keyspace};
use crate::memory::Memory;
use crate::memory::items::MAX_VALUE;

/// The bytes of values that a transaction's reply may hold. Its later values become errors.
const MAX_RESULTS: usize = MAX_VALUE;

pub(super) struct Session<'a> {
    memory: &'a Memory,
    database: u8,
    pub resp3: bool,
    /// From `MULTI` on: the commands, or the error that has spoiled them. A client's session bounds
    /// both this and `watched`.
    queued: Option<Result<Vec<Request>, Reply>>,
    watched: Vec<Watch>,
}

impl<'a> Session<'a> {
    pub fn new(memory: &'a Memory) -> Session<'a> {
        Session { memory, database: 0, resp3: false, queued: None, watched: Vec::new() }
    }

    pub fn answer(&mut self, request: Request) -> Answer {
        if request.is_exec() {
            return self.execute();
        } else if self.queued.is_some() {
            return self.queue(request);
        }
        let memory = self.memory;
        let args = request.args();
        match request.verb() {
            Some(Verb::Hello) => self.resp3 = args.get(1).is_some_and(|version| version == b"3"),
            Some(Verb::Select) => self.database = database_number(args[1])?,
            Some(Verb::Multi) => self.queued = Some(Ok(Vec::new())),
            Some(Verb::Watch) => self.watch(&args[1..]),
            Some(Verb::Unwatch) => self.watched = Vec::new(),
            Some(Verb::FlushAll) => keyspace::flush(memory, None, &args)?,
            Some(Verb::FlushDb) => keyspace::flush(memory, Some(self.database), &args)?,
            Some(Verb::DbSize) => return Ok(keyspace::size(memory, self.database)),
            Some(Verb::RandomKey) => return Ok(keyspace::random_key(memory, self.database)),
            Some(Verb::Keys) => return keyspace::list(memory, self.database, args[1]),
            Some(Verb::Scan) => return keyspace::scan(memory, self.database, &args),
            _ => {
                let requests = std::slice::from_ref(&request);
                let mut database = commands::lock(memory, self.database, requests, &[]);
                return commands::run(&mut database, &request, &args);
            }
        }
        Ok(Value::ok())
    }

    /// Spoils the transaction, if one is open.
    pub fn refuse(&mut self, error: Reply) -> Reply {
        if let Some(queued @ Ok(_)) = &mut self.queued {
            *queued = Err(error.clone());
        }
        error
    }

    fn queue(&mut self, request: Request) -> Answer {
        commands::check(&request).map_err(|error| self.refuse(error))?;
        if let Some(Ok(queued)) = &mut self.queued {
            queued.push(request);
        }
        Ok(Value::status("QUEUED"))
    }

    fn watch(&mut self, keys: &[&[u8]]) {
        for key in keys.iter().map(|key| stored_key(self.database, key)) {
            let version = self.memory.lock([&key]).peek(&key).map(|item| item.version);
            self.watched.push((key, version));
        }
    }

    fn execute(&mut self) -> Answer {
        let watched = std::mem::take(&mut self.watched);
        let queued = self.queued.take().ok_or_else(|| resp::error("ERR EXEC without MULTI"))?;
        // The client was told QUEUED by its session, so this is its only chance to learn why.
        let queued = queued.map_err(|error| {
            let reason = error.bytes().strip_prefix(b"-ERR").unwrap_or_default().trim_ascii();
            resp::error([b"EXECABORT Transaction discarded because of: ", reason].concat())
        })?;
        let mut database = commands::lock(self.memory, self.database, &queued, &watched);
        let has_changed =
            |(key, version): &Watch| database.items.peek(key).map(|item| item.version) != *version;
        if watched.iter().any(has_changed) {
            let aborted = resp::aborted(Dialect { database: 0, resp3: self.resp3 });
            return Ok(Value::Other(aborted.bytes().clone()));
        }
        let mut room = MAX_RESULTS;
        let result = |request: &Request| {
            let result = commands::run(&mut database, request, &request.args())?;
            room = room.checked_sub(value_bytes(&result)).ok_or_else(|| {
                resp::error("ERR the command ran, but the transaction's reply has no room for this")
            })?;
            Ok(result)
        };
        Ok(Value::Array(queued.iter().map(result).map(as_value).collect()))
    }
}

fn value_bytes(value: &Value) -> usize {
    value.text().map_or(0, <[u8]>::len) + value.items().iter().map(value_bytes).sum::<usize>()
}
