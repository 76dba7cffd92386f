//! The Redis command table. An end-to-end test holds it against a real server's `COMMAND`.

use super::Absent::{self, *};
use super::ChannelKind::{Channel, Pattern, Shard};
use super::Effect::{self, *};
use super::OnRefusal::PartlyWritten;
use super::{
    Class, Code, Command, DatabaseAt, EX, EXAT, ExpiryAt, Keys, Merge, Operation as Op, Options,
    PX, PXAT, Protocol, ReplyKeys, Role, Scope, Subcommand as Sub, TimeoutAt, Unit, Varies, Verb,
};

const ALL_KEYS: Keys = Keys::Range { first: 1, last: -1, step: 1 };
const ALL_BUT_LAST: Keys = Keys::Range { first: 1, last: -2, step: 1 };
const TWO_KEYS: Keys = Keys::Range { first: 1, last: 2, step: 1 };
const PAIRS: Keys = Keys::Range { first: 1, last: -1, step: 2 };

type Known = &'static [(&'static str, Role)];

pub(crate) const SET_OPTIONS: Known = &[
    ("ex", Role::Time(EX)),
    ("px", Role::Time(PX)),
    ("exat", Role::Time(EXAT)),
    ("pxat", Role::Time(PXAT)),
    ("keepttl", Role::KeepsTime),
    ("nx", Role::IfAbsent),
    ("get", Role::ReturnsOld),
    // Newer servers compare the old value, or its digest, with an operand.
    ("ifeq", Role::Other(1)),
    ("ifne", Role::Other(1)),
    ("ifdeq", Role::Other(1)),
    ("ifdne", Role::Other(1)),
];
const GETEX_OPTIONS: Known = &[
    ("ex", Role::Time(EX)),
    ("px", Role::Time(PX)),
    ("exat", Role::Time(EXAT)),
    ("pxat", Role::Time(PXAT)),
    ("persist", Role::RemovesTime),
];
const RESTORE_OPTIONS: Known = &[
    ("replace", Role::Overwrites),
    ("absttl", Role::AbsoluteTime),
    ("idletime", Role::Other(1)),
    ("freq", Role::Other(1)),
];
const COPY_OPTIONS: Known = &[("db", Role::Database)];
const MIGRATE_OPTIONS: Known =
    &[("auth", Role::Other(1)), ("auth2", Role::Other(2)), ("keys", Role::KeysFollow)];
const SORT_OPTIONS: Known = &[
    ("by", Role::Pattern),
    ("get", Role::Pattern),
    ("limit", Role::Other(2)),
    ("store", Role::Destination),
];
const RADIUS_OPTIONS: Known =
    &[("count", Role::Other(1)), ("store", Role::Destination), ("storedist", Role::Destination)];
const XREAD_OPTIONS: Known = &[
    ("group", Role::Other(2)),
    ("count", Role::Other(1)),
    ("block", Role::Timeout),
    ("streams", Role::KeysFollow),
];

type Subcommands = &'static [(Sub, &'static [&'static str])];

const SCRIPT_SUBCOMMANDS: Subcommands = &[
    (Sub::LoadScript, &["load"]),
    (Sub::FindScripts, &["exists"]),
    (Sub::ChangeCode, &["flush"]),
    (Sub::KillCode, &["kill"]),
    (Sub::Unavailable, &["debug"]),
];
const FUNCTION_SUBCOMMANDS: Subcommands =
    &[(Sub::ChangeCode, &["load", "flush", "delete", "restore"]), (Sub::KillCode, &["kill"])];
const CLIENT_SUBCOMMANDS: Subcommands = &[
    (Sub::Id, &["id"]),
    (Sub::GetName, &["getname"]),
    (Sub::SetName, &["setname"]),
    (Sub::SetInfo, &["setinfo"]),
    (Sub::Info, &["info"]),
    (Sub::List, &["list"]),
    (Sub::Help, &["help"]),
    (Sub::Unavailable, &["kill", "pause", "unpause", "unblock", "reply", "no-evict", "no-touch"]),
    (Sub::Unavailable, &["tracking", "trackinginfo", "caching", "getredir"]),
];

const READS_UNLESS_STORED: Varies = Varies::Without(Role::Destination, Inspect);

#[rustfmt::skip]
pub(crate) static ALL: &[Command] = &[
    // Strings
    keyed("get", 2, Read).does(Op::Get).absent(Nil).fetches(),
    keyed("mget", -2, Read).does(Op::GetMany).keys(ALL_KEYS).absent(Nil)
        .merged(Merge::Elements).fetches(),
    keyed("strlen", 2, Read).does(Op::Length).absent(Zero),
    keyed("getrange", 4, Read).does(Op::GetRange).absent(EmptyString),
    keyed("substr", 4, Read).does(Op::GetRange).absent(EmptyString),
    keyed("lcs", -3, Read).does(Op::CommonSubsequence).keys(TWO_KEYS),
    keyed("set", -3, Replace).does(Op::Set).absent(Nil).options(3, SET_OPTIONS)
        .varies(Varies::WithMoreThanTime(Update)).expiry(ExpiryAt::Option),
    keyed("setex", 4, Replace).does(Op::SetExpiring(EX)).absent(Acknowledged)
        .expiry(ExpiryAt::BeforeValue(EX)),
    keyed("psetex", 4, Replace).does(Op::SetExpiring(PX)).absent(Acknowledged)
        .expiry(ExpiryAt::BeforeValue(PX)),
    keyed("mset", -3, Replace).does(Op::SetMany).keys(PAIRS).absent(Acknowledged)
        .merged(Merge::Unanimous).expiry(ExpiryAt::NeverForValues),
    keyed("msetnx", -3, Update).does(Op::Add).keys(PAIRS).absent(Zero),
    keyed("setnx", 3, Update).does(Op::Add).absent(Zero).adds(),
    keyed("getset", 3, Update).does(Op::GetAndSet).absent(Nil),
    keyed("getdel", 2, Update).does(Op::GetAndDelete).absent(Nil).deletes(),
    keyed("getex", -2, Retime).does(Op::GetAndRetime).absent(Nil).options(2, GETEX_OPTIONS)
        .varies(Varies::WithNoOption(Read)).expiry(ExpiryAt::Option).also_reads(),
    keyed("append", 3, Update).does(Op::Append),
    keyed("setrange", 4, Update).does(Op::SetRange),
    keyed("incr", 2, Update).does(Op::Increment),
    keyed("decr", 2, Update).does(Op::Decrement),
    keyed("incrby", 3, Update).does(Op::Increment),
    keyed("decrby", 3, Update).does(Op::Decrement),
    keyed("incrbyfloat", 3, Update).does(Op::AddFloat),
    // Keys of any type
    keyed("del", -2, Remove).does(Op::Delete).keys(ALL_KEYS).absent(Zero).merged(Merge::Sum),
    keyed("unlink", -2, Remove).does(Op::Delete).keys(ALL_KEYS).absent(Zero).merged(Merge::Sum),
    keyed("exists", -2, Read).does(Op::Exists).keys(ALL_KEYS).absent(Zero).merged(Merge::Sum),
    keyed("touch", -2, Read).does(Op::Touch).keys(ALL_KEYS).absent(Zero).merged(Merge::Sum).volatile(),
    keyed("type", 2, Read).does(Op::Type).absent(NoType),
    keyed("ttl", 2, Read).does(Op::ReportExpiry(EX)).absent(MinusTwo).volatile(),
    keyed("pttl", 2, Read).does(Op::ReportExpiry(PX)).absent(MinusTwo).volatile(),
    keyed("expiretime", 2, Read).does(Op::ReportExpiry(EXAT)).absent(MinusTwo).volatile(),
    keyed("pexpiretime", 2, Read).does(Op::ReportExpiry(PXAT)).absent(MinusTwo).volatile(),
    keyed("dump", 2, Read).does(Op::Dump).absent(Nil),
    expire("expire", EX),
    expire("pexpire", PX),
    expire("expireat", EXAT),
    expire("pexpireat", PXAT),
    keyed("persist", 2, Retime).does(Op::Persist).absent(Zero).expiry(ExpiryAt::NeverForKey),
    restore("restore").does(Op::Restore),
    restore("restore-asking"),
    keyed("rename", 3, Update).does(Op::Rename).keys(TWO_KEYS),
    keyed("renamenx", 3, Update).does(Op::RenameIfAbsent).keys(TWO_KEYS),
    keyed("copy", -3, Update).does(Op::Copy).keys(TWO_KEYS).absent(Zero).options(3, COPY_OPTIONS)
        .other_database(DatabaseAt::Option),
    keyed("move", 3, Update).does(Op::Move).absent(Zero).other_database(DatabaseAt::Last),
    keyed("migrate", -6, Update).keys(Keys::Migrate).options(6, MIGRATE_OPTIONS)
        .far_reaching().on_refusal(PartlyWritten),
    keyed("sort", -2, Update).keys(Keys::Sort).options(2, SORT_OPTIONS)
        .varies(READS_UNLESS_STORED),
    keyed("sort_ro", -2, Inspect).keys(Keys::Sort).absent(EmptyArray).options(2, SORT_OPTIONS)
        .volatile(),
    keyed("object|encoding", 3, Read).does(Op::Encoding).keys(Keys::At(2)).absent(Nil).volatile(),
    keyed("object|freq", 3, Read).keys(Keys::At(2)).absent(Nil).volatile(),
    keyed("object|idletime", 3, Read).does(Op::IdleTime).keys(Keys::At(2)).absent(Nil).volatile(),
    keyed("object|refcount", 3, Read).does(Op::ReferenceCount).keys(Keys::At(2)).absent(Nil).volatile(),
    keyed("memory|usage", -3, Read).does(Op::MemoryUsage).keys(Keys::At(2)).absent(Nil).volatile(),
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
    keyed("hrandfield", -2, Inspect).absent(NilOrEmpty).volatile(),
    keyed("hscan", -3, Inspect).absent(EmptyScan).cursor(2),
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
    keyed("lmpop", -4, Update).keys(Keys::Counted(1)).absent(NilArray).pops(),
    keyed("blpop", -3, Update).keys(ALL_BUT_LAST).absent(NilArray).blocking(TimeoutAt::Last).pops(),
    keyed("brpop", -3, Update).keys(ALL_BUT_LAST).absent(NilArray).blocking(TimeoutAt::Last).pops(),
    keyed("blmove", 6, Update).keys(TWO_KEYS).absent(NilArray).blocking(TimeoutAt::Last),
    keyed("brpoplpush", 4, Update).keys(TWO_KEYS).absent(NilArray).blocking(TimeoutAt::Last),
    keyed("blmpop", -5, Update).keys(Keys::Counted(2)).absent(NilArray).blocking(TimeoutAt::First).pops(),
    // Sets
    keyed("scard", 2, Inspect).absent(Zero),
    keyed("sismember", 3, Inspect).absent(Zero),
    keyed("smismember", -3, Inspect).absent(ZeroEach),
    keyed("smembers", 2, Inspect).absent(EmptySet),
    keyed("srandmember", -2, Inspect).absent(NilOrEmpty).volatile(),
    keyed("sscan", -3, Inspect).absent(EmptyScan).cursor(2),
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
    keyed("zrandmember", -2, Inspect).absent(NilOrEmpty).volatile(),
    keyed("zscan", -3, Inspect).absent(EmptyScan).cursor(2),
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
    keyed("zmpop", -4, Update).keys(Keys::Counted(1)).absent(NilArray).pops(),
    keyed("zrangestore", -5, Update).keys(TWO_KEYS).absent(Zero),
    keyed("zdiffstore", -4, Update).keys(Keys::FirstAndCounted).absent(Zero),
    keyed("zinterstore", -4, Update).keys(Keys::FirstAndCounted).absent(Zero),
    keyed("zunionstore", -4, Update).keys(Keys::FirstAndCounted).absent(Zero),
    keyed("bzpopmax", -3, Update).keys(ALL_BUT_LAST).absent(NilArray).blocking(TimeoutAt::Last).pops(),
    keyed("bzpopmin", -3, Update).keys(ALL_BUT_LAST).absent(NilArray).blocking(TimeoutAt::Last).pops(),
    keyed("bzmpop", -5, Update).keys(Keys::Counted(2)).absent(NilArray).blocking(TimeoutAt::First).pops(),
    // Geographic indexes
    keyed("geodist", -4, Inspect).absent(Nil),
    keyed("geohash", -2, Inspect).absent(NilEach),
    keyed("geopos", -2, Inspect),
    keyed("geosearch", -7, Inspect).absent(EmptyArray),
    keyed("georadius_ro", -6, Inspect).absent(EmptyArray),
    keyed("georadiusbymember_ro", -5, Inspect).absent(EmptyArray),
    keyed("geoadd", -5, Update),
    keyed("georadius", -6, Update).keys(Keys::FirstAndDestination).options(6, RADIUS_OPTIONS)
        .varies(READS_UNLESS_STORED),
    keyed("georadiusbymember", -5, Update).keys(Keys::FirstAndDestination).options(5, RADIUS_OPTIONS)
        .varies(READS_UNLESS_STORED),
    keyed("geosearchstore", -8, Update).keys(TWO_KEYS).absent(Zero),
    // Streams
    keyed("xlen", 2, Inspect).absent(Zero),
    keyed("xrange", -4, Inspect).absent(EmptyArray),
    keyed("xrevrange", -4, Inspect).absent(EmptyArray),
    keyed("xpending", -3, Inspect).volatile(),
    keyed("xread", -4, Inspect).reads_streams(),
    keyed("xinfo|consumers", 4, Inspect).keys(Keys::At(2)).volatile(),
    keyed("xinfo|groups", 3, Inspect).keys(Keys::At(2)).volatile(),
    keyed("xinfo|stream", -3, Inspect).keys(Keys::At(2)).volatile(),
    keyed("xadd", -5, Update),
    keyed("xdel", -3, Update).absent(Zero),
    keyed("xtrim", -4, Update).absent(Zero),
    keyed("xsetid", -3, Update),
    keyed("xack", -4, Update).absent(Zero),
    keyed("xclaim", -6, Update),
    keyed("xautoclaim", -6, Update),
    keyed("xreadgroup", -7, Update).reads_streams(),
    keyed("xgroup|create", -5, Update).keys(Keys::At(2)),
    keyed("xgroup|createconsumer", 5, Update).keys(Keys::At(2)),
    keyed("xgroup|delconsumer", 5, Update).keys(Keys::At(2)),
    keyed("xgroup|destroy", 4, Update).keys(Keys::At(2)),
    keyed("xgroup|setid", -5, Update).keys(Keys::At(2)),
    // Scripts
    keyed("eval", -3, Update).runs(Code::Script),
    keyed("evalsha", -3, Update).runs(Code::CachedScript),
    keyed("fcall", -3, Update).runs(Code::Function),
    keyed("eval_ro", -3, Inspect).runs(Code::Script),
    keyed("evalsha_ro", -3, Inspect).runs(Code::CachedScript),
    keyed("fcall_ro", -3, Inspect).runs(Code::Function),
    // Transactions. WATCH and EXEC must run where the current state is, as an update does.
    session("watch", -2, Verb::Watch).then_routed(ALL_KEYS),
    session("exec", 1, Verb::Exec).then_routed(Keys::None).expiry(ExpiryAt::Missing),
    session("multi", 1, Verb::Multi),
    session("discard", 1, Verb::Discard),
    session("unwatch", 1, Verb::Unwatch),
    // Publish and subscribe
    session("publish", 3, Verb::Publish(Channel)).unrepeatable(),
    session("spublish", 3, Verb::Publish(Shard)).unrepeatable(),
    session("subscribe", -2, Verb::Subscribe(Channel)),
    session("psubscribe", -2, Verb::Subscribe(Pattern)),
    session("ssubscribe", -2, Verb::Subscribe(Shard)),
    session("unsubscribe", -1, Verb::Unsubscribe(Channel)),
    session("punsubscribe", -1, Verb::Unsubscribe(Pattern)),
    session("sunsubscribe", -1, Verb::Unsubscribe(Shard)),
    session("pubsub", -2, Verb::PubSub).far_reaching(),
    // Commands for every server
    session("scan", -2, Verb::Scan).cursor(1).far_reaching(),
    session("keys", 2, Verb::Keys).far_reaching(),
    session("dbsize", 1, Verb::DbSize).far_reaching(),
    session("randomkey", 1, Verb::RandomKey).far_reaching(),
    session("flushall", -1, Verb::FlushAll).unrepeatable().far_reaching(),
    session("flushdb", -1, Verb::FlushDb).unrepeatable().far_reaching(),
    session("script", -2, Verb::Script).subcommands(SCRIPT_SUBCOMMANDS),
    session("function", -2, Verb::Function).subcommands(FUNCTION_SUBCOMMANDS),
    // The connection
    session("ping", -1, Verb::Ping),
    session("echo", 2, Verb::Echo),
    session("quit", -1, Verb::Quit),
    session("reset", 1, Verb::Reset),
    session("hello", -1, Verb::Hello),
    session("auth", -2, Verb::Auth),
    session("select", 2, Verb::Select),
    session("client", -2, Verb::Client).subcommands(CLIENT_SUBCOMMANDS),
    session("command", -1, Verb::Command),
    session("info", -1, Verb::Info),
    session("time", 1, Verb::Time),
    session("role", 1, Verb::Role),
    session("readonly", 1, Verb::Cluster),
    session("readwrite", 1, Verb::Cluster),
    session("asking", 1, Verb::Cluster),
    session("cluster", -2, Verb::Cluster),
    // Containers
    keyed("object", -2, Read).keyless(Scope::Container),
    keyed("memory", -2, Read).keyless(Scope::Container),
    keyed("xinfo", -2, Read).keyless(Scope::Container),
    keyed("xgroup", -2, Read).keyless(Scope::Container),
    session("object|help", 2, Verb::Help),
    session("memory|help", 2, Verb::Help),
    session("xinfo|help", 2, Verb::Help),
    session("xgroup|help", 2, Verb::Help),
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

/// Rows that are used without a search.
pub(crate) static GET: &Command = row("get");
pub(crate) static DEL: &Command = row("del");

/// Stands for `EXEC` in a transaction that changes no key, so that routes needn't look inside.
pub(crate) static EXEC_OF_READS: Command = Command { ..*row("exec") };

/// The rows of a copy by type: the transaction that stores a structure, and the read of fields' times.
pub(crate) static EXEC_OF_COPY: Command = Command { ..*row("exec") };
pub(crate) static FIELD_DEADLINES: Command = keyed("hpexpiretime", -5, Inspect).volatile();

/// Stands for a command that the proxy makes and clients can't send.
pub(crate) static UNLISTED: Command = keyed("unlisted", -1, Read).keyless(Scope::Session);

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
        expiry: if matches!(effect, Update) { ExpiryAt::Missing } else { ExpiryAt::Nowhere },
        ..Command::new(Protocol::Redis, name, effect)
    }
}

const fn expire(name: &'static str, unit: Unit) -> Command {
    let row = keyed(name, -3, Retime).does(Op::Expire(unit)).absent(Zero).options(3, &[]);
    row.varies(Varies::WithAnyOption(Update)).expiry(ExpiryAt::AfterKey(unit))
}

const fn restore(name: &'static str) -> Command {
    let row = keyed(name, -4, Update).options(4, RESTORE_OPTIONS);
    row.varies(Varies::With(Role::Overwrites, Replace)).expiry(ExpiryAt::BeforeDump)
}

const fn session(name: &'static str, arity: i8, verb: Verb) -> Command {
    keyed(name, arity, Read).session(verb)
}

const fn refused(name: &'static str, arity: i8) -> Command {
    keyed(name, arity, Read).keyless(Scope::Refused)
}

impl Command {
    const fn keys(self, keys: Keys) -> Command {
        Command { keys, is_plain: false, ..self }
    }

    const fn options(self, from: u8, known: Known) -> Command {
        Command { options: Some(Options { from, known }), ..self }
    }

    const fn subcommands(self, subcommands: Subcommands) -> Command {
        Command { subcommands, ..self }
    }

    const fn varies(self, varies: Varies) -> Command {
        Command { varies, ..self }
    }

    const fn absent(self, absent: Absent) -> Command {
        Command { absent, ..self }
    }

    const fn blocking(self, timeout: TimeoutAt) -> Command {
        Command { blocks: true, timeout: Some(timeout), ..self }
    }

    const fn pops(self) -> Command {
        Command { reply_keys: Some(ReplyKeys::Popped), ..self }
    }

    const fn reads_streams(self) -> Command {
        let row = self.keys(Keys::Streams).options(1, XREAD_OPTIONS).blocking(TimeoutAt::Option);
        Command { reply_keys: Some(ReplyKeys::Streams), ..row.absent(NilArray).volatile() }
    }

    const fn cursor(self, at: u8) -> Command {
        Command { cursor: Some(at), ..self.volatile() }
    }

    const fn runs(self, code: Code) -> Command {
        let row = self.keys(Keys::Counted(2)).far_reaching().on_refusal(PartlyWritten);
        Command { code: Some(code), ..row.volatile() }
    }

    const fn other_database(self, at: DatabaseAt) -> Command {
        Command { other_database: Some(at), ..self }
    }

    const fn deletes(self) -> Command {
        Command { class: Class::Delete, ..self.expiry(ExpiryAt::Nowhere) }
    }

    const fn unrepeatable(self) -> Command {
        Command { effect: Update, ..self }
    }

    /// The session sees it first, and then hands it to the route tree.
    const fn then_routed(self, keys: Keys) -> Command {
        Command { keys, class: Class::Write, effect: Update, ..self }
    }
}
