//! The commands that clients send, one to a row.
//!
//! A row's text is the command as a client would type it, with `;` between the commands of a
//! transaction. These words are filled in:
//!
//! | Word | Becomes |
//! |---|---|
//! | `$key`, `$keys` | One key, or several |
//! | `$pairs` | Several keys, each followed by a `$value` |
//! | `$value`, `$large`, `$huge` | The operation's token, padded to that size. For Memcached, its length, with the value on the next line |
//! | `$members` | Several members of a set, which all carry the token |
//! | `$ttl`, `$millis` | An expiry time in seconds, where 0 is none, or in milliseconds |
//! | `$cas` | The CAS token that this client last saw for the key |
//! | `$id`, `O$id` | A number that the reply must repeat |
//! | `$cursor` | The cursor of the page before |

use crate::history::Action::{self, Append, Delete, Increment, Read, Remove, Replace, Scan};
use crate::scenario::Content::{self, Counter, Hash, List, Set, Text};
use crate::scenario::Protocol;

pub struct Command {
    pub text: &'static str,
    pub weight: u32,
    /// What its keys may hold. Empty if it has no key.
    pub contents: &'static [Content],
    pub action: Action,
    pub expect: Expect,
}

/// What the reply may be, besides an error. Of a transaction, it is the last command's.
#[derive(Clone, Copy, PartialEq)]
pub enum Expect {
    /// One of the first words if it worked, and one of the second if it didn't. A number is `0` or
    /// `many`.
    Status(&'static [&'static str], &'static [&'static str]),
    /// The key's value, which shows that it worked, or a miss.
    Value,
    /// A value or a miss for each key.
    Values,
    /// A cursor and a page. The client goes on until the cursor is 0.
    Pages,
    Echo,
    Anything,
    /// No reply, and the client must assume that it worked.
    Assumed,
    /// No reply, and the client can't tell whether it worked.
    Unknown,
}

use Expect::{Anything, Assumed, Echo, Pages, Status, Unknown, Value, Values};

impl Command {
    pub fn is_silent(&self) -> bool {
        matches!(self.expect, Assumed | Unknown)
    }
}

const fn row(
    weight: u32,
    text: &'static str,
    contents: &'static [Content],
    action: Action,
    expect: Expect,
) -> Command {
    Command { text, weight, contents, action, expect }
}

/// Every run has these rows, which each table starts with.
pub const GET: usize = 0;
pub const SET: usize = 1;
pub const PING: usize = 2;

pub fn table(protocol: Protocol) -> &'static [Command] {
    match protocol {
        Protocol::Memcached => MEMCACHED,
        Protocol::Redis => REDIS,
    }
}

const NO_KEY: &[Content] = &[];
const STRING: &[Content] = &[Text, Counter];
const ANY: &[Content] = &[Text, Counter, List, Hash, Set];

const STORED: Expect = Status(&["STORED"], &["NOT_STORED", "EXISTS", "NOT_FOUND"]);
const TOUCHED: Expect = Status(&["TOUCHED"], &["NOT_FOUND"]);
const META_STORED: Expect = Status(&["HD"], &["NS", "EX", "NF"]);
const OK: Expect = Status(&["OK"], &["nil"]);
const CHANGED: Expect = Status(&["many"], &["0", "nil"]);
const NUMBER: Expect = Status(&["many", "0"], &[]);

static MEMCACHED: &[Command] = &[
    row(600, "get $key", STRING, Read, Values),
    row(100, "set $key 0 0 $value", STRING, Replace, STORED),
    row(5, "mn", NO_KEY, Read, Status(&["MN"], &[])),
    row(120, "get $keys", STRING, Read, Values),
    row(60, "gets $key", STRING, Read, Values),
    row(20, "gat $ttl $keys", STRING, Read, Values),
    row(100, "mg $key v O$id", STRING, Read, Value),
    row(100, "mg $key v f", STRING, Read, Value),
    row(20, "mg $key v c t O$id", STRING, Read, Value),
    row(10, "mg $key v T100 O$id", STRING, Read, Value),
    row(10, "mg $key v N2 O$id", &[Text], Read, Value),
    row(20, "touch $key $ttl", STRING, Read, TOUCHED),
    row(5, "touch $key -1", STRING, Remove, TOUCHED),
    row(120, "set $key 0 $ttl $value", STRING, Replace, STORED),
    row(60, "set $key 0 $ttl $value noreply", STRING, Replace, Assumed),
    row(5, "set $key 0 -1 $value", STRING, Replace, STORED),
    row(10, "set $key 0 0 $large", &[Text], Replace, STORED),
    row(10, "set $key 0 0 $large noreply", &[Text], Replace, Assumed),
    row(10, "set $key 0 0 $huge", &[Text], Replace, STORED),
    row(10, "set $key 0 0 $huge noreply", &[Text], Replace, Assumed),
    row(40, "ms $key $value T100 O$id", STRING, Replace, META_STORED),
    row(5, "ms $key $huge O$id", &[Text], Replace, META_STORED),
    row(30, "add $key 0 $ttl $value", STRING, Replace, STORED),
    row(10, "add $key 0 $ttl $value noreply", STRING, Replace, Unknown),
    row(20, "replace $key 0 $ttl $value", STRING, Replace, STORED),
    row(30, "cas $key 0 $ttl $value $cas", STRING, Replace, STORED),
    row(10, "ms $key $value ME O$id", STRING, Replace, META_STORED),
    row(60, "append $key 0 0 $value", &[Text], Append, STORED),
    row(10, "append $key 0 0 $value noreply", &[Text], Append, Assumed),
    row(5, "append $key 0 0 $large", &[Text], Append, STORED),
    row(10, "prepend $key 0 0 $value", &[Text], Append, STORED),
    row(10, "ms $key $value MA O$id", &[Text], Append, META_STORED),
    row(50, "incr $key 1", &[Counter], Increment, Value),
    row(10, "incr $key 1 noreply", &[Counter], Increment, Assumed),
    row(20, "ma $key N0 J1 v O$id", &[Counter], Increment, Value),
    row(60, "delete $key", STRING, Delete, Status(&["DELETED", "NOT_FOUND"], &[])),
    row(20, "delete $key noreply", STRING, Delete, Assumed),
    row(20, "md $key O$id", STRING, Delete, Status(&["HD", "NF"], &[])),
    row(3, "flush_all", NO_KEY, Delete, Status(&["OK"], &[])),
    row(2, "flush_all noreply", NO_KEY, Delete, Assumed),
    row(2, "version", NO_KEY, Read, Status(&["VERSION"], &[])),
];

static REDIS: &[Command] = &[
    row(600, "GET $key", STRING, Read, Value),
    row(200, "SET $key $value", STRING, Replace, OK),
    row(10, "ECHO $id", NO_KEY, Read, Echo),
    row(120, "MGET $keys", STRING, Read, Values),
    row(20, "GETEX $key PX $millis", STRING, Read, Value),
    row(80, "LRANGE $key 0 -1", &[List], Read, Value),
    row(80, "HGETALL $key", &[Hash], Read, Value),
    row(50, "SMEMBERS $key", &[Set], Read, Value),
    row(60, "SSCAN $key $cursor COUNT 5", &[Set], Scan, Pages),
    row(10, "MULTI ; PING ; GET $key ; EXEC", STRING, Read, Value),
    row(10, "EXISTS $keys", ANY, Read, NUMBER),
    row(10, "PTTL $key", ANY, Read, Anything),
    row(20, "PEXPIRE $key $millis", ANY, Read, CHANGED),
    row(5, "PERSIST $key", ANY, Read, CHANGED),
    row(5, "EXPIRE $key -1", ANY, Remove, CHANGED),
    row(60, "SET $key $value PX $millis", STRING, Replace, OK),
    row(20, "PSETEX $key $millis $value", STRING, Replace, OK),
    row(5, "SET $key $huge", &[Text], Replace, OK),
    row(30, "MSET $pairs", STRING, Replace, OK),
    row(30, "SET $key $value NX", STRING, Replace, OK),
    row(20, "SET $key $value XX KEEPTTL", STRING, Replace, OK),
    row(10, "SETNX $key $value", STRING, Replace, CHANGED),
    row(10, "GETSET $key $value", STRING, Replace, Value),
    row(10, "WATCH $key ; MULTI ; SET $key $value ; EXEC", STRING, Replace, OK),
    row(10, "MULTI ; DEL $key ; RPUSH $key $value ; EXEC", &[List], Replace, CHANGED),
    row(60, "APPEND $key $value", &[Text], Append, CHANGED),
    row(40, "RPUSH $key $value", &[List], Append, CHANGED),
    row(10, "MULTI ; LPUSH $key $value ; LRANGE $key 0 -1 ; EXEC", &[List], Append, Value),
    row(40, "HSET $key $value .", &[Hash], Append, CHANGED),
    row(15, "SADD $key $members", &[Set], Append, CHANGED),
    row(60, "INCR $key", &[Counter], Increment, Value),
    row(80, "DEL $key", ANY, Delete, NUMBER),
    row(20, "UNLINK $keys", ANY, Delete, NUMBER),
    row(10, "GETDEL $key", STRING, Remove, Value),
    row(2, "FLUSHALL", NO_KEY, Delete, OK),
    row(2, "FLUSHDB", NO_KEY, Delete, OK),
    row(2, "SCAN $cursor COUNT 20", NO_KEY, Read, Pages),
    row(2, "DBSIZE", NO_KEY, Read, NUMBER),
    row(3, "EVAL_RO return 0", NO_KEY, Read, Anything),
    row(3, "EVAL return 0", NO_KEY, Read, Anything),
    row(3, "SINTERCARD 0 x", NO_KEY, Read, Anything),
    row(3, "MULTI ; ECHO $id ; EXEC", NO_KEY, Read, Echo),
];
