//! The commands that the model knows. Any other is answered as unknown.

use std::ops::RangeInclusive;

use super::keys::{EX, EXAT, PX, PXAT};
use super::keyspace::{Database, Kind};
use super::wire::{Answer, Reply};
use super::{collections, dump, keys, strings};

type Run = fn(&mut Database, &[&[u8]]) -> Answer;

pub struct Command {
    pub name: &'static str,
    /// How many arguments may follow the name.
    pub operands: RangeInclusive<usize>,
    pub growth: Growth,
    pub action: Action,
}

/// Whether a command can take more memory, and so is refused when there is none.
#[derive(PartialEq)]
pub enum Growth {
    None,
    Possible,
}

pub enum Action {
    /// It needs only the selected database and its operands.
    Data(Run),
    FlushAll,
    Select,
    Hello,
    /// Only the `run_id` of it.
    Info,
    Multi,
    Exec,
    Discard,
    Watch,
    Unwatch,
}

/// The commands that change data, and take no more memory.
const OTHER_WRITES: &str = "del unlink pexpire expire pexpireat expireat persist rename renamenx \
                            getdel getex hdel srem lpop rpop flushdb flushall";

impl Command {
    pub fn writes(&self) -> bool {
        self.growth == Growth::Possible || OTHER_WRITES.split(' ').any(|name| name == self.name)
    }

    /// Whether it waits for `EXEC` in a transaction.
    pub fn is_queued(&self) -> bool {
        !matches!(self.action, Action::Multi | Action::Exec | Action::Discard | Action::Watch)
    }
}

pub fn find(name: &[u8]) -> Option<&'static Command> {
    COMMANDS.iter().find(|command| name.eq_ignore_ascii_case(command.name.as_bytes()))
}

const fn special(name: &'static str, operands: RangeInclusive<usize>, action: Action) -> Command {
    Command { name, operands, growth: Growth::None, action }
}

const fn plain(name: &'static str, operands: RangeInclusive<usize>, run: Run) -> Command {
    special(name, operands, Action::Data(run))
}

const fn growing(name: &'static str, operands: RangeInclusive<usize>, run: Run) -> Command {
    Command { name, operands, growth: Growth::Possible, action: Action::Data(run) }
}

const ANY: usize = usize::MAX;

/// The most frequent come first.
static COMMANDS: &[Command] = &[
    plain("get", 1..=1, strings::get),
    growing("set", 2..=ANY, strings::set),
    plain("del", 1..=ANY, keys::delete),
    plain("mget", 1..=ANY, strings::get_many),
    plain("dump", 1..=1, dump::dump),
    growing("restore", 3..=ANY, dump::restore),
    plain("pttl", 1..=1, |db, args| keys::time_left(db, args, PX)),
    plain("ttl", 1..=1, |db, args| keys::time_left(db, args, EX)),
    plain("pexpiretime", 1..=1, |db, args| keys::time_left(db, args, PXAT)),
    plain("expiretime", 1..=1, |db, args| keys::time_left(db, args, EXAT)),
    plain("pexpire", 2..=ANY, |db, args| keys::expire(db, args, PX)),
    plain("expire", 2..=ANY, |db, args| keys::expire(db, args, EX)),
    plain("pexpireat", 2..=ANY, |db, args| keys::expire(db, args, PXAT)),
    plain("expireat", 2..=ANY, |db, args| keys::expire(db, args, EXAT)),
    plain("persist", 1..=1, keys::persist),
    plain("unlink", 1..=ANY, keys::delete),
    plain("exists", 1..=ANY, keys::count_existing),
    plain("touch", 1..=ANY, keys::count_existing),
    plain("type", 1..=1, keys::kind),
    plain("rename", 2..=2, keys::rename),
    plain("renamenx", 2..=2, keys::rename_if_absent),
    plain("scan", 1..=ANY, keys::scan),
    plain("dbsize", 0..=0, |db, _| Ok(Reply::count(db.keys().count()))),
    plain("flushdb", 0..=ANY, keys::flush),
    growing("mset", 2..=ANY, strings::set_many),
    growing("setnx", 2..=2, strings::set_if_absent),
    growing("setex", 3..=3, strings::set_for_seconds),
    growing("psetex", 3..=3, strings::set_for_milliseconds),
    growing("getset", 2..=2, |db, args| strings::set(db, &[args[0], args[1], b"get"])),
    plain("getdel", 1..=1, strings::get_and_delete),
    plain("getex", 1..=ANY, strings::get_and_expire),
    growing("append", 2..=2, strings::append),
    plain("strlen", 1..=1, strings::length),
    growing("incr", 1..=1, |db, args| strings::add(db, args[0], 1)),
    growing("decr", 1..=1, |db, args| strings::add(db, args[0], -1)),
    growing("incrby", 2..=2, strings::increment_by),
    growing("decrby", 2..=2, strings::decrement_by),
    growing("hset", 3..=ANY, collections::set_fields),
    plain("hget", 2..=2, collections::get_field),
    plain("hgetall", 1..=1, collections::get_fields),
    plain("hdel", 2..=ANY, collections::delete_fields),
    plain("hlen", 1..=1, |db, args| Ok(Reply::count(db.parts(args[0], Kind::Hash)?.len() / 2))),
    growing("hincrby", 3..=3, collections::increment_field),
    growing("sadd", 2..=ANY, collections::add_members),
    plain("srem", 2..=ANY, collections::remove_members),
    plain("smembers", 1..=1, collections::members),
    plain("sscan", 2..=ANY, collections::scan_members),
    plain("sismember", 2..=2, collections::is_member),
    plain("scard", 1..=1, |db, args| Ok(Reply::count(db.parts(args[0], Kind::Set)?.len()))),
    growing("lpush", 2..=ANY, |db, args| collections::push(db, args, collections::End::Head)),
    growing("rpush", 2..=ANY, |db, args| collections::push(db, args, collections::End::Tail)),
    plain("lpop", 1..=1, |db, args| collections::pop(db, args, collections::End::Head)),
    plain("rpop", 1..=1, |db, args| collections::pop(db, args, collections::End::Tail)),
    plain("lrange", 3..=3, collections::range),
    plain("llen", 1..=1, |db, args| Ok(Reply::count(db.parts(args[0], Kind::List)?.len()))),
    plain("ping", 0..=1, |_, args| Ok(args.first().map_or(Reply::Status("PONG"), Reply::bulk))),
    plain("echo", 1..=1, |_, args| Ok(Reply::bulk(args[0]))),
    plain("readonly", 0..=0, |_, _| Err("ERR This instance has cluster support disabled")),
    special("flushall", 0..=ANY, Action::FlushAll),
    special("select", 1..=1, Action::Select),
    special("hello", 0..=ANY, Action::Hello),
    special("info", 0..=ANY, Action::Info),
    special("multi", 0..=0, Action::Multi),
    special("exec", 0..=0, Action::Exec),
    special("discard", 0..=0, Action::Discard),
    special("watch", 1..=ANY, Action::Watch),
    special("unwatch", 0..=0, Action::Unwatch),
];
