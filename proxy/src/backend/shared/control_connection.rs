//! Opening a connection to a server, and asking it one thing at a time.

use std::future::poll_fn;
use std::sync::Arc;

use cacheway_protocol::{
    Cause, Dialect, Failure, Input, Outcome, Output, Reply, ReplyDecoder, Request, Status,
    encode_batch, resp,
};
use cacheway_routing::config::{Address, Pool};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::time::timeout;

use super::node::{Node, server_failure};
use crate::net::{Dialer, Stream, poll_drain, poll_fill};

/// A connection that is logged in and in its dialect. After a failure it must not be used again.
pub struct ControlConnection {
    pub stream: Stream,
    pub input: Input,
    address: Address,
    pool: Arc<Pool>,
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

impl ControlConnection {
    pub async fn open(node: &Node, dialect: Dialect) -> Result<ControlConnection, Failure> {
        Self::open_for_clients(node, dialect).await.map_err(|error| match error {
            OpenError::Failed(failure) => failure,
            OpenError::Refused(reply) => reply.into_failure(node.pool().protocol()),
        })
    }

    pub async fn open_for_clients(node: &Node, dialect: Dialect) -> Result<Self, OpenError> {
        let pool = node.pool();
        let mut connection = match &node.context.memory {
            Some(memory) => Self::over(memory.connect(), &node.address, &pool),
            None => Self::connect(&node.context.dialer, &node.address, &pool, Peer::Server).await?,
        };
        if dialect.resp3 {
            connection.set_up(&["HELLO", "3"]).await?;
        }
        if dialect.database > 0 {
            match connection.set_up(&["SELECT", &dialect.database.to_string()]).await {
                // The pool's own database is the operator's choice, not a client's mistake.
                Err(OpenError::Refused(_)) if pool.database.is_some() => {
                    let what = "has no such `database`";
                    return Err(connection.failure(Cause::Unavailable, what).into());
                }
                result => result?,
            }
        }
        if pool.replica_reads {
            connection.set_up(&["READONLY"]).await?;
        }
        Ok(connection)
    }

    async fn set_up(&mut self, command: &[&str]) -> Result<(), OpenError> {
        let reply = self.command(command).await?;
        if reply.status() == Status::Refused { Err(OpenError::Refused(reply)) } else { Ok(()) }
    }

    /// Connects and logs in, with `pool`'s time limits.
    pub async fn connect(
        dialer: &Dialer,
        address: &Address,
        pool: &Arc<Pool>,
        peer: Peer,
    ) -> Result<Self, Failure> {
        let failure = |what: String| server_failure(pool.protocol(), Cause::Down, address, what);
        let limit = pool.connect_timeout;
        let stream = timeout(limit.0, Box::pin(dialer.connect(address, pool)))
            .await
            .map_err(|_| failure(format!("didn't accept a connection within {limit}")))?
            .map_err(|error| failure(format!("can't be reached: {error}")))?;
        let mut connection = Self::over(stream, address, pool);
        let (user, password) = match peer {
            Peer::Server => (pool.user.as_deref(), &pool.password),
            Peer::Sentinel => (None, &pool.sentinel_password),
        };
        if let Some(password) = password {
            let mut command = vec!["AUTH"];
            command.extend(user);
            command.push(password.reveal());
            // The server's own words are left out: an unknown-command error would quote the password.
            if connection.command(&command).await?.status() != Status::Done {
                let what = "refused the pool's user or password";
                return Err(connection.failure(Cause::Unavailable, what));
            }
        }
        Ok(connection)
    }

    fn over(stream: Stream, address: &Address, pool: &Arc<Pool>) -> Self {
        Self { stream, input: Input::default(), address: address.clone(), pool: pool.clone() }
    }

    pub async fn command(&mut self, args: &[&str]) -> Outcome {
        self.ask(&resp::command(args, Dialect::default())).await
    }

    pub async fn ask(&mut self, request: &Request) -> Outcome {
        let limit = self.pool.timeout;
        timeout(limit.0, self.exchange(request)).await.unwrap_or_else(|_| {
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
        const MAX_LINE: u64 = 8192;
        let patience = self.pool.timeout.0 * 10;
        let read = async {
            self.stream.write_all(request).await?;
            self.stream.flush().await?;
            let mut reader = BufReader::new(&mut self.stream);
            let mut line = Vec::new();
            loop {
                line.clear();
                let mut bounded = (&mut reader).take(MAX_LINE);
                let count = timeout(patience, bounded.read_until(b'\n', &mut line)).await??;
                if count == 0 || !wants_more(&line) {
                    return Ok(String::from_utf8_lossy(line.trim_ascii_end()).into_owned());
                }
            }
        };
        read.await.map_err(|error| self.failure(Cause::Down, Disconnect::Lost(error)))
    }

    async fn exchange(&mut self, request: &Request) -> Outcome {
        let mut output = Output::default();
        encode_batch([request].into_iter(), &mut output);
        let written = poll_fn(|context| poll_drain(&mut self.stream, context, &mut output)).await;
        written.map_err(|error| self.failure(Cause::Down, Disconnect::Lost(error)))?;
        let mut decoder = ReplyDecoder::default();
        loop {
            match decoder.decode(&mut self.input, request, 1, &self.pool.reply_limits()) {
                Ok(Some(outcome)) => return outcome,
                Ok(None) => self.fill().await.map_err(|error| self.failure(Cause::Down, error))?,
                Err(desync) => return Err(self.failure(Cause::Down, desync)),
            }
        }
    }

    fn failure(&self, cause: Cause, what: impl std::fmt::Display) -> Failure {
        server_failure(self.pool.protocol(), cause, &self.address, what)
    }
}
