//! The Redis command table. An end-to-end test holds it against a real server's `COMMAND`.

use std::sync::LazyLock;

use super::Absent::{self, *};
use super::Keys;
use crate::command::Effect::{self, *};
use crate::command::{Class, Command, Merge, Protocol, Scope};

const ALL_KEYS: Keys = Keys::Range { first: 1, last: -1, step: 1 };
const ALL_BUT_LAST: Keys = Keys::Range { first: 1, last: -2, step: 1 };
const TWO_KEYS: Keys = Keys::Range { first: 1, last: 2, step: 1 };
const PAIRS: Keys = Keys::Range { first: 1, last: -1, step: 2 };

#[rustfmt::skip]
pub(crate) static ALL: &[Command] = &[
    // Strings
    keyed("get", 2, Read).absent(Nil),
    keyed("mget", -2, Read).keys(ALL_KEYS).absent(Nil).merged(Merge::Elements),
    keyed("strlen", 2, Read).absent(Zero),
    keyed("getrange", 4, Read).absent(EmptyString),
    keyed("substr", 4, Read).absent(EmptyString),
    keyed("lcs", -3, Read).keys(TWO_KEYS),
    keyed("set", -3, Replace).absent(Nil),
    keyed("setex", 4, Replace).absent(Acknowledged),
    keyed("psetex", 4, Replace).absent(Acknowledged),
    keyed("mset", -3, Replace).keys(PAIRS).absent(Acknowledged).merged(Merge::Unanimous),
    keyed("msetnx", -3, Update).keys(PAIRS).absent(Zero),
    keyed("setnx", 3, Update).absent(Zero),
    keyed("getset", 3, Update).absent(Nil),
    keyed("getdel", 2, Update).absent(Nil).deletes(),
    keyed("getex", -2, Retime).absent(Nil),
    keyed("append", 3, Update),
    keyed("setrange", 4, Update),
    keyed("incr", 2, Update),
    keyed("decr", 2, Update),
    keyed("incrby", 3, Update),
    keyed("decrby", 3, Update),
    keyed("incrbyfloat", 3, Update),
    // Keys of any type
    keyed("del", -2, Remove).keys(ALL_KEYS).absent(Zero).merged(Merge::Sum),
    keyed("unlink", -2, Remove).keys(ALL_KEYS).absent(Zero).merged(Merge::Sum),
    keyed("exists", -2, Read).keys(ALL_KEYS).absent(Zero).merged(Merge::Sum),
    keyed("touch", -2, Read).keys(ALL_KEYS).absent(Zero).merged(Merge::Sum),
    keyed("type", 2, Read).absent(NoType),
    keyed("ttl", 2, Read).absent(MinusTwo),
    keyed("pttl", 2, Read).absent(MinusTwo),
    keyed("expiretime", 2, Read).absent(MinusTwo),
    keyed("pexpiretime", 2, Read).absent(MinusTwo),
    keyed("dump", 2, Read).absent(Nil),
    keyed("expire", -3, Retime).absent(Zero),
    keyed("pexpire", -3, Retime).absent(Zero),
    keyed("expireat", -3, Retime).absent(Zero),
    keyed("pexpireat", -3, Retime).absent(Zero),
    keyed("persist", 2, Retime).absent(Zero),
    keyed("restore", -4, Update),
    keyed("restore-asking", -4, Update),
    keyed("rename", 3, Update).keys(TWO_KEYS),
    keyed("renamenx", 3, Update).keys(TWO_KEYS),
    keyed("copy", -3, Update).keys(TWO_KEYS).absent(Zero),
    keyed("move", 3, Update).absent(Zero),
    keyed("migrate", -6, Update).keys(Keys::Migrate),
    keyed("sort", -2, Update).keys(Keys::Sort),
    keyed("sort_ro", -2, Inspect).keys(Keys::Sort).absent(EmptyArray),
    keyed("object|encoding", 3, Read).keys(Keys::At(2)).absent(Nil),
    keyed("object|freq", 3, Read).keys(Keys::At(2)).absent(Nil),
    keyed("object|idletime", 3, Read).keys(Keys::At(2)).absent(Nil),
    keyed("object|refcount", 3, Read).keys(Keys::At(2)).absent(Nil),
    keyed("memory|usage", -3, Read).keys(Keys::At(2)).absent(Nil),
    // Bitmaps and HyperLogLogs
    keyed("getbit", 3, Inspect).absent(Zero),
    keyed("bitcount", -2, Inspect).absent(Zero),
    keyed("bitpos", -3, Inspect),
    keyed("bitfield_ro", -2, Inspect),
    keyed("setbit", 4, Update),
    keyed("bitfield", -2, Update),
    keyed("bitop", -4, Update).keys(Keys::Range { first: 2, last: -1, step: 1 }),
    keyed("pfcount", -2, Inspect).keys(ALL_KEYS).absent(Zero),
    keyed("pfadd", -2, Update),
    keyed("pfmerge", -2, Update).keys(ALL_KEYS),
    // Hashes
    keyed("hget", 3, Inspect).absent(Nil),
    keyed("hmget", -3, Inspect).absent(NilEach),
    keyed("hgetall", 2, Inspect).absent(EmptyMap),
    keyed("hexists", 3, Inspect).absent(Zero),
    keyed("hkeys", 2, Inspect).absent(EmptyArray),
    keyed("hvals", 2, Inspect).absent(EmptyArray),
    keyed("hlen", 2, Inspect).absent(Zero),
    keyed("hstrlen", 3, Inspect).absent(Zero),
    keyed("hrandfield", -2, Inspect).absent(NilOrEmpty),
    keyed("hscan", -3, Inspect).absent(EmptyScan),
    keyed("hset", -4, Update),
    keyed("hmset", -4, Update),
    keyed("hsetnx", 4, Update),
    keyed("hdel", -3, Update).absent(Zero),
    keyed("hincrby", 4, Update),
    keyed("hincrbyfloat", 4, Update),
    // Lists
    keyed("lindex", 3, Inspect).absent(Nil),
    keyed("llen", 2, Inspect).absent(Zero),
    keyed("lpos", -3, Inspect),
    keyed("lrange", 4, Inspect).absent(EmptyArray),
    keyed("lpush", -3, Update),
    keyed("rpush", -3, Update),
    keyed("lpushx", -3, Update).absent(Zero),
    keyed("rpushx", -3, Update).absent(Zero),
    keyed("lpop", -2, Update),
    keyed("rpop", -2, Update),
    keyed("linsert", 5, Update).absent(Zero),
    keyed("lrem", 4, Update).absent(Zero),
    keyed("lset", 4, Update),
    keyed("ltrim", 4, Update),
    keyed("lmove", 5, Update).keys(TWO_KEYS).absent(Nil),
    keyed("rpoplpush", 3, Update).keys(TWO_KEYS).absent(Nil),
    keyed("lmpop", -4, Update).keys(Keys::Counted(1)).absent(NilArray),
    keyed("blpop", -3, Update).keys(ALL_BUT_LAST).absent(NilArray).blocking(),
    keyed("brpop", -3, Update).keys(ALL_BUT_LAST).absent(NilArray).blocking(),
    keyed("blmove", 6, Update).keys(TWO_KEYS).absent(NilArray).blocking(),
    keyed("brpoplpush", 4, Update).keys(TWO_KEYS).absent(NilArray).blocking(),
    keyed("blmpop", -5, Update).keys(Keys::Counted(2)).absent(NilArray).blocking(),
    // Sets
    keyed("scard", 2, Inspect).absent(Zero),
    keyed("sismember", 3, Inspect).absent(Zero),
    keyed("smismember", -3, Inspect).absent(ZeroEach),
    keyed("smembers", 2, Inspect).absent(EmptySet),
    keyed("srandmember", -2, Inspect).absent(NilOrEmpty),
    keyed("sscan", -3, Inspect).absent(EmptyScan),
    keyed("sdiff", -2, Inspect).keys(ALL_KEYS).absent(EmptySet),
    keyed("sinter", -2, Inspect).keys(ALL_KEYS).absent(EmptySet),
    keyed("sunion", -2, Inspect).keys(ALL_KEYS).absent(EmptySet),
    keyed("sintercard", -3, Inspect).keys(Keys::Counted(1)).absent(Zero),
    keyed("sadd", -3, Update),
    keyed("srem", -3, Update).absent(Zero),
    keyed("spop", -2, Update),
    keyed("smove", 4, Update).keys(TWO_KEYS).absent(Zero),
    keyed("sdiffstore", -3, Update).keys(ALL_KEYS).absent(Zero),
    keyed("sinterstore", -3, Update).keys(ALL_KEYS).absent(Zero),
    keyed("sunionstore", -3, Update).keys(ALL_KEYS).absent(Zero),
    // Sorted sets
    keyed("zcard", 2, Inspect).absent(Zero),
    keyed("zcount", 4, Inspect).absent(Zero),
    keyed("zlexcount", 4, Inspect).absent(Zero),
    keyed("zscore", 3, Inspect).absent(Nil),
    keyed("zmscore", -3, Inspect).absent(NilEach),
    keyed("zrank", -3, Inspect).absent(Nil),
    keyed("zrevrank", -3, Inspect).absent(Nil),
    keyed("zrange", -4, Inspect).absent(EmptyArray),
    keyed("zrevrange", -4, Inspect).absent(EmptyArray),
    keyed("zrangebylex", -4, Inspect).absent(EmptyArray),
    keyed("zrevrangebylex", -4, Inspect).absent(EmptyArray),
    keyed("zrangebyscore", -4, Inspect).absent(EmptyArray),
    keyed("zrevrangebyscore", -4, Inspect).absent(EmptyArray),
    keyed("zrandmember", -2, Inspect).absent(NilOrEmpty),
    keyed("zscan", -3, Inspect).absent(EmptyScan),
    keyed("zdiff", -3, Inspect).keys(Keys::Counted(1)).absent(EmptyArray),
    keyed("zinter", -3, Inspect).keys(Keys::Counted(1)).absent(EmptyArray),
    keyed("zunion", -3, Inspect).keys(Keys::Counted(1)).absent(EmptyArray),
    keyed("zintercard", -3, Inspect).keys(Keys::Counted(1)).absent(Zero),
    keyed("zadd", -4, Update),
    keyed("zincrby", 4, Update),
    keyed("zrem", -3, Update).absent(Zero),
    keyed("zremrangebylex", 4, Update).absent(Zero),
    keyed("zremrangebyrank", 4, Update).absent(Zero),
    keyed("zremrangebyscore", 4, Update).absent(Zero),
    keyed("zpopmax", -2, Update).absent(EmptyArray),
    keyed("zpopmin", -2, Update).absent(EmptyArray),
    keyed("zmpop", -4, Update).keys(Keys::Counted(1)).absent(NilArray),
    keyed("zrangestore", -5, Update).keys(TWO_KEYS).absent(Zero),
    keyed("zdiffstore", -4, Update).keys(Keys::FirstAndCounted).absent(Zero),
    keyed("zinterstore", -4, Update).keys(Keys::FirstAndCounted).absent(Zero),
    keyed("zunionstore", -4, Update).keys(Keys::FirstAndCounted).absent(Zero),
    keyed("bzpopmax", -3, Update).keys(ALL_BUT_LAST).absent(NilArray).blocking(),
    keyed("bzpopmin", -3, Update).keys(ALL_BUT_LAST).absent(NilArray).blocking(),
    keyed("bzmpop", -5, Update).keys(Keys::Counted(2)).absent(NilArray).blocking(),
    // Geographic indexes
    keyed("geodist", -4, Inspect).absent(Nil),
    keyed("geohash", -2, Inspect).absent(NilEach),
    keyed("geopos", -2, Inspect),
    keyed("geosearch", -7, Inspect).absent(EmptyArray),
    keyed("georadius_ro", -6, Inspect).absent(EmptyArray),
    keyed("georadiusbymember_ro", -5, Inspect).absent(EmptyArray),
    keyed("geoadd", -5, Update),
    keyed("georadius", -6, Update).keys(Keys::StoreAfter(6)),
    keyed("georadiusbymember", -5, Update).keys(Keys::StoreAfter(5)),
    keyed("geosearchstore", -8, Update).keys(TWO_KEYS).absent(Zero),
    // Streams
    keyed("xlen", 2, Inspect).absent(Zero),
    keyed("xrange", -4, Inspect).absent(EmptyArray),
    keyed("xrevrange", -4, Inspect).absent(EmptyArray),
    keyed("xpending", -3, Inspect),
    keyed("xread", -4, Inspect).keys(Keys::Streams).absent(NilArray).blocking(),
    keyed("xinfo|consumers", 4, Inspect).keys(Keys::At(2)),
    keyed("xinfo|groups", 3, Inspect).keys(Keys::At(2)),
    keyed("xinfo|stream", -3, Inspect).keys(Keys::At(2)),
    keyed("xadd", -5, Update),
    keyed("xdel", -3, Update).absent(Zero),
    keyed("xtrim", -4, Update).absent(Zero),
    keyed("xsetid", -3, Update),
    keyed("xack", -4, Update).absent(Zero),
    keyed("xclaim", -6, Update),
    keyed("xautoclaim", -6, Update),
    keyed("xreadgroup", -7, Update).keys(Keys::Streams).absent(NilArray).blocking(),
    keyed("xgroup|create", -5, Update).keys(Keys::At(2)),
    keyed("xgroup|createconsumer", 5, Update).keys(Keys::At(2)),
    keyed("xgroup|delconsumer", 5, Update).keys(Keys::At(2)),
    keyed("xgroup|destroy", 4, Update).keys(Keys::At(2)),
    keyed("xgroup|setid", -5, Update).keys(Keys::At(2)),
    // Scripts
    keyed("eval", -3, Update).keys(Keys::Counted(2)),
    keyed("evalsha", -3, Update).keys(Keys::Counted(2)),
    keyed("fcall", -3, Update).keys(Keys::Counted(2)),
    keyed("eval_ro", -3, Inspect).keys(Keys::Counted(2)),
    keyed("evalsha_ro", -3, Inspect).keys(Keys::Counted(2)),
    keyed("fcall_ro", -3, Inspect).keys(Keys::Counted(2)),
    // Transactions. WATCH and EXEC must run where the current state is, as an update does.
    session("watch", -2).then_routed(ALL_KEYS),
    session("exec", 1).then_routed(Keys::None),
    session("multi", 1),
    session("discard", 1),
    session("unwatch", 1),
    // Publish and subscribe
    session("publish", 3).unrepeatable(),
    session("spublish", 3).unrepeatable(),
    session("subscribe", -2),
    session("psubscribe", -2),
    session("ssubscribe", -2),
    session("unsubscribe", -1),
    session("punsubscribe", -1),
    session("sunsubscribe", -1),
    session("pubsub", -2),
    // Commands for every server
    session("scan", -2),
    session("keys", 2),
    session("dbsize", 1),
    session("randomkey", 1),
    session("flushall", -1).unrepeatable(),
    session("flushdb", -1).unrepeatable(),
    session("script", -2),
    session("function", -2),
    // The connection
    session("ping", -1),
    session("echo", 2),
    session("quit", -1),
    session("reset", 1),
    session("hello", -1),
    session("auth", -2),
    session("select", 2),
    session("client", -2),
    session("command", -1),
    session("info", -1),
    session("time", 1),
    session("role", 1),
    session("readonly", 1),
    session("readwrite", 1),
    session("asking", 1),
    session("cluster", -2),
    // Containers
    keyed("object", -2, Read).keyless(Scope::Container),
    keyed("memory", -2, Read).keyless(Scope::Container),
    keyed("xinfo", -2, Read).keyless(Scope::Container),
    keyed("xgroup", -2, Read).keyless(Scope::Container),
    session("object|help", 2),
    session("memory|help", 2),
    session("xinfo|help", 2),
    session("xgroup|help", 2),
    // Administration of one server
    refused("acl", -2),
    refused("bgrewriteaof", 1),
    refused("bgsave", -1),
    refused("config", -2),
    refused("debug", -2),
    refused("failover", -1),
    refused("lastsave", 1),
    refused("latency", -2),
    refused("lolwut", -1),
    refused("module", -2),
    refused("monitor", 1),
    refused("pfdebug", 3),
    refused("pfselftest", 1),
    refused("psync", -3),
    refused("replconf", -1),
    refused("replicaof", 3),
    refused("save", 1),
    refused("shutdown", -1),
    refused("slaveof", 3),
    refused("slowlog", -2),
    refused("swapdb", 3),
    refused("sync", 1),
    refused("wait", 3),
    refused("memory|doctor", 2),
    refused("memory|malloc-stats", 2),
    refused("memory|purge", 2),
    refused("memory|stats", 2),
];

/// Rows that the commonest paths use without a search.
pub(crate) static GET: &Command = row("get");
pub(crate) static DEL: &Command = row("del");

const fn row(name: &str) -> &'static Command {
    let mut index = 0;
    while !ALL[index].name.eq_ignore_ascii_case(name) {
        index += 1;
    }
    &ALL[index]
}

/// A command whose first argument is its only key, unless `keys` says otherwise.
const fn keyed(name: &'static str, arity: i8, effect: Effect) -> Command {
    Command {
        arity,
        is_plain: !matches!(effect, Retime),
        ..Command::new(Protocol::Redis, name, effect)
    }
}

const fn session(name: &'static str, arity: i8) -> Command {
    keyed(name, arity, Read).keyless(Scope::Session)
}

const fn refused(name: &'static str, arity: i8) -> Command {
    keyed(name, arity, Read).keyless(Scope::Refused)
}

impl Command {
    const fn keys(self, keys: Keys) -> Command {
        Command { keys, is_plain: false, ..self }
    }

    const fn absent(self, absent: Absent) -> Command {
        Command { absent, ..self }
    }

    const fn blocking(self) -> Command {
        Command { blocks: true, ..self }
    }

    const fn deletes(self) -> Command {
        Command { class: Class::Delete, ..self }
    }

    const fn unrepeatable(self) -> Command {
        Command { effect: Update, ..self }
    }

    /// The session sees it first, and then hands it to the route tree.
    const fn then_routed(self, keys: Keys) -> Command {
        Command { keys, class: Class::Write, effect: Update, ..self }
    }
}

/// Stands for `EXEC` in a transaction that changes no key, so that routes needn't look inside.
pub(super) static EXEC_OF_READS: Command = session("exec", 1).then_routed(Keys::None);

/// Stands for a command that the proxy makes and clients can't send.
pub(super) static UNLISTED: Command = session("unlisted", -1);

const SLOT_BITS: u32 = 11;
const SLOTS: usize = 1 << SLOT_BITS;

/// An open-addressed table, mostly empty, so a lookup is one multiplication and one comparison.
static INDEX: LazyLock<Box<[Option<Row>; SLOTS]>> = LazyLock::new(|| {
    let mut index = Box::new([None; SLOTS]);
    for command in ALL {
        let ending = ending_of(command.name.as_bytes());
        let mut slot = first_slot(ending);
        while index[slot].is_some() {
            slot = (slot + 1) % SLOTS;
        }
        index[slot] = Some((ending, command));
    }
    index
});

type Row = (u64, &'static Command);

/// The last eight bytes of a name in lower case, which for most names is all of it.
#[inline]
fn ending_of(name: &[u8]) -> u64 {
    let pack = |packed: u64, byte: &u8| packed << 8 | u64::from(byte.to_ascii_lowercase());
    match name {
        [first, second, third] => pack(pack(pack(0, first), second), third),
        _ => name[name.len().saturating_sub(8)..].iter().fold(0, pack),
    }
}

#[inline]
fn first_slot(packed: u64) -> usize {
    (packed.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> (64 - SLOT_BITS)) as usize
}

#[inline]
fn find_row(name: &[u8]) -> Option<&'static Command> {
    let (index, ending) = (&**INDEX, ending_of(name));
    let mut slot = first_slot(ending);
    loop {
        let (its_ending, command) = index[slot]?;
        if its_ending == ending
            && name.len() == command.name.len()
            && (name.len() <= 8 || super::is(name, command.name))
        {
            return Some(command);
        }
        slot = (slot + 1) % SLOTS;
    }
}

/// A command by name, in any case. Subcommands, whose names are all longer than eight, aren't found.
#[inline]
pub(crate) fn find(name: &[u8]) -> Option<&'static Command> {
    find_row(name).filter(|_| name.len() <= 8 || !name.contains(&b'|'))
}

pub(crate) fn find_subcommand(container: &Command, name: &[u8]) -> Option<&'static Command> {
    find_row(&[container.name.as_bytes(), b"|", name.get(..32).unwrap_or(name)].concat())
}

/// The row for a command's arguments, which is a subcommand's if it has one.
pub(crate) fn resolve(args: &[&[u8]]) -> Option<&'static Command> {
    match find(args.first()?)? {
        container if container.scope == Scope::Container => {
            find_subcommand(container, args.get(1)?)
        }
        command => Some(command),
    }
}

pub(crate) fn runs_code(command: &Command) -> bool {
    command.name.starts_with("eval") || command.name.starts_with("fcall")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_row_is_found_by_its_name_in_any_case() {
        for command in ALL {
            let name = command.name.to_uppercase();
            let args: Vec<_> = name.split('|').map(str::as_bytes).collect();
            let found =
                if command.scope == Scope::Container { find(args[0]) } else { resolve(&args) };
            assert!(found.is_some_and(|found| found.is(command)), "{name}");
        }
        assert!(find(b"object|encoding").is_none());
    }
}
