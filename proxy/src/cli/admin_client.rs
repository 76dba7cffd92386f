//! A client of a running proxy's admin port, for the subcommands that call one.

use std::error::Error;
use std::io::Write;

use bytes::Bytes;
use cacheway_routing::config::Address;
use http_body_util::{BodyExt, Full};
use hyper::StatusCode;
use hyper::header::{AUTHORIZATION, HOST};
use hyper_util::rt::TokioIo;
use serde::de::DeserializeOwned;
use tokio::net::{TcpStream, UnixStream};

use crate::net::Stream;

/// Not a flag, since other users can see those.
const TOKEN_VARIABLE: &str = "CACHEWAY_ADMIN_TOKEN";

/// For each subcommand's `after_help`.
pub const TOKEN_HELP: &str = "If the admin port has a token, put it in CACHEWAY_ADMIN_TOKEN.";

const MAX_LINE: usize = 1 << 20;

#[derive(clap::Args)]
pub struct AdminClient {
    /// The running proxy's admin address
    #[arg(long = "admin", value_name = "ADDRESS", default_value = "127.0.0.1:11280")]
    pub address: Address,
    /// Print the proxy's answer as it comes, as one JSON object a line
    #[arg(long)]
    json: bool,
}

/// What a line of an answer means to the operator.
pub enum Step {
    /// Shown on standard error, while the call goes on.
    Progress(String),
    /// The subcommand's output.
    Done(String),
    Failed(String),
}

impl AdminClient {
    /// Posts to `target`, a path with its query, and hands each line of the answer to `describe`
    /// until one ends the call. Returns what is left to print.
    pub fn post<Line: DeserializeOwned>(
        &self,
        target: &str,
        body: Vec<u8>,
        describe: impl FnMut(Line) -> Step,
    ) -> Result<String, Box<dyn Error>> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        runtime.block_on(self.call(target, body, describe))
    }

    async fn call<Line: DeserializeOwned>(
        &self,
        target: &str,
        body: Vec<u8>,
        mut describe: impl FnMut(Line) -> Step,
    ) -> Result<String, Box<dyn Error>> {
        let stream = match &self.address {
            Address::Tcp { host, port } => Stream::Tcp(TcpStream::connect((&**host, *port)).await?),
            Address::Unix(path) => Stream::Unix(UnixStream::connect(path).await?),
            Address::Memory(_) => return Err("not an admin address".into()),
        };
        let (mut sender, connection) =
            hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        let mut request = hyper::Request::post(target).header(HOST, "localhost");
        if let Ok(token) = std::env::var(TOKEN_VARIABLE) {
            request = request.header(AUTHORIZATION, format!("Bearer {token}"));
        }
        let response = sender.send_request(request.body(Full::<Bytes>::from(body))?).await?;
        let status = response.status();
        if status == StatusCode::UNAUTHORIZED {
            return Err(format!("put the admin token in {TOKEN_VARIABLE}").into());
        }
        let mut body = response.into_body();
        let mut unread = Vec::new();
        while unread.len() < MAX_LINE
            && let Some(frame) = body.frame().await
        {
            unread.extend(frame?.into_data().unwrap_or_default());
            while let Some(end) = memchr::memchr(b'\n', &unread) {
                let line: Vec<u8> = unread.drain(..=end).collect();
                if !status.is_success() {
                    return Err(String::from_utf8_lossy(&line).trim_end().into());
                }
                let step = describe(serde_json::from_slice(&line)?);
                if self.json {
                    // A reader that has gone must not cut the call short.
                    let _ = std::io::stdout().write_all(&line);
                }
                match step {
                    Step::Failed(error) => return Err(error.into()),
                    Step::Done(_) if self.json => return Ok(String::new()),
                    Step::Done(output) => return Ok(output),
                    Step::Progress(_) if self.json => {}
                    Step::Progress(progress) => eprintln!("{progress}"),
                }
            }
        }
        Err("the proxy stopped answering before it had finished".into())
    }
}
