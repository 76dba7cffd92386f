//! Opening a connection to a server, and asking it one thing at a time.

use std::future::poll_fn;
use std::sync::Arc;

use cacheway_protocol::{
    Cause, Dialect, Failure, Input, Outcome, Output, Reply, ReplyDecoder, Request, Status,
    encode_batch, resp,
};
use cacheway_routing::config::{Address, Pool, Secret};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::time::timeout;

use super::node::Node;
use crate::net::{Dialer, Stream, poll_drain, poll_fill};

/// A connection that is logged in and in its dialect.
pub struct ControlConnection {
    pub stream: Stream,
    pub input: Input,
    address: Address,
    pool: Arc<Pool>,
}

/// Why a connection couldn't be set up.
pub enum OpenError {
    Failed(Failure),
    /// The server is fine, and lacks the database or the RESP version that a client asked for.
    Refused(Reply),
}

impl From<Failure> for OpenError {
    fn from(failure: Failure) -> OpenError {
        OpenError::Failed(failure.unapplied())
    }
}

impl ControlConnection {
    pub async fn open(node: &Node, dialect: Dialect) -> Result<ControlConnection, Failure> {
        ControlConnection::open_for_clients(node, dialect).await.map_err(
            |unopened| match unopened {
                OpenError::Failed(failure) => failure,
                OpenError::Refused(reply) => {
                    reply.into_failure(node.context.pool.load().protocol())
                }
            },
        )
    }

    pub async fn open_for_clients(
        node: &Node,
        dialect: Dialect,
    ) -> Result<ControlConnection, OpenError> {
        let pool = node.context.pool.load_full();
        let mut connection = match &node.context.memory {
            Some(memory) => ControlConnection::over(memory.connect(), &node.address, &pool),
            None => {
                ControlConnection::connect(
                    &node.context.dialer,
                    &node.address,
                    &pool,
                    pool.user.as_deref(),
                    pool.password.as_ref(),
                )
                .await?
            }
        };
        let database = dialect.database.to_string();
        let setup: [(bool, &[&str]); 3] = [
            (dialect.resp3, &["HELLO", "3"]),
            (dialect.database > 0, &["SELECT", &database]),
            (pool.replica_reads, &["READONLY"]),
        ];
        for (_, command) in setup.into_iter().filter(|(is_needed, _)| *is_needed) {
            let reply = connection.command(command).await?;
            match reply.status() {
                // The pool's own database is the operator's choice, not a client's mistake.
                Status::Refused if command[0] == "SELECT" && pool.database.is_some() => {
                    return Err(connection
                        .failure(Cause::Unavailable, "has no such `database`")
                        .into());
                }
                Status::Refused => return Err(OpenError::Refused(reply)),
                _ => {}
            }
        }
        Ok(connection)
    }

    /// Connects and logs in, with `pool`'s time limits.
    pub async fn connect(
        dialer: &Dialer,
        address: &Address,
        pool: &Arc<Pool>,
        user: Option<&str>,
        password: Option<&Secret>,
    ) -> Result<ControlConnection, Failure> {
        let failure = |what: String| {
            Failure::new(pool.protocol(), Cause::Down, &format!("server {address} {what}"))
        };
        let stream = match timeout(pool.connect_timeout.0, Box::pin(dialer.connect(address, pool)))
            .await
        {
            Ok(stream) => stream.map_err(|error| failure(format!("can't be reached: {error}")))?,
            Err(_) => {
                return Err(failure(format!(
                    "didn't accept a connection within {}",
                    pool.connect_timeout
                )));
            }
        };
        let mut connection = ControlConnection::over(stream, address, pool);
        if let Some(password) = password {
            let command: Vec<&str> =
                ["AUTH"].into_iter().chain(user).chain([password.reveal()]).collect();
            // The server's own words are left out: an unknown-command error would quote the password.
            if connection.command(&command).await?.status() != Status::Done {
                return Err(
                    connection.failure(Cause::Unavailable, "refused the pool's user or password")
                );
            }
        }
        Ok(connection)
    }

    fn over(stream: Stream, address: &Address, pool: &Arc<Pool>) -> ControlConnection {
        ControlConnection {
            stream,
            input: Input::default(),
            address: address.clone(),
            pool: pool.clone(),
        }
    }

    pub async fn command(&mut self, args: &[&str]) -> Outcome {
        self.ask(&resp::command(args, Dialect::default())).await
    }

    /// After a failure, the wire must not be used again.
    pub async fn ask(&mut self, request: &Request) -> Outcome {
        match timeout(self.pool.timeout.0, self.exchange(request)).await {
            Ok(Ok(outcome)) => outcome,
            Ok(Err(what)) => Err(self.failure(Cause::Down, &what)),
            Err(_) => Err(self
                .failure(Cause::Timeout, &format!("didn't answer within {}", self.pool.timeout))),
        }
    }

    /// Sends `request` as it is, and hands each line of the answer to `wants_more`. Returns the line
    /// at which that said no.
    pub async fn read_lines(
        &mut self,
        request: &[u8],
        mut wants_more: impl FnMut(&[u8]) -> bool,
    ) -> Result<String, Failure> {
        const MAX_LINE: u64 = 8192;
        let (patience, mut line) = (self.pool.timeout.0 * 10, Vec::new());
        let read = async {
            self.stream.write_all(request).await?;
            self.stream.flush().await?;
            let mut reader = BufReader::new(&mut self.stream);
            while timeout(patience, (&mut reader).take(MAX_LINE).read_until(b'\n', &mut line))
                .await??
                > 0
                && wants_more(&line)
            {
                line.clear();
            }
            Ok(String::from_utf8_lossy(line.trim_ascii_end()).into_owned())
        };
        read.await.map_err(|error| self.failure(Cause::Down, &lost(error)))
    }

    async fn exchange(&mut self, request: &Request) -> Result<Outcome, String> {
        let (mut output, mut decoder, limits) =
            (Output::default(), ReplyDecoder::default(), self.pool.reply_limits());
        encode_batch([request].into_iter(), &mut output);
        poll_fn(|context| poll_drain(&mut self.stream, context, &mut output))
            .await
            .map_err(lost)?;
        loop {
            if let Some(outcome) = decoder
                .decode(&mut self.input, request, 1, &limits)
                .map_err(|desync| desync.to_string())?
            {
                return Ok(outcome);
            }
            if poll_fn(|context| poll_fill(&mut self.stream, context, &mut self.input))
                .await
                .map_err(lost)?
                == 0
            {
                return Err(CLOSED.into());
            }
        }
    }

    fn failure(&self, cause: Cause, what: &str) -> Failure {
        Failure::new(self.pool.protocol(), cause, &format!("server {} {what}", self.address))
    }
}

pub const CLOSED: &str = "closed the connection";

pub fn lost(error: std::io::Error) -> String {
    format!("lost the connection: {error}")
}
