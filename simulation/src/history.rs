//! What happened in one run: the clients' operations, and the events around them.

use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::Xxh3;

use crate::counts::Counts;

/// An operation's place in the history, which is also the token that it writes.
pub type Id = usize;

#[derive(Default)]
pub struct History {
    /// In the order that clients sent them.
    pub operations: Vec<Operation>,
    pub events: Vec<Event>,
    /// When keys were moved.
    pub moves: Vec<Duration>,
    /// When a proxy first said that a server may hold old values, or lost track of former placements.
    pub first_warning: Option<Duration>,
    pub first_fault: Option<Duration>,
    /// When a server first restarted from a snapshot.
    pub first_restore: Option<Duration>,
    pub exits: Vec<Exit>,
    /// In the order of their times.
    pub copies: Vec<StoredCopy>,
    /// What a stream's target still holds at the end: each key, and the operations that were sent
    /// while the target had it.
    pub left_in_remote: Vec<(usize, Range<Id>)>,
    pub findings: Vec<Finding>,
    pub counts: Counts,
    /// From the end of the last fault to the end of the last trouble, in a run that has faults.
    pub recovery: Option<Duration>,
    /// Of every reply and its time.
    pub digest: Xxh3,
}

/// One command's part on one key.
#[derive(Clone, Debug, Default)]
pub struct Operation {
    pub command: &'static str,
    pub action: Action,
    /// `None` for a flush, and for a read that has no key.
    pub key: Option<usize>,
    pub proxy: usize,
    pub connection: usize,
    pub started: Duration,
    /// `None` if the client left first, so that it may take effect at any later time.
    pub end: Option<End>,
    /// Whether the client was told, or must assume, that it worked.
    pub worked: bool,
    /// Whether no reply would have told it otherwise.
    pub is_assumed: bool,
    pub found: Option<Value>,
    pub error: Option<String>,
}

#[derive(Clone, Copy, Debug)]
pub struct End {
    pub at: Duration,
    /// The first operation that was sent after it.
    pub next: Id,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Action {
    /// Leaves the value as it is. A change of expiry time counts as one.
    #[default]
    Read,
    /// Reads a set page by page.
    Scan,
    /// Stores its token as the whole value.
    Replace,
    /// Adds its token to the value.
    Append,
    /// Adds one to a counter.
    Increment,
    Delete,
    /// Removes the key without being a delete, as an expiry time in the past does.
    Remove,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    /// The writes that it consists of, in ascending order.
    Tokens(Vec<Id>),
    /// `base` is `None` for a counter that started from nothing.
    Counter { base: Option<Id>, increments: usize },
    /// A set that has only some of the members that this write added.
    PartOf(Id),
}

pub struct Event {
    pub at: Duration,
    /// The first operation that was sent after it.
    pub next: Id,
    /// The only key that it concerns, if there is one.
    pub key: Option<usize>,
    pub text: String,
}

/// A value that a route has read from one place, as a server is given it.
pub struct StoredCopy {
    pub at: Duration,
    pub proxy: usize,
    pub key: usize,
}

/// The end of a proxy's process.
pub struct Exit {
    pub at: Duration,
    pub proxy: usize,
    /// Whether the journal had records that its disk had refused.
    pub was_disk_failing: bool,
}

/// Something that the product must not do.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Finding {
    pub kind: Kind,
    pub text: String,
    pub at: Duration,
    /// The operations that show it, which are all on one key or flushes.
    pub witnesses: Vec<Id>,
}

/// The earlier kinds tend to cause the later ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Kind {
    Panic,
    CrossedReply,
    AppliedTwice,
    OldRead,
    /// A whole scan lacked members of a set that nobody was changing.
    LostMembers,
    /// A stream's target kept a key that was changed.
    LostDelete,
    /// The proxy says that all servers are whole, and one lacks its copy of a key.
    LostCopy,
    /// A request got no answer, or the proxy did not return to health once the faults had stopped.
    NoRecovery,
    /// A server that kept answering was marked down, or a dead one wasn't.
    WrongHealth,
    /// A proxy sent something to a server that it had drained.
    DrainIgnored,
}

impl Operation {
    pub fn changes_value(&self) -> bool {
        !matches!(self.action, Action::Read | Action::Scan)
    }

    pub fn is_flush(&self) -> bool {
        self.key.is_none() && self.action == Action::Delete
    }

    /// When its client stopped waiting, which for one that left is never.
    pub fn ended(&self) -> Duration {
        self.end.map_or(Duration::MAX, |end| end.at)
    }
}

impl History {
    /// Whether `first` had to take effect before `second`, or else never.
    pub fn precedes(&self, first: Id, second: Id) -> bool {
        let earlier = &self.operations[first];
        let is_pipelined =
            first < second && earlier.connection == self.operations[second].connection;
        is_pipelined || earlier.end.is_some_and(|end| end.next <= second)
    }
}
