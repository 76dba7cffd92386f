//! The model of Redis: strings, a few commands of hashes, sets and lists, and transactions.

mod collections;
mod dump;
mod generation;
mod keys;
mod keyspace;
mod role;
mod strings;
mod table;
mod wire;

use std::time::Duration;

pub use self::generation::Generation;
pub use self::keyspace::Keyspace;
pub use self::role::Role;

use self::keyspace::{DATABASES, Database};
use self::table::{Action, Command, Growth};
use self::wire::{Answer, OK, Parsed, Reply, Version, integer};
use super::common::{Memory, Step};

const OUT_OF_MEMORY: &str = "OOM command not allowed when used memory > 'maxmemory'.";

#[derive(Default)]
pub struct Redis {
    pub keyspace: Keyspace,
    pub memory: Memory,
    pub role: Role,
    pub has_replicated: bool,
    /// The Unix time of its first request.
    started: Option<Duration>,
    /// Whether it is a replica with `replica-read-only yes`.
    pub is_demoted: bool,
    /// Whether it has fewer replicas than its `min-replicas-to-write`.
    pub lacks_replicas: bool,
    pub run_id: u64,
    /// How many keys it has started with.
    loaded: usize,
}

/// What Redis keeps for one connection.
#[derive(Default)]
pub struct Session {
    database: usize,
    version: Version,
    transaction: Option<Transaction>,
    watches: Vec<Watch>,
}

#[derive(Default)]
struct Transaction {
    queued: Vec<(&'static Command, Vec<Vec<u8>>)>,
    /// A command was refused when it was to be queued, so `EXEC` runs nothing.
    is_doomed: bool,
}

struct Watch {
    database: usize,
    key: Vec<u8>,
    changes: u64,
}

impl Redis {
    pub fn restart(&mut self) {
        self.run_id += 1;
        let Keyspace { scan_seed, generation, .. } = self.keyspace;
        self.keyspace = Keyspace::default();
        self.keyspace.scan_seed = scan_seed;
        self.keyspace.generation = generation;
        self.has_replicated = false;
        self.started = None;
        self.loaded = 0;
    }

    /// Call after [`Self::restart`].
    pub fn load(&mut self, saved: Keyspace) {
        let Keyspace { scan_seed, generation, .. } = self.keyspace;
        self.keyspace = saved;
        self.keyspace.scan_seed = scan_seed;
        self.keyspace.generation = generation;
        self.loaded =
            (0..DATABASES).map(|index| self.keyspace.database(index).keys().count()).sum();
    }

    /// Answers the first request in `input`.
    pub fn step(
        &mut self,
        session: &mut Session,
        input: &[u8],
        now: Duration,
        output: &mut Vec<u8>,
    ) -> Step {
        let (args, length) = match wire::parse(input) {
            Parsed::Request(args, length) => (args, length),
            Parsed::Incomplete => return Step::Incomplete,
            Parsed::Malformed => {
                output.extend_from_slice(b"-ERR Protocol error\r\n");
                return Step::Close;
            }
        };
        let Some(name) = args.first() else { return Step::Took(length) };
        if name.eq_ignore_ascii_case(b"quit") {
            OK.write(session.version, output);
            return Step::Close;
        }
        if let Some(reply) = self.role.answer(&args) {
            reply.write(session.version, output);
            return Step::Took(length);
        }
        self.keyspace.advance_to(now);
        let uptime = now.saturating_sub(*self.started.get_or_insert(now));
        if args.len() == 1 && name.eq_ignore_ascii_case(b"info") {
            Reply::bulk(self.info(now, uptime)).write(session.version, output);
            return Step::Took(length);
        }
        let reply = match (self.admit(session, &args), &mut session.transaction) {
            (Err(error), None) => Reply::Error(error.into()),
            (Err(error), Some(transaction)) => {
                transaction.is_doomed = true;
                Reply::Error(error.into())
            }
            (Ok(command), Some(transaction)) if command.is_queued() => {
                // Redis queues nothing once `EXEC` is sure to fail.
                if !transaction.is_doomed && !self.is_disturbed(&session.watches) {
                    let operands = args[1..].iter().map(|arg| arg.to_vec()).collect();
                    transaction.queued.push((command, operands));
                }
                Reply::Status("QUEUED")
            }
            (Ok(command), _) => self.run(session, command, &args[1..]),
        };
        reply.write(session.version, output);
        Step::Took(length)
    }

    /// The fields that show which process it is, and whether it has been empty.
    fn info(&mut self, now: Duration, uptime: Duration) -> String {
        let mut text = format!(
            "run_id:{:040x}\r\nserver_time_usec:{}\r\nuptime_in_seconds:{}\r\nloading:0\r\naof_enabled:0\r\n\
             total_net_repl_input_bytes:{}\r\nrole:{}\r\nsecond_repl_offset:{}\r\n# Keyspace\r\n",
            self.run_id,
            now.as_micros(),
            uptime.as_secs(),
            u8::from(self.has_replicated),
            if self.is_demoted { "slave" } else { "master" },
            if self.has_replicated { 1 } else { -1 },
        );
        let mut keys = 0;
        for index in 0..DATABASES {
            if let count @ 1.. = self.keyspace.database(index).keys().count() {
                text += &format!("db{index}:keys={count}\r\n");
                keys += count;
            }
        }
        // Each key that it hasn't loaded stands for one change.
        text += &format!("rdb_changes_since_last_save:{}\r\n", keys.saturating_sub(self.loaded));
        if self.keyspace.generation != Generation::Redis6_2 {
            text += &format!("rdb_last_load_keys_loaded:{}\r\n", self.loaded);
        }
        text
    }

    fn refusal_to_write(&self) -> Option<&'static str> {
        if self.is_demoted {
            Some("READONLY You can't write against a read only replica.")
        } else {
            self.lacks_replicas.then_some("NOREPLICAS Not enough good replicas to write.")
        }
    }

    /// The checks that come before a command is run or queued.
    fn admit(&self, session: &Session, args: &[&[u8]]) -> Result<&'static Command, String> {
        let Some(command) = table::find(args[0]) else {
            let quote = |arg: &&[u8]| format!("'{}' ", String::from_utf8_lossy(arg));
            let name = String::from_utf8_lossy(args[0]);
            let rest: String = args[1..].iter().map(quote).collect();
            return Err(format!("ERR unknown command '{name}', with args beginning with: {rest}"));
        };
        if !command.operands.contains(&(args.len() - 1)) {
            return Err(format!("ERR wrong number of arguments for '{}' command", command.name));
        }
        if let Some(refusal) = self.keyspace.generation.refusal(command.name, args.len() - 1) {
            return Err(refusal);
        }
        if let Some(refusal) = self.refusal_to_write()
            && command.writes()
        {
            return Err(refusal.to_owned());
        }
        // A queue takes memory, whatever is in it.
        let is_queued = session.transaction.is_some()
            && !matches!(command.action, Action::Exec | Action::Discard);
        if self.memory == Memory::Exhausted && (command.growth == Growth::Possible || is_queued) {
            return Err(OUT_OF_MEMORY.to_owned());
        }
        Ok(command)
    }

    fn run(&mut self, session: &mut Session, command: &Command, operands: &[&[u8]]) -> Reply {
        let answer = match command.action {
            Action::Data(run) => run(self.keyspace.database(session.database), operands),
            Action::FlushAll => self.flush_all(operands),
            Action::Select => session.select(operands[0]),
            Action::Hello => {
                session.hello(operands, if self.is_demoted { "replica" } else { "master" })
            }
            Action::Info => Ok(Reply::bulk(format!("# Server\r\nrun_id:{:040x}\r\n", self.run_id))),
            Action::Multi if session.transaction.is_some() => {
                Err("ERR MULTI calls can not be nested")
            }
            Action::Multi => {
                session.transaction = Some(Transaction::default());
                Ok(OK)
            }
            Action::Exec => self.exec(session),
            Action::Discard => session.discard(),
            Action::Watch => session.watch(self.keyspace.database(session.database), operands),
            Action::Unwatch => {
                session.watches.clear();
                Ok(OK)
            }
        };
        answer.unwrap_or_else(|error| Reply::Error(error.into()))
    }

    fn flush_all(&mut self, operands: &[&[u8]]) -> Answer {
        for index in 0..DATABASES {
            keys::flush(self.keyspace.database(index), operands)?;
        }
        Ok(OK)
    }

    fn exec(&mut self, session: &mut Session) -> Answer {
        let transaction = session.transaction.take().ok_or("ERR EXEC without MULTI")?;
        let watches = std::mem::take(&mut session.watches);
        let may_grow = transaction.queued.iter().any(|(row, _)| row.growth == Growth::Possible);
        if may_grow && self.memory == Memory::Exhausted {
            let text = format!("EXECABORT Transaction discarded because of: {OUT_OF_MEMORY}");
            return Ok(Reply::Error(text.into()));
        }
        if transaction.is_doomed {
            return Err("EXECABORT Transaction discarded because of previous errors.");
        }
        if let Some(refusal) = self.refusal_to_write()
            && transaction.queued.iter().any(|(row, _)| row.writes())
        {
            let text = format!("EXECABORT Transaction discarded because of: {refusal}");
            return Ok(Reply::Error(text.into()));
        }
        if self.is_disturbed(&watches) {
            return Ok(Reply::NilArray);
        }
        let mut replies = Vec::new();
        for (command, operands) in transaction.queued {
            let operands: Vec<&[u8]> = operands.iter().map(Vec::as_slice).collect();
            replies.push(self.run(session, command, &operands));
        }
        Ok(Reply::Array(replies))
    }

    fn is_disturbed(&mut self, watches: &[Watch]) -> bool {
        watches.iter().any(|watch| {
            self.keyspace.database(watch.database).changes(&watch.key) != watch.changes
        })
    }
}

impl Session {
    fn select(&mut self, index: &[u8]) -> Answer {
        match usize::try_from(integer(index)?) {
            Ok(index) if index < DATABASES => self.database = index,
            _ => return Err("ERR DB index is out of range"),
        }
        Ok(OK)
    }

    fn hello(&mut self, operands: &[&[u8]], role: &str) -> Answer {
        match operands {
            [] => {}
            [b"2", ..] => self.version = Version::Resp2,
            [b"3", ..] => self.version = Version::Resp3,
            _ => return Err("NOPROTO unsupported protocol version"),
        }
        let fields = [
            ("server", Reply::bulk("redis")),
            ("version", Reply::bulk("7.0.15")),
            ("proto", Reply::Integer(self.version as i64)),
            ("id", Reply::Integer(1)),
            ("mode", Reply::bulk("standalone")),
            ("role", Reply::bulk(role)),
            ("modules", Reply::Array(Vec::new())),
        ];
        Ok(Reply::Map(fields.into_iter().map(|(name, value)| (Reply::bulk(name), value)).collect()))
    }

    fn discard(&mut self) -> Answer {
        self.transaction.take().ok_or("ERR DISCARD without MULTI")?;
        self.watches.clear();
        Ok(OK)
    }

    fn watch(&mut self, database: &mut Database, keys: &[&[u8]]) -> Answer {
        if self.transaction.is_some() {
            return Err("ERR WATCH inside MULTI is not allowed");
        }
        for key in keys {
            let changes = database.changes(key);
            self.watches.push(Watch { database: self.database, key: key.to_vec(), changes });
        }
        Ok(OK)
    }
}
