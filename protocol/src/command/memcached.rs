//! The Memcached command table.

use super::Effect::{self, Read, Remove, Replace, Retime, Update};
use super::ExpiryAt::{MetaFlags, Word};
use super::OnRefusal::DroppedIfNoRoom;
use super::Syntax::{self, *};
use super::{Command, Merge, Operation as Op, Protocol, Verb};

macro_rules! commands {
    ($($id:ident = $command:expr;)*) => {
        $(pub(crate) static $id: Command = $command;)*
        pub(super) static ALL: &[&Command] = &[$(&$id),*];
    };
}

commands! {
    GET = retrieval("get", Read).does(Op::Get).fetches();
    SET = row("set", Storage, Replace).does(Op::Set).expiry(Word(1)).on_refusal(DroppedIfNoRoom);
    MG = row("mg", MetaGet, Read).does(Op::MetaGet).expiry(MetaFlags).fetches().also_reads();
    // memcached drops the old value in every mode of `ms`, even those that only add or append.
    MS = row("ms", MetaSet, Replace).does(Op::MetaSet).expiry(MetaFlags).on_refusal(DroppedIfNoRoom);
    DELETE = row("delete", Delete, Remove).does(Op::Delete);
    MD = row("md", MetaDelete, Remove).does(Op::MetaDelete).expiry(MetaFlags);
    GETS = retrieval("gets", Read).does(Op::Get).fetches().with_token();
    GAT = retrieval("gat", Retime).does(Op::GetAndRetime).expiry(Word(0)).also_reads();
    GATS = retrieval("gats", Retime).does(Op::GetAndRetime).expiry(Word(0)).also_reads().with_token();
    ADD = row("add", Storage, Update).does(Op::Add).expiry(Word(1)).adds();
    REPLACE = row("replace", Storage, Update).does(Op::Replace).expiry(Word(1));
    APPEND = row("append", Storage, Update).does(Op::Append);
    PREPEND = row("prepend", Storage, Update).does(Op::Prepend);
    CAS = row("cas", Cas, Update).does(Op::CompareAndSet).expiry(Word(1)).with_token();
    INCR = row("incr", Counter, Update).does(Op::Increment);
    DECR = row("decr", Counter, Update).does(Op::Decrement);
    TOUCH = row("touch", Touch, Retime).does(Op::Touch).expiry(Word(0));
    MA = row("ma", MetaCounter, Update).does(Op::MetaCounter).expiry(MetaFlags);
    ME = row("me", MetaDebug, Read).does(Op::MetaDebug).volatile();
    VERSION = row("version", Version, Read).session(Verb::Version);
    STATS = row("stats", Stats, Read).session(Verb::Stats);
    FLUSH_ALL = row("flush_all", Flush, Update).session(Verb::FlushAll).far_reaching();
}

/// A command that the decoder answers itself. It never becomes a request, and so has no row.
pub(crate) enum Local {
    NoOp,
    Quit,
    Verbosity,
    /// It is refused like any unknown command, but takes `noreply`.
    Administration,
}

pub(crate) fn find_local(name: &[u8]) -> Option<Local> {
    match name {
        b"mn" => Some(Local::NoOp),
        b"quit" => Some(Local::Quit),
        b"verbosity" => Some(Local::Verbosity),
        b"cache_memlimit" | b"lru" | b"slabs" => Some(Local::Administration),
        _ => None,
    }
}

const fn row(name: &'static str, syntax: Syntax, effect: Effect) -> Command {
    Command { syntax, ..Command::new(Protocol::Memcached, name, effect) }
}

const fn retrieval(name: &'static str, effect: Effect) -> Command {
    row(name, Retrieval, effect).merged(Merge::Values)
}

impl Command {
    /// Each server counts its own tokens, so a reply with one is volatile.
    const fn with_token(self) -> Command {
        Command { uses_cas: true, ..self.volatile() }
    }
}
