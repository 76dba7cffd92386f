//! A connection over TCP, a Unix socket, or a pipe to a memory pool, with or without TLS.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, DuplexStream, ReadBuf};
use tokio::net::{TcpStream, UnixStream};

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
        #[cfg(target_os = "linux")]
        match self {
            Stream::Tcp(stream) => drop(SockRef::from(stream).set_tcp_notsent_lowat(128 * 1024)),
            Stream::Tls(stream) => stream.get_ref().0.limit_unsent(),
            _ => {}
        }
    }

    /// Closes so that the kernel discards what it hasn't sent, instead of sending it some day.
    pub fn reset(self) {
        let inner = if let Stream::Tls(stream) = &self { stream.get_ref().0 } else { &self };
        if let Stream::Tcp(stream) = inner {
            let _ = SockRef::from(stream).set_linger(Some(Duration::ZERO));
        }
    }
}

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
