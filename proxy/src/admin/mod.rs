//! The admin port: HTTP for Prometheus, for probes and for operators.

mod access;
mod actions;
mod connection;
mod invalidate;
mod metrics;
mod page;
mod status;

use std::convert::Infallible;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{Channel, Either, Full};
use hyper::body::Incoming;
use hyper::header::{self, HeaderName, HeaderValue};
use hyper::service::service_fn;
use hyper::{Method, StatusCode};
use tokio::sync::Semaphore;
use tokio::task::spawn_blocking;

pub use self::invalidate::{Order, Progress};
use crate::net::Socket;
use crate::state::Shared;

const MAX_CONNECTIONS: usize = 256;

/// Of a connection, so that clients which don't read can't keep the probes out for good.
const MAX_AGE: Duration = Duration::from_secs(60);

type Request = hyper::Request<Incoming>;
type Response = hyper::Response<Either<Full<Bytes>, Channel<Bytes>>>;

struct Caller {
    address: String,
    /// Each call that reports its progress holds a clone, which exempts it from [`MAX_AGE`].
    long_calls: Rc<()>,
}

/// A status, and a message that says what to do about it.
type Refusal = (StatusCode, String);

const TEXT: &str = "text/plain; charset=utf-8";
const JSON: &str = "application/json";
const EXPOSITION: &str = "text/plain; version=0.0.4; charset=utf-8";

pub async fn serve(socket: Socket, shared: Arc<Shared>) {
    // The address can't change without a restart, whatever a later config says.
    let is_local =
        shared.current.load().config.admin.as_ref().is_some_and(|admin| admin.address.is_local());
    let room = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(permit) = room.clone().acquire_owned().await {
        let accepted = socket.accept().await;
        let address =
            accepted.peer().map_or_else(|| "a Unix socket".into(), |peer| peer.to_string());
        let caller = Caller { address, long_calls: Rc::default() };
        let (Ok(stream), shared) = (accepted.adopt(), shared.clone()) else {
            continue;
        };
        tokio::task::spawn_local(async move {
            let service = service_fn(|request| async {
                let response = respond(request, &shared, &caller, is_local).await;
                Ok::<_, Infallible>(response.unwrap_or_else(refuse))
            });
            connection::serve(stream, service, MAX_AGE, &caller.long_calls).await;
            drop(permit);
        });
    }
}

async fn respond(
    request: Request,
    shared: &Arc<Shared>,
    caller: &Caller,
    is_local: bool,
) -> Result<Response, Refusal> {
    let path = request.uri().path();
    let (method, is_private) = match path {
        "/" | "/metrics" | "/healthz" | "/readyz" | "/status" | "/routes" => (Method::GET, false),
        "/config" | "/explain" | "/hot-keys" => (Method::GET, true),
        "/reload" | "/flush" | "/invalidate" => (Method::POST, true),
        _ => {
            return Err((
                StatusCode::NOT_FOUND,
                "there is no such page; try /, /status or /metrics".into(),
            ));
        }
    };
    if request.method() != method && !(request.method() == Method::HEAD && method == Method::GET) {
        let response = refuse((StatusCode::METHOD_NOT_ALLOWED, format!("use {method}")));
        return Ok(with_header(response, header::ALLOW, method.as_str()));
    }
    if is_private {
        access::check(&request, shared, is_local)?;
    }
    let text = |text: String| body(StatusCode::OK, TEXT, text);
    let json = |value: serde_json::Value| body(StatusCode::OK, JSON, format!("{value:#}\n"));
    Ok(match path {
        "/" => {
            let response = body(StatusCode::OK, "text/html; charset=utf-8", page::html());
            with_header(response, header::CONTENT_SECURITY_POLICY, &page::POLICY)
        }
        "/metrics" => {
            aside(shared, |shared| body(StatusCode::OK, EXPOSITION, metrics::render(shared)))
                .await?
        }
        "/readyz" if !shared.is_ready.load(Relaxed) => {
            return Err((StatusCode::SERVICE_UNAVAILABLE, "starting or draining".into()));
        }
        "/status" => aside(shared, move |shared| json(status::report(shared))).await?,
        "/routes" => aside(shared, move |shared| json(status::routes(shared))).await?,
        "/config" => json(serde_json::to_value(&shared.current.load().config).unwrap_or_default()),
        "/explain" => text(actions::explain(&request, shared)?),
        "/hot-keys" => json(status::hot_keys(shared)),
        "/invalidate" => invalidate::serve(request, shared, caller).await?,
        "/reload" => text(actions::reload(shared).await?),
        "/flush" => text(actions::flush(&request, shared).await?),
        _ => text("ok\n".into()),
    })
}

/// Builds a report on another thread, one at a time. With thousands of servers it takes long enough
/// to hold up new clients and probes.
async fn aside(
    shared: &Arc<Shared>,
    report: impl FnOnce(&Shared) -> Response + Send + 'static,
) -> Result<Response, Refusal> {
    static TURN: Semaphore = Semaphore::const_new(1);
    let (turn, shared) = (TURN.acquire().await, shared.clone());
    let built = spawn_blocking(move || {
        let _turn = turn;
        report(&shared)
    });
    built.await.map_err(|error| (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))
}

fn refuse((status, message): Refusal) -> Response {
    let response = body(status, TEXT, message + "\n");
    match status {
        StatusCode::UNAUTHORIZED => with_header(response, header::WWW_AUTHENTICATE, "Bearer"),
        _ => response,
    }
}

fn with_header(mut response: Response, name: HeaderName, value: &str) -> Response {
    response.headers_mut().extend(HeaderValue::from_str(value).ok().map(|value| (name, value)));
    response
}

fn body(status: StatusCode, content_type: &'static str, text: String) -> Response {
    let mut response = Response::new(Either::Left(text.into()));
    *response.status_mut() = status;
    let headers = [
        (header::CONTENT_TYPE, content_type),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    response
        .headers_mut()
        .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

/// A parameter of the query string.
fn parameter(request: &Request, name: &str) -> Option<String> {
    let mut pairs = form_urlencoded::parse(request.uri().query()?.as_bytes());
    pairs.find(|(key, _)| key == name).map(|(_, value)| value.into_owned())
}

fn required(request: &Request, name: &str) -> Result<String, Refusal> {
    parameter(request, name)
        .ok_or_else(|| (StatusCode::BAD_REQUEST, format!("the parameter `{name}` is missing")))
}
