//! Opening a connection to a server, and asking it one thing at a time.

use std::future::poll_fn;
use std::sync::Arc;

use cacheway_protocol::{
    Cause, Desync, Dialect, Failure, Input, Outcome, Output, Protocol, Reply, ReplyDecoder,
    Request, Status, encode_batch, resp,
};
use cacheway_routing::config::{Address, Pool};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::time::timeout;

use super::duty::set_up_for_duty;
use super::handshake::log_in;
use super::node::{DRAINED, Node, server_failure};
use super::process::Sighting;
use super::whereabouts::{Identity, Stay};
use crate::journal::{Drain, InUse};
use crate::net::{Destination, Dialer, Stream, poll_drain, poll_fill};

const MAX_LINE: usize = 8192;

/// A connection that is logged in and in its dialect. After a failure it must not be used again.
pub struct ControlConnection {
    pub stream: Stream,
    pub input: Input,
    /// Set by [`open_known`](super::open_known).
    pub stay: Arc<Stay>,
    pub(super) identity: Identity,
    address: Address,
    pool: Arc<Pool>,
    is_lost: bool,
    /// Its node's, if it was opened to one. Nothing is asked of a server that is drained.
    drain: Option<Arc<Drain>>,
}

/// What is at the other end, which decides the login.
pub enum Peer {
    Server,
    Sentinel,
}

/// Why a connection couldn't be set up.
pub enum OpenError {
    Failed(Failure),
    /// The server is fine, and lacks the database or the RESP version that a client asked for.
    Refused(Reply),
}

/// Why a connection that was open is of no more use.
#[derive(Debug, thiserror::Error)]
pub enum Disconnect {
    #[error("closed the connection")]
    Closed,
    #[error("lost the connection: {0}")]
    Lost(#[from] std::io::Error),
}

impl From<Failure> for OpenError {
    fn from(failure: Failure) -> OpenError {
        OpenError::Failed(failure.unapplied())
    }
}

impl OpenError {
    pub fn into_failure(self, protocol: Protocol) -> Failure {
        match self {
            OpenError::Failed(failure) => failure,
            OpenError::Refused(reply) => reply.into_failure(protocol),
        }
    }
}

impl ControlConnection {
    /// Doesn't ask for the server's profile, so this works while it is busy with a script.
    pub async fn open(node: &Node, dialect: Dialect) -> Result<ControlConnection, Failure> {
        let mut connection = Self::reach(node).await?;
        let protocol = connection.protocol();
        connection.enter(dialect).await.map_err(|error| error.into_failure(protocol))?;
        Ok(connection)
    }

    pub(super) async fn reach(node: &Node) -> Result<Self, Failure> {
        let _in_use = node.begin_use()?;
        let pool = node.pool();
        let mut connection = match &node.context.memory {
            Some(memory) => Self::over(memory.connect(), &node.address, &pool),
            None => {
                Self::connect(&node.context.dialer, &node.destination(), &pool, Peer::Server)
                    .await?
            }
        };
        connection.drain = Some(node.context.drain.clone());
        set_up_for_duty(node, &mut connection).await?;
        Ok(connection)
    }

    pub(super) async fn enter(&mut self, dialect: Dialect) -> Result<(), OpenError> {
        if dialect.resp3 {
            self.set_up(&["HELLO", "3"]).await?;
        }
        if dialect.database > 0 {
            match self.set_up(&["SELECT", &dialect.database.to_string()]).await {
                // The pool's own database is the operator's choice, not a client's mistake.
                Err(OpenError::Refused(_)) if self.pool.database.is_some() => {
                    return Err(self.failure(Cause::Unavailable, "has no such `database`").into());
                }
                result => result?,
            }
        }
        Ok(())
    }

    async fn set_up(&mut self, command: &[&str]) -> Result<(), OpenError> {
        let reply = self.command(command).await?;
        if reply.status() == Status::Refused { Err(OpenError::Refused(reply)) } else { Ok(()) }
    }

    /// Connects and logs in, with `pool`'s time limits.
    pub async fn connect(
        dialer: &Dialer,
        destination: &Destination,
        pool: &Arc<Pool>,
        peer: Peer,
    ) -> Result<Self, Failure> {
        let address = &destination.address;
        let failure = |what: String| server_failure(pool.protocol(), Cause::Down, address, what);
        let limit = pool.connect_timeout;
        let (stream, ip) = timeout(limit.0, Box::pin(dialer.connect(destination, pool)))
            .await
            .map_err(|_| failure(format!("didn't accept a connection within {limit}")))?
            .map_err(|error| failure(format!("can't be reached: {error}")))?;
        let mut connection = Self::over(stream, address, pool);
        connection.identity.ip = ip;
        let (user, password) = match peer {
            Peer::Server => (pool.user.as_deref(), &pool.password),
            Peer::Sentinel => (None, &pool.sentinel_password),
        };
        if let Some(password) = password {
            log_in(&mut connection, user, password.reveal()).await?;
        }
        Ok(connection)
    }

    fn over(stream: Stream, address: &Address, pool: &Arc<Pool>) -> Self {
        Self {
            stream,
            input: Input::default(),
            stay: Arc::default(),
            identity: Identity::default(),
            address: address.clone(),
            pool: pool.clone(),
            is_lost: false,
            drain: None,
        }
    }

    pub fn protocol(&self) -> Protocol {
        self.pool.protocol()
    }

    /// What [`open_known`](super::open_known) has found out about the server's process.
    pub fn sighting(&self) -> Option<&Sighting> {
        self.identity.sighting.as_deref()
    }

    pub fn client_id(&self) -> Option<i64> {
        self.identity.client_id
    }

    fn begin_use(&self) -> Result<Option<InUse>, Failure> {
        let Some(drain) = &self.drain else { return Ok(None) };
        drain.enter().map(Some).ok_or_else(|| self.failure(Cause::Down, DRAINED))
    }

    /// Whether the last failure was that the connection closed or broke.
    pub(super) fn is_lost(&self) -> bool {
        self.is_lost
    }

    pub async fn command(&mut self, args: &[&str]) -> Outcome {
        self.ask(&resp::command(args, Dialect::default())).await
    }

    pub async fn ask(&mut self, request: &Request) -> Outcome {
        self.ask_all([request]).await.map(|[reply]| reply)
    }

    /// Sends the requests together, and stops at the first that fails.
    pub async fn ask_all<const N: usize>(
        &mut self,
        requests: [&Request; N],
    ) -> Result<[Reply; N], Failure> {
        let mut output = Output::default();
        for request in requests {
            encode_batch([request].into_iter(), &mut output);
        }
        self.in_time(async |connection| {
            connection.write(&mut output).await?;
            let mut replies = std::array::from_fn(|_| Reply::done(""));
            for (request, reply) in requests.iter().zip(&mut replies) {
                *reply = connection.read_reply(request).await?;
            }
            Ok(replies)
        })
        .await
    }

    /// Fails unless the server is alive, which even its failure of this one request can show.
    pub async fn expect_life(&mut self, request: &Request) -> Result<Option<Reply>, Failure> {
        match self.ask(request).await {
            Err(failure) if failure.cause == Cause::Error || failure.is_upstream() => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    /// Sends `bytes` as they are, and returns the next line without its end.
    pub(super) async fn ask_line(&mut self, bytes: &[u8]) -> Result<Vec<u8>, Failure> {
        let mut output = Output::default();
        output.put(bytes);
        self.in_time(async |connection| {
            connection.write(&mut output).await?;
            loop {
                if let Some(end) = memchr::memchr(b'\n', &connection.input) {
                    let line: Vec<u8> = connection.input.growing().drain(..=end).collect();
                    return Ok(line.trim_ascii_end().to_vec());
                }
                if connection.input.len() > MAX_LINE {
                    return Err(connection.failure(Cause::Down, Desync::Malformed));
                }
                connection.fill().await.map_err(|error| connection.lose(error))?;
            }
        })
        .await
    }

    async fn in_time<T>(
        &mut self,
        work: impl AsyncFnOnce(&mut Self) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        let _in_use = self.begin_use()?;
        let limit = self.pool.timeout;
        timeout(limit.0, work(self)).await.unwrap_or_else(|_| {
            Err(self.failure(Cause::Timeout, format_args!("didn't answer within {limit}")))
        })
    }

    /// Waits for more of `input`.
    pub async fn fill(&mut self) -> Result<(), Disconnect> {
        let count =
            poll_fn(|context| poll_fill(&mut self.stream, context, &mut self.input)).await?;
        if count == 0 { Err(Disconnect::Closed) } else { Ok(()) }
    }

    /// Sends `request` as it is, and hands each line of the answer to `wants_more`. Returns the line
    /// at which that said no.
    pub async fn read_lines(
        &mut self,
        request: &[u8],
        mut wants_more: impl FnMut(&[u8]) -> bool,
    ) -> Result<String, Failure> {
        let _in_use = self.begin_use()?;
        let patience = self.pool.timeout.0 * 10;
        let read = async {
            self.stream.write_all(request).await?;
            self.stream.flush().await?;
            let mut reader = BufReader::new(&mut self.stream);
            let mut line = Vec::new();
            loop {
                line.clear();
                let mut bounded = (&mut reader).take(MAX_LINE as u64);
                let count = timeout(patience, bounded.read_until(b'\n', &mut line)).await??;
                if count == 0 || !wants_more(&line) {
                    self.input.growing().extend_from_slice(reader.buffer());
                    return Ok(String::from_utf8_lossy(line.trim_ascii_end()).into_owned());
                }
            }
        };
        read.await.map_err(|error| self.failure(Cause::Down, Disconnect::Lost(error)))
    }

    async fn write(&mut self, output: &mut Output) -> Result<(), Failure> {
        let written = poll_fn(|context| poll_drain(&mut self.stream, context, output)).await;
        written.map_err(|error| self.lose(error.into()))
    }

    async fn read_reply(&mut self, request: &Request) -> Outcome {
        let mut decoder = ReplyDecoder::default();
        loop {
            match decoder.decode(&mut self.input, request, 1, &self.pool.reply_limits()) {
                Ok(Some(outcome)) => return outcome,
                Ok(None) => self.fill().await.map_err(|error| self.lose(error))?,
                Err(desync) => return Err(self.failure(Cause::Down, desync)),
            }
        }
    }

    fn lose(&mut self, how: Disconnect) -> Failure {
        self.is_lost = true;
        self.failure(Cause::Down, how)
    }

    pub(super) fn failure(&self, cause: Cause, what: impl std::fmt::Display) -> Failure {
        server_failure(self.pool.protocol(), cause, &self.address, what)
    }
}
