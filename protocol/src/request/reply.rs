//! What becomes of a request: a reply, or a failure that says whether it may have been applied.

use super::Frame;
use crate::command::Protocol;

pub type Outcome = Result<Reply, Failure>;

#[derive(Clone, Debug, Eq)]
pub struct Reply {
    /// The server's bytes. For a part, only that key's share of them.
    pub(crate) frame: Frame,
    pub(crate) status: Status,
    is_assumed: bool,
}

/// Replies are equal if they say the same, whether or not one is assumed.
impl PartialEq for Reply {
    fn eq(&self, other: &Reply) -> bool {
        self.frame == other.frame && self.status == other.status
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Done,
    /// The key is absent.
    Miss,
    /// A write's condition didn't hold.
    Unmet,
    /// The client's own mistake, such as `WRONGTYPE` or `CLIENT_ERROR`.
    Refused,
}

impl Reply {
    #[inline]
    pub(crate) fn new(frame: Frame, status: Status) -> Reply {
        Reply { frame, status, is_assumed: false }
    }

    /// A reply that the proxy has written itself.
    pub fn done(frame: impl Into<Frame>) -> Reply {
        Reply::new(frame.into(), Status::Done)
    }

    /// An error line that blames the request. `text` starts with the protocol's error code.
    pub fn refused(protocol: Protocol, text: impl AsRef<[u8]>) -> Reply {
        let marker: &[u8] = if protocol == Protocol::Redis { b"-" } else { b"" };
        Reply::new(one_line(marker, text.as_ref()), Status::Refused)
    }

    pub fn cross_slot() -> Reply {
        Reply::refused(Protocol::Redis, "CROSSSLOT Keys in request don't hash to the same slot")
    }

    pub fn status(&self) -> Status {
        self.status
    }

    pub fn bytes(&self) -> &Frame {
        &self.frame
    }

    /// Lets go of the server's read buffer, for a reply that is going to be kept.
    pub fn compact(&mut self) {
        self.frame.compact();
    }

    /// A refusal's error line, without its framing.
    pub fn error_text(&self) -> String {
        error_text(&self.frame)
    }

    /// Marks it as made up in place of a server's, such as the `NOT_FOUND` of a journaled delete.
    /// Such a reply says nothing of what the server holds. The mark stays through every edit.
    pub fn assumed(self) -> Reply {
        Reply { is_assumed: true, ..self }
    }

    pub fn is_assumed(&self) -> bool {
        self.is_assumed
    }

    /// `edited`, which was made from this reply, with this reply's mark.
    pub(crate) fn edited_to(&self, edited: Reply) -> Reply {
        Reply { is_assumed: self.is_assumed, ..edited }
    }

    /// A server's refusal of a request that the proxy made, which is not the client's mistake.
    pub fn into_failure(self, protocol: Protocol) -> Failure {
        let text = String::from_utf8_lossy(self.frame.trim_ascii());
        Failure::new(
            protocol,
            Cause::Error,
            &format!("a server refused the proxy's own request: {text}"),
        )
    }

    /// Whether this reply to a delete may leave the old value in place. A refusal does, unless it is
    /// of a key or a database that can't exist.
    pub fn leaves_old_value(&self) -> bool {
        self.status == Status::Refused
            && !self.frame.starts_with(b"-ERR DB index")
            && !self.frame.starts_with(b"CLIENT_ERROR bad command line format")
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// The server is out, can't be reached, or closed the connection.
    Down,
    Timeout,
    /// The server answered that it can't serve anything now.
    Unavailable,
    /// The server or the proxy couldn't serve this request: no memory, a read-only replica, a limit.
    Error,
    /// The server's copy of the key is out of date, and waits for its delete.
    Stale,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Failure {
    pub cause: Cause,
    /// If set, a request that isn't repeatable must not be sent again, to any server.
    pub may_have_applied: bool,
    /// Whether a client that reads is to see a miss, if no route finds a better answer.
    pub shown_as_miss: bool,
    is_upstream: bool,
    /// The error line for the client.
    pub(crate) frame: Frame,
}

impl Failure {
    /// A failure of a request that reached no server.
    pub fn new(protocol: Protocol, cause: Cause, text: &str) -> Failure {
        let code: &[u8] = if protocol == Protocol::Redis { b"-ERR " } else { b"SERVER_ERROR " };
        Failure::from_server(cause, one_line(code, text.as_bytes()))
    }

    pub(crate) fn from_server(cause: Cause, frame: Frame) -> Failure {
        let shown_as_miss = cause == Cause::Stale;
        Failure { cause, may_have_applied: false, shown_as_miss, is_upstream: false, frame }
    }

    /// A proxy's report that a server behind it has failed. That server may have had the request,
    /// unless the report says that it wasn't reached.
    pub(crate) fn upstream(frame: Frame) -> Failure {
        const UNREACHED: [&[u8]; 2] = [b"Connection refused\r\n", b"no upstream host\r\n"];
        let may_have_applied = !UNREACHED.iter().any(|text| frame.ends_with(text));
        Failure { is_upstream: true, ..Failure::from_server(Cause::Unavailable, frame) }
            .applied_if(may_have_applied)
    }

    /// Whether the server is a proxy, and reports that a server behind it has failed. That concerns
    /// this request's keys, and says nothing of its others.
    pub fn is_upstream(&self) -> bool {
        self.is_upstream
    }

    pub fn applied_if(mut self, may_have_applied: bool) -> Failure {
        self.may_have_applied |= may_have_applied;
        self
    }

    /// The failure of a preparatory step, as the failure of the request that it prepared for.
    pub fn unapplied(self) -> Failure {
        Failure { may_have_applied: false, ..self }
    }

    /// The error line without its framing.
    pub fn text(&self) -> String {
        error_text(&self.frame)
    }
}

fn error_text(line: &[u8]) -> String {
    String::from_utf8_lossy(line.trim_ascii_end()).trim_start_matches('-').to_owned()
}

/// Text from clients and operators must not be able to end the line and forge another reply.
fn one_line(prefix: &[u8], text: &[u8]) -> Frame {
    let text = text.iter().map(|&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte });
    prefix.iter().copied().chain(text).chain(*b"\r\n").collect::<Vec<u8>>().into()
}
