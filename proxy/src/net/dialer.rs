//! Reaching a server by its address: its name, its socket, and TLS.
//!
//! An address that a server has left is usually silent, so no attempt waits for another to fail.
//!
//! | When | A connection by name |
//! |---|---|
//! | At once | Tries the address that last worked |
//! | That has failed, or its head start is over | Looks the name up again, and tries the other addresses in quick succession |
//! | The lookup has answered | Tries the addresses that are new |
//! | An attempt has worked | Drops the others |

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use cacheway_routing::config::{Address, Pool};
use futures_util::StreamExt;
use futures_util::future::OptionFuture;
use futures_util::stream::FuturesUnordered;
use rustls::pki_types::ServerName;
use tokio::net::{TcpStream, UnixStream};
use tokio::time::{Instant, sleep_until};

use super::{Names, Stream, Tls};

/// The head start is a quarter of `connect_timeout`, up to this.
const MAX_HEAD_START: Duration = Duration::from_millis(250);

#[derive(Default)]
pub struct Dialer {
    pub names: Arc<Names>,
    pub tls: ArcSwap<Tls>,
}

/// The ways to one server.
#[derive(Clone)]
pub struct Destination {
    pub address: Address,
    /// The host name that a Cluster's node announces besides its address.
    pub alias: Option<String>,
}

impl Destination {
    pub fn at(address: &Address) -> Destination {
        Destination { address: address.clone(), alias: None }
    }

    /// The name that leads to the server, if any, and its port.
    pub fn name(&self) -> Option<(&str, u16)> {
        let Address::Tcp { host, port } = &self.address else { return None };
        let name = if self.address.ip().is_none() { host } else { self.alias.as_ref()? };
        Some((name, *port))
    }
}

/// Covers one attempt to use a server. An address can accept connections and still be the wrong one,
/// so unless this is dismissed, the next attempt looks the name up again and starts at another address.
pub struct Doubt<'a> {
    names: &'a Names,
    destination: Destination,
    /// The address that came first when the attempt began.
    first: Option<IpAddr>,
    is_dismissed: bool,
}

impl Doubt<'_> {
    pub fn dismiss(mut self) {
        self.is_dismissed = true;
    }
}

impl Drop for Doubt<'_> {
    fn drop(&mut self) {
        if !self.is_dismissed
            && let Some(first) = self.first
        {
            self.names.pass_over(&self.destination, first);
        }
    }
}

impl Dialer {
    pub fn doubt(&self, destination: Destination) -> Doubt<'_> {
        let first = self.names.candidates(&destination).first().copied();
        Doubt { names: &self.names, destination, first, is_dismissed: false }
    }

    /// Also returns the address that was chosen, if a name leads to the server.
    pub async fn connect(
        &self,
        destination: &Destination,
        pool: &Pool,
    ) -> io::Result<(Stream, Option<IpAddr>)> {
        if let Some((name, port)) = destination.name() {
            let (stream, ip) = self.connect_by_name(destination, name, port, pool).await?;
            return Ok((stream, Some(ip)));
        }
        let stream = match (&destination.address, destination.address.ip()) {
            (Address::Tcp { host, port }, Some(ip)) => {
                self.secure(open_tcp((ip, *port).into(), pool).await?, host, pool).await?
            }
            (Address::Unix(path), _) => {
                self.secure(open_unix(path).await?, "localhost", pool).await?
            }
            _ => return Err(io::ErrorKind::Unsupported.into()),
        };
        Ok((stream, None))
    }

    async fn connect_by_name(
        &self,
        destination: &Destination,
        name: &str,
        port: u16,
        pool: &Pool,
    ) -> io::Result<(Stream, IpAddr)> {
        let attempt = |ip: IpAddr| async move {
            let stream = self.attempt(destination, (ip, port).into(), name, pool).await?;
            io::Result::Ok((stream, ip))
        };
        let head_start = (pool.connect_timeout.0 / 4).min(MAX_HEAD_START);
        self.names.renew_if_doubted(name);
        let mut addresses = self.names.candidates(destination);
        let mut attempts: FuturesUnordered<_> =
            addresses.first().copied().map(attempt).into_iter().collect();
        let mut tried = attempts.len();
        let mut next_at = Instant::now() + head_start;
        let mut lookup = None;
        let mut has_asked = false;
        let mut error = None;
        loop {
            let has_more = !has_asked || tried < addresses.len();
            if has_more && (attempts.is_empty() || next_at <= Instant::now()) {
                if !std::mem::replace(&mut has_asked, true) {
                    lookup = Some(self.names.look_up(name));
                }
                if let Some(&ip) = addresses.get(tried) {
                    attempts.push(attempt(ip));
                    tried += 1;
                    // However many there are, all have begun after a second head start.
                    next_at = Instant::now() + head_start / addresses.len() as u32;
                }
                continue;
            }
            tokio::select! {
                biased;
                Some(result) = attempts.next() => match result {
                    Ok((stream, ip)) => {
                        self.names.put_first(name, port, ip);
                        return Ok((stream, ip));
                    }
                    Err(failed) => drop(error.get_or_insert(failed)),
                },
                Some(answer) = OptionFuture::from(lookup.as_mut()) => {
                    lookup = None;
                    if let Err(cause) = answer {
                        let unresolved = format!("its name doesn't resolve: {cause}");
                        error.get_or_insert(io::Error::other(unresolved));
                    } else {
                        let mut untried = self.names.candidates(destination);
                        addresses.truncate(tried);
                        untried.retain(|ip| !addresses.contains(ip));
                        addresses.extend(untried);
                    }
                }
                () = sleep_until(next_at), if has_more => {}
                else => return Err(error.unwrap_or(io::ErrorKind::NotFound.into())),
            }
        }
    }

    /// The certificate of a Cluster's node may have its host name, or only its address.
    async fn attempt(
        &self,
        destination: &Destination,
        socket: SocketAddr,
        name: &str,
        pool: &Pool,
    ) -> io::Result<Stream> {
        let connect = async |host| self.secure(open_tcp(socket, pool).await?, host, pool).await;
        match (connect(name).await, &destination.address) {
            (Err(error), Address::Tcp { host, .. })
                if host != name && is_bad_certificate(&error) =>
            {
                connect(host).await.map_err(|_| error)
            }
            (result, _) => result,
        }
    }

    async fn secure(&self, stream: Stream, host: &str, pool: &Pool) -> io::Result<Stream> {
        let Some(settings) = &pool.tls else { return Ok(stream) };
        let connector = self.tls.load().connectors.get(settings).cloned();
        let connector =
            connector.ok_or_else(|| io::Error::other("its TLS settings have been replaced"))?;
        let name = settings.server_name.as_deref().unwrap_or(host).trim_end_matches('.');
        let name = ServerName::try_from(name.to_owned()).map_err(io::Error::other)?;
        Ok(Stream::Tls(Box::new(connector.connect(name, stream).await?.into())))
    }
}

fn is_bad_certificate(error: &io::Error) -> bool {
    let cause = error.get_ref().and_then(|cause| cause.downcast_ref());
    matches!(cause, Some(rustls::Error::InvalidCertificate(_)))
}

async fn open_tcp(socket: SocketAddr, pool: &Pool) -> io::Result<Stream> {
    #[cfg(feature = "simulation")]
    if let Some(machine) = crate::machine::current() {
        return machine.connect(&socket.to_string()).await.map(Stream::Memory);
    }
    Stream::tcp(TcpStream::connect(socket).await?, pool.keepalive.0)
}

async fn open_unix(path: &Path) -> io::Result<Stream> {
    #[cfg(feature = "simulation")]
    if let Some(machine) = crate::machine::current() {
        return machine.connect(&format!("unix:{}", path.display())).await.map(Stream::Memory);
    }
    UnixStream::connect(path).await.map(Stream::Unix)
}
