//! A connection over TCP, a Unix socket, or a pipe to a memory pool, with or without TLS.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, DuplexStream, Interest, ReadBuf};
use tokio::net::{TcpStream, UnixStream};

/// A peer has caught up when the kernel has less than this left to send it.
const CAUGHT_UP: u32 = 16 * 1024;

pub enum Stream {
    Tcp(TcpStream),
    Unix(UnixStream),
    Memory(DuplexStream),
    Tls(Box<tokio_rustls::TlsStream<Stream>>),
}

impl Stream {
    /// A peer that vanishes is noticed after about twice `keepalive`.
    pub(super) fn tcp(stream: TcpStream, keepalive: Duration) -> io::Result<Stream> {
        let whole_seconds = |time: Duration| Duration::from_secs(time.as_secs().clamp(1, 32_767));
        let probes = TcpKeepalive::new()
            .with_time(whole_seconds(keepalive))
            .with_interval(whole_seconds(keepalive / 3))
            .with_retries(3);
        SockRef::from(&stream).set_tcp_keepalive(&probes)?;
        stream.set_nodelay(true)?;
        Ok(Stream::Tcp(stream))
    }

    /// Keeps the kernel from taking megabytes to send, so that a write's progress shows the link's.
    pub fn limit_unsent(&self) {
        if let Some(stream) = self.as_tcp() {
            set_unsent_limit(stream, 128 * 1024);
        }
    }

    /// Closes so that the kernel discards what it hasn't sent, instead of sending it some day.
    pub fn reset(self) {
        if let Some(stream) = self.as_tcp() {
            let _ = SockRef::from(stream).set_linger(Some(Duration::ZERO));
        }
    }

    /// Waits until the peer has taken nearly all that was written. Only TCP on Linux tells, and any
    /// other stream is ready at once. While this is pending, writes block early, unless
    /// [`Self::stop_watching_peer`] comes first.
    pub fn poll_peer_caught_up(&self, context: &mut Context) -> Poll<()> {
        let Some(stream) = self.as_tcp() else { return Poll::Ready(()) };
        set_unsent_limit(stream, CAUGHT_UP);
        let ask_kernel = || {
            let mut sockets = [PollFd::new(stream, PollFlags::OUT)];
            match poll(&mut sockets, Some(&Timespec::default())) {
                Ok(0) => Err(io::Error::from(io::ErrorKind::WouldBlock)),
                _ => Ok(()),
            }
        };
        while ready!(stream.poll_write_ready(context)).is_ok()
            && stream.try_io(Interest::WRITABLE, ask_kernel).is_err()
        {}
        self.stop_watching_peer();
        Poll::Ready(())
    }

    pub fn stop_watching_peer(&self) {
        if let Some(stream) = self.as_tcp() {
            // Zero stands for the system's setting.
            set_unsent_limit(stream, 0);
        }
    }

    /// Bounds what TLS takes in for a socket that is full. Other streams hold nothing.
    pub fn limit_tls_buffer(&mut self, limit: usize) {
        if let Stream::Tls(stream) = self {
            match &mut **stream {
                tokio_rustls::TlsStream::Client(it) => it.get_mut().1.set_buffer_limit(Some(limit)),
                tokio_rustls::TlsStream::Server(it) => it.get_mut().1.set_buffer_limit(Some(limit)),
            }
        }
    }

    fn as_tcp(&self) -> Option<&TcpStream> {
        let inner = if let Stream::Tls(stream) = self { stream.get_ref().0 } else { self };
        if let Stream::Tcp(stream) = inner { Some(stream) } else { None }
    }
}

/// The socket counts as full while the kernel has this much that it hasn't sent.
#[cfg(target_os = "linux")]
fn set_unsent_limit(stream: &TcpStream, limit: u32) {
    let _ = SockRef::from(stream).set_tcp_notsent_lowat(limit);
}

#[cfg(not(target_os = "linux"))]
fn set_unsent_limit(_: &TcpStream, _: u32) {}

macro_rules! delegate {
    ($self:ident.$method:ident($($argument:expr),*)) => {
        match $self.get_mut() {
            Stream::Tcp(stream) => Pin::new(stream).$method($($argument),*),
            Stream::Unix(stream) => Pin::new(stream).$method($($argument),*),
            Stream::Memory(stream) => Pin::new(stream).$method($($argument),*),
            Stream::Tls(stream) => Pin::new(&mut **stream).$method($($argument),*),
        }
    };
}

impl AsyncRead for Stream {
    #[inline]
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        delegate!(self.poll_read(context, buffer))
    }
}

impl AsyncWrite for Stream {
    #[inline]
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        delegate!(self.poll_write(context, bytes))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context,
        slices: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        delegate!(self.poll_write_vectored(context, slices))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    #[inline]
    fn poll_flush(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        delegate!(self.poll_flush(context))
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        delegate!(self.poll_shutdown(context))
    }
}
