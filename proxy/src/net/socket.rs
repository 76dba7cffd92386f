//! A listening socket of either family.

use std::io::{self, Read, Write};
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net as unix;
use std::path::{Path, PathBuf};
use std::time::Duration;

use cacheway_routing::config::Address;
use socket2::{Domain, Type};
use tokio::net::{TcpListener, TcpStream, UnixListener, UnixStream};

use super::Stream;
use crate::systemd;

/// The kernel lowers this to its own limit.
const ACCEPT_QUEUE: i32 = 65_535;
const CLIENT_KEEPALIVE: Duration = Duration::from_secs(120);

/// How long to wait when no connection can be accepted, as when descriptors have run out.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

pub enum Socket {
    Tcp(TcpListener),
    /// With the file to remove afterwards, unless that is systemd's.
    Unix(UnixListener, Option<PathBuf>),
    #[cfg(feature = "simulation")]
    Simulated(tokio::sync::Mutex<tokio::sync::mpsc::UnboundedReceiver<tokio::io::DuplexStream>>),
}

/// A connection that belongs to no thread's runtime yet.
pub enum Accepted {
    Tcp(std::net::TcpStream, SocketAddr),
    Unix(unix::UnixStream),
    #[cfg(feature = "simulation")]
    Simulated(tokio::io::DuplexStream),
}

impl Socket {
    /// Takes the socket that systemd has passed for `address`, or else opens one.
    pub async fn bind(address: &Address) -> io::Result<Socket> {
        #[cfg(feature = "simulation")]
        if let Some(machine) = crate::machine::current() {
            return Ok(Socket::Simulated(machine.listen().into()));
        }
        match address {
            Address::Unix(path) => bind_unix(path),
            Address::Memory(_) => Err(io::ErrorKind::Unsupported.into()),
            Address::Tcp { host, port } => match address.ip() {
                Some(ip) => bind_tcp((ip, *port).into()),
                None => {
                    let mut found = tokio::net::lookup_host((host.as_str(), *port)).await?;
                    bind_tcp(found.next().ok_or(io::ErrorKind::NotFound)?)
                }
            },
        }
    }

    /// Waits out any trouble, which is logged.
    pub async fn accept(&self) -> Accepted {
        loop {
            let accepted = match self {
                Socket::Tcp(socket) => socket
                    .accept()
                    .await
                    .and_then(|(stream, peer)| Ok(Accepted::Tcp(stream.into_std()?, peer))),
                Socket::Unix(socket, _) => socket
                    .accept()
                    .await
                    .and_then(|(stream, _)| stream.into_std())
                    .map(Accepted::Unix),
                #[cfg(feature = "simulation")]
                Socket::Simulated(clients) => {
                    let client = clients.lock().await.recv().await;
                    client.map(Accepted::Simulated).ok_or(io::ErrorKind::NotConnected.into())
                }
            };
            match accepted {
                Ok(accepted) => return accepted,
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    tracing::warn!(%error, "can't accept a connection; if descriptors have run out, raise the limit on open files");
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        if let Socket::Unix(_, Some(path)) = self {
            let _ = std::fs::remove_file(path);
        }
    }
}

fn bind_tcp(address: SocketAddr) -> io::Result<Socket> {
    if let Some(passed) = systemd::socket(|passed| passed.as_socket() == Some(address))? {
        return TcpListener::from_std(passed.into()).map(Socket::Tcp);
    }
    let socket = socket2::Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        // The default differs between systems, and would clash with a listener on 0.0.0.0.
        socket.set_only_v6(true)?;
    }
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(ACCEPT_QUEUE)?;
    TcpListener::from_std(socket.into()).map(Socket::Tcp)
}

fn bind_unix(path: &Path) -> io::Result<Socket> {
    if let Some(passed) = systemd::socket(|passed| passed.as_pathname() == Some(path))? {
        return Ok(Socket::Unix(UnixListener::from_std(passed.into())?, None));
    }
    // A socket that nobody answers on was left by a crash. Any other file isn't ours to remove.
    let is_socket = std::fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket());
    if is_socket
        && unix::UnixStream::connect(path)
            .is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
    {
        std::fs::remove_file(path)?;
    }
    Ok(Socket::Unix(UnixListener::bind(path)?, Some(path.into())))
}

impl Accepted {
    pub fn peer(&self) -> Option<SocketAddr> {
        if let Accepted::Tcp(_, peer) = self { Some(*peer) } else { None }
    }

    /// `None` in a simulation.
    pub fn descriptor(&self) -> Option<RawFd> {
        match self {
            Accepted::Tcp(stream, _) => Some(stream.as_raw_fd()),
            Accepted::Unix(stream) => Some(stream.as_raw_fd()),
            #[cfg(feature = "simulation")]
            Accepted::Simulated(_) => None,
        }
    }

    /// Says why, if the socket takes that at once, and closes.
    pub fn refuse(self, message: &[u8]) {
        fn refuse(mut stream: impl Read + Write, message: &[u8]) {
            let _ = stream.write(message);
            // Unread input would turn the close into a reset, which can overtake the message.
            let _ = stream.read(&mut [0; 4096]);
        }
        match self {
            Accepted::Tcp(stream, _) => refuse(stream, message),
            Accepted::Unix(stream) => refuse(stream, message),
            #[cfg(feature = "simulation")]
            Accepted::Simulated(_) => {}
        }
    }

    /// Hands the connection to this thread's runtime.
    pub fn adopt(self) -> io::Result<Stream> {
        match self {
            Accepted::Tcp(stream, _) => Stream::tcp(TcpStream::from_std(stream)?, CLIENT_KEEPALIVE),
            Accepted::Unix(stream) => UnixStream::from_std(stream).map(Stream::Unix),
            #[cfg(feature = "simulation")]
            Accepted::Simulated(pipe) => Ok(Stream::Memory(pipe)),
        }
    }
}
