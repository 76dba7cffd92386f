//! `cacheway invalidate`: a client of a running proxy's `POST /invalidate`.

use std::error::Error;
use std::num::NonZeroU32;

use bytes::Bytes;
use cacheway_routing::config::Address;
use http_body_util::{BodyExt, Full};
use hyper::header::{AUTHORIZATION, HOST};
use hyper_util::rt::TokioIo;
use tokio::net::{TcpStream, UnixStream};

use crate::admin::{Order, Progress};
use crate::net::Stream;

/// Not a flag, since other users can see those.
const TOKEN_VARIABLE: &str = "CACHEWAY_ADMIN_TOKEN";

const MAX_LINE: usize = 1 << 20;

#[derive(clap::Args)]
#[command(after_help = "If the admin port has a token, put it in CACHEWAY_ADMIN_TOKEN.")]
pub struct Arguments {
    /// The keys to remove
    #[arg(required_unless_present = "prefix", conflicts_with = "prefix")]
    keys: Vec<String>,
    /// Remove every key that starts with this
    #[arg(long)]
    prefix: Option<String>,
    /// The running proxy's admin address
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:11280")]
    admin: Address,
    /// Go through this listener's routes only, and not through every listener's
    #[arg(long, value_name = "NAME")]
    listener: Option<String>,
    /// The Redis database
    #[arg(long, value_name = "N", default_value_t = 0)]
    database: u16,
    /// The most keys of a prefix to remove in a second [default: 10000]
    #[arg(long, value_name = "N", conflicts_with = "keys")]
    per_second: Option<NonZeroU32>,
}

impl Arguments {
    /// Shows progress on standard error, and returns the last line.
    pub fn run(self) -> Result<String, String> {
        let Arguments { keys, prefix, admin, listener, database, per_second } = self;
        let order = Order { keys, prefix, listener, database, per_second };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        match runtime.map_err(|error| error.to_string())?.block_on(call(&admin, &order)) {
            Ok(count) => Ok(format!("invalidated {}\n", in_keys(count))),
            Err(error) => Err(format!("can't invalidate through {admin}: {error}")),
        }
    }
}

fn in_keys(count: u64) -> String {
    if count == 1 { "1 key".to_owned() } else { format!("{count} keys") }
}

async fn call(admin: &Address, order: &Order) -> Result<u64, Box<dyn Error>> {
    let stream = match admin {
        Address::Tcp { host, port } => Stream::Tcp(TcpStream::connect((&**host, *port)).await?),
        Address::Unix(path) => Stream::Unix(UnixStream::connect(path).await?),
        Address::Memory(_) => return Err("not an admin address".into()),
    };
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    let mut request = hyper::Request::post("/invalidate").header(HOST, "localhost");
    if let Ok(token) = std::env::var(TOKEN_VARIABLE) {
        request = request.header(AUTHORIZATION, format!("Bearer {token}"));
    }
    let response =
        sender.send_request(request.body(Full::<Bytes>::from(serde_json::to_vec(order)?))?).await?;
    let status = response.status();
    if status == hyper::StatusCode::UNAUTHORIZED {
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
            match serde_json::from_slice(&line)? {
                Progress { error: Some(error), removed, .. } => {
                    return Err(format!("after {}: {error}", in_keys(removed)).into());
                }
                Progress { done: true, removed, .. } => return Ok(removed),
                Progress { removed, .. } => eprintln!("{removed} so far"),
            }
        }
    }
    Err("the proxy stopped answering before it had finished".into())
}
