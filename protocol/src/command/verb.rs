//! What the code that implements one particular command matches on.

use super::Unit;

/// What a command of [`Scope::Session`](super::Scope::Session) asks of the session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verb {
    Multi,
    /// Also the verb of a whole transaction.
    Exec,
    Discard,
    Watch,
    Unwatch,

    Publish(ChannelKind),
    Subscribe(ChannelKind),
    Unsubscribe(ChannelKind),
    PubSub,

    Scan,
    Keys,
    DbSize,
    RandomKey,
    /// `FLUSHALL`, or Memcached's `flush_all`.
    FlushAll,
    FlushDb,
    Script,
    Function,
    Command,
    /// The `HELP` of a container, such as `OBJECT HELP`.
    Help,

    Ping,
    Echo,
    Quit,
    Reset,
    Hello,
    Auth,
    Select,
    Client,
    Info,
    Time,
    Role,
    /// `CLUSTER`, and the other commands that only a cluster's node takes.
    Cluster,
    Version,
    Stats,
}

/// Redis keeps three separate sets of subscriptions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ChannelKind {
    Channel,
    Pattern,
    Shard,
}

/// What the second word of `SCRIPT`, `FUNCTION` or `CLIENT` asks of the session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Subcommand {
    LoadScript,
    FindScripts,
    /// It changes which scripts or functions a server has, and no server may miss it.
    ChangeCode,
    KillCode,
    Id,
    GetName,
    SetName,
    SetInfo,
    Info,
    List,
    Help,
    /// It would act on a server connection, which other clients share.
    Unavailable,
}

/// What a keyed command does, if it is one on plain values, which a memory pool implements.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Operation {
    Get,
    GetMany,
    GetRange,
    GetAndSet,
    GetAndDelete,
    GetAndRetime,
    Length,
    CommonSubsequence,
    Set,
    SetExpiring(Unit),
    SetMany,
    SetRange,
    /// Stores its values only if all their keys are absent.
    Add,
    Replace,
    CompareAndSet,
    Append,
    Prepend,
    Increment,
    Decrement,
    AddFloat,
    Delete,
    Exists,
    Touch,
    Type,
    ReportExpiry(Unit),
    Expire(Unit),
    Persist,
    Rename,
    RenameIfAbsent,
    Copy,
    Move,
    Dump,
    Restore,
    Encoding,
    IdleTime,
    ReferenceCount,
    MemoryUsage,
    MetaGet,
    MetaSet,
    MetaDelete,
    MetaCounter,
    MetaDebug,
}
