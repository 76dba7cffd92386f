//! One connection to the admin port, and the limits on it.

use std::convert::Infallible;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::Service;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::timeout;

use super::{Request, Response};

const MAX_HEADER_BYTES: usize = 128 * 1024;

/// Also how long a connection may be idle.
const HEADER_TIMEOUT: Duration = Duration::from_secs(10);

/// The connection is asked to end at `max_age`, and closed at twice that unless `long_calls` has
/// another holder.
pub(super) async fn serve(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    service: impl Service<Request, Response = Response, Error = Infallible>,
    max_age: Duration,
    long_calls: &Rc<()>,
) {
    let mut builder = http1::Builder::new();
    builder
        .timer(TokioTimer::new())
        .header_read_timeout(HEADER_TIMEOUT)
        .max_buf_size(MAX_HEADER_BYTES)
        .half_close(true);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), service));
    if timeout(max_age, &mut connection).await.is_err() {
        connection.as_mut().graceful_shutdown();
        while timeout(max_age, &mut connection).await.is_err() && Rc::strong_count(long_calls) > 1 {
        }
    }
}

#[cfg(test)]
mod tests {
    use hyper::StatusCode;
    use hyper::service::service_fn;
    use tokio::io::AsyncWriteExt;
    use tokio::time::Instant;

    use super::*;
    use crate::admin::{TEXT, body};

    const AGE: Duration = Duration::from_millis(30);

    /// How much a client that doesn't read still takes in.
    const BUFFER: usize = 4096;

    /// How long a client stays connected that asks for a page of `size`, and then does nothing.
    async fn lifetime(size: usize, long_calls: &Rc<()>) -> Duration {
        let (mut client, stream) = tokio::io::duplex(BUFFER);
        let started = Instant::now();
        client.write_all(b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n").await.unwrap();
        let service = service_fn(|_| async { Ok(body(StatusCode::OK, TEXT, "x".repeat(size))) });
        timeout(HEADER_TIMEOUT / 2, serve(stream, service, AGE, long_calls)).await.unwrap();
        started.elapsed()
    }

    #[tokio::test]
    async fn an_idle_connection_ends_at_its_age_even_after_a_long_call() {
        let long_calls = Rc::default();
        let _call = Rc::clone(&long_calls);
        assert!(lifetime(1, &long_calls).await >= AGE);
    }

    #[tokio::test]
    async fn a_client_that_does_not_read_is_closed_at_twice_the_age() {
        assert!(lifetime(BUFFER * 2, &Rc::default()).await >= AGE * 2);
    }

    #[tokio::test]
    async fn a_long_call_puts_that_off_until_it_ends() {
        let long_calls = Rc::default();
        let call = Rc::clone(&long_calls);
        let end_call = async {
            tokio::time::sleep(AGE * 5).await;
            drop(call);
        };
        let (lifetime, ()) = tokio::join!(lifetime(BUFFER * 2, &long_calls), end_call);
        assert!(lifetime >= AGE * 4);
    }
}
