//! What a request's row in the command table says of it.

use super::Request;
use crate::command::{Code, Effect, Operation, Protocol, Verb, redis};

impl Request {
    /// What it asks of the session, if it is a session's command or a transaction.
    #[inline]
    pub fn verb(&self) -> Option<Verb> {
        self.command.verb
    }

    /// What it does, if it is a command on plain values.
    #[inline]
    pub fn operation(&self) -> Option<Operation> {
        self.command.operation
    }

    /// Whether it is `EXEC`, or a whole transaction.
    #[inline]
    pub fn is_exec(&self) -> bool {
        matches!(self.verb(), Some(Verb::Exec))
    }

    /// Whether it is a `WATCH` or a transaction of reads, which may be routed as writes are.
    pub fn only_reads(&self) -> bool {
        self.command.is(&redis::EXEC_OF_READS) || self.verb() == Some(Verb::Watch)
    }

    /// Whether it empties a server, or one of its databases.
    #[inline]
    pub fn flushes(&self) -> bool {
        matches!(self.verb(), Some(Verb::FlushAll | Verb::FlushDb))
    }

    /// Whether it empties a whole server before it is answered, unlike `flush_all` with a delay.
    pub fn flushes_all_now(&self) -> bool {
        self.verb() == Some(Verb::FlushAll)
            && (self.protocol() == Protocol::Redis || self.payload() == b"flush_all\r\n")
    }

    /// Whether it is a step of a walk, such as `SSCAN`. Its cursor means nothing to another server,
    /// even one that has the same data.
    pub fn has_cursor(&self) -> bool {
        self.command.cursor.is_some()
    }

    /// Whether applications read cached values with its command, and refill those that are missing.
    pub fn fetches_value(&self) -> bool {
        self.command.fetches_value
    }

    /// Whether it reads a value while it changes the expiry time, as `gat` and `GETEX` do.
    pub fn is_retiming_read(&self) -> bool {
        self.effect == Effect::Retime && self.command.reads_as_it_retimes
    }

    /// Whether it runs a script or a function.
    pub fn runs_code(&self) -> bool {
        self.command.code.is_some()
    }

    /// Whether it names a script by its digest, which only a server that was sent the script knows.
    pub fn runs_cached_script(&self) -> bool {
        self.command.code == Some(Code::CachedScript)
    }

    /// Whether it reaches keys, channels or servers that can't be told from its own keys.
    pub fn reaches_other_keys(&self) -> bool {
        self.command.reaches_other_keys
    }
}
