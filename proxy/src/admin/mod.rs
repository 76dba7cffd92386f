//! The admin port: HTTP for Prometheus, for probes and for operators.

mod access;
mod actions;
mod connection;
mod copies;
mod drain;
mod forget;
mod invalidate;
mod metrics;
mod page;
mod restored;
mod source;
mod status;
mod sweep;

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

pub use self::drain::ServerReport;
pub use self::forget::Forgotten;
pub use self::invalidate::{Order, Progress};
use crate::net::{Socket, descriptors};
use crate::state::Shared;

const MAX_CONNECTIONS: usize = 256;

/// How many of them may take descriptors that are kept back from clients.
pub const RESERVED_CONNECTIONS: usize = 8;

/// How long a connection may last, so that clients which don't read can't keep probes out for good.
const MAX_AGE: Duration = Duration::from_secs(60);

type Request = hyper::Request<Incoming>;
type Response = hyper::Response<Either<Full<Bytes>, Channel<Bytes>>>;

/// What all connections to the admin port share.
struct Admin {
    shared: Arc<Shared>,
    /// Whether only this machine can reach the port. That can't change without a restart.
    is_local: bool,
    /// Held while a large report is built.
    report_turn: Arc<Semaphore>,
    prefix_removals: Arc<Semaphore>,
    sweep_watchers: Arc<Semaphore>,
    /// A permit for each byte of the bodies that are being read or acted on.
    bodies: Semaphore,
}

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
    let config = shared.current.load().config.admin.clone();
    let admin = Rc::new(Admin {
        shared,
        is_local: config.is_some_and(|config| config.address.is_local()),
        report_turn: Arc::new(Semaphore::new(1)),
        prefix_removals: Arc::new(Semaphore::new(invalidate::MAX_PREFIX_REMOVALS)),
        sweep_watchers: Arc::new(Semaphore::new(sweep::MAX_WATCHERS)),
        bodies: Semaphore::new(invalidate::MAX_BODIES),
    });
    let room = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(permit) = room.clone().acquire_owned().await {
        let accepted = socket.accept().await;
        let is_reserved = MAX_CONNECTIONS - room.available_permits() <= RESERVED_CONNECTIONS;
        if !is_reserved && accepted.descriptor().is_some_and(|it| !descriptors::is_spare(it)) {
            accepted.refuse(b"HTTP/1.1 503 Service Unavailable\r\ncontent-length: 0\r\n\r\n");
            continue;
        }
        let address =
            accepted.peer().map_or_else(|| "a Unix socket".into(), |peer| peer.to_string());
        let caller = Caller { address, long_calls: Rc::default() };
        let Ok(stream) = accepted.adopt() else { continue };
        let admin = admin.clone();
        tokio::task::spawn_local(async move {
            let service = service_fn(|request| async {
                let response = respond(request, &admin, &caller).await;
                Ok::<_, Infallible>(response.unwrap_or_else(refuse))
            });
            connection::serve(stream, service, MAX_AGE, &caller.long_calls).await;
            drop(permit);
        });
    }
}

async fn respond(request: Request, admin: &Admin, caller: &Caller) -> Result<Response, Refusal> {
    let shared = &admin.shared;
    let path = request.uri().path();
    let (method, is_private) = match path {
        "/" | "/metrics" | "/healthz" | "/readyz" | "/status" | "/routes" => (Method::GET, false),
        "/whole" => (Method::GET, false),
        "/sweep" => (Method::POST, true),
        "/config" | "/explain" | "/hot-keys" => (Method::GET, true),
        "/reload" | "/flush" | "/invalidate" => (Method::POST, true),
        "/drain" | "/undrain" | "/forget" => (Method::POST, true),
        _ => {
            let message = "there is no such page; try /, /status or /metrics";
            return Err((StatusCode::NOT_FOUND, message.into()));
        }
    };
    if request.method() != method && !(request.method() == Method::HEAD && method == Method::GET) {
        let response = refuse((StatusCode::METHOD_NOT_ALLOWED, format!("use {method}")));
        return Ok(with_header(response, header::ALLOW, method.as_str()));
    }
    if is_private {
        access::check(&request, admin)?;
    }
    let text = |text: String| body(StatusCode::OK, TEXT, text);
    let json = |value: serde_json::Value| body(StatusCode::OK, JSON, format!("{value:#}\n"));
    Ok(match path {
        "/" => {
            let response = body(StatusCode::OK, "text/html; charset=utf-8", page::html());
            with_header(response, header::CONTENT_SECURITY_POLICY, &page::POLICY)
        }
        "/metrics" => {
            aside(admin, |shared| body(StatusCode::OK, EXPOSITION, metrics::render(shared))).await?
        }
        "/readyz" if !shared.is_ready.load(Relaxed) => {
            return Err((StatusCode::SERVICE_UNAVAILABLE, "starting or draining".into()));
        }
        "/status" => aside(admin, move |shared| json(status::report(shared))).await?,
        "/routes" => aside(admin, move |shared| json(status::routes(shared))).await?,
        "/config" => json(serde_json::to_value(&*shared.current.load().config).unwrap_or_default()),
        "/explain" => text(actions::explain(&request, shared)?),
        "/whole" => text(copies::whole(&request, shared).await?),
        "/sweep" => sweep::serve(&request, admin, caller).await?,
        "/hot-keys" => json(status::hot_keys(shared)),
        "/invalidate" => invalidate::serve(request, admin, caller).await?,
        "/drain" => drain::drain(&request, shared, caller)?,
        "/undrain" => drain::undrain(&request, shared, caller)?,
        "/forget" => forget::serve(&request, shared, caller).await?,
        "/reload" => text(actions::reload(shared).await?),
        "/flush" if parameter(&request, "source").is_some() => {
            text(source::flushed(&request, shared).await?)
        }
        "/flush" => text(actions::flush(&request, shared).await?),
        _ => text("ok\n".into()),
    })
}

/// Builds a report on another thread, one at a time. With thousands of servers it takes long enough
/// to hold up new clients and probes.
async fn aside(
    admin: &Admin,
    report: impl FnOnce(&Shared) -> Response + Send + 'static,
) -> Result<Response, Refusal> {
    let turn = admin.report_turn.clone().acquire_owned().await;
    let shared = admin.shared.clone();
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
    if let Ok(value) = HeaderValue::from_str(value) {
        response.headers_mut().insert(name, value);
    }
    response
}

fn body(status: StatusCode, content_type: &'static str, text: String) -> Response {
    let mut response = Response::new(Either::Left(text.into()));
    *response.status_mut() = status;
    let headers = response.headers_mut();
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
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
