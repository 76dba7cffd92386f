//! Who may use the admin calls that change things or show keys.

use std::net::IpAddr;

use hyper::StatusCode;
use hyper::header::{AUTHORIZATION, HOST, HeaderName, ORIGIN};

use super::{Admin, Refusal, Request};

pub(super) fn check(request: &Request, admin: &Admin) -> Result<(), Refusal> {
    let header =
        |name: HeaderName| request.headers().get(name).map(|value| value.to_str().unwrap_or("?"));
    let forbidden = |message: &str| Err((StatusCode::FORBIDDEN, message.to_owned()));

    // Browsers say where a request comes from, and a page can't make them lie.
    let site = header(HeaderName::from_static("sec-fetch-site"));
    let is_own_origin =
        |origin: &str| origin.split_once("://").is_some_and(|(_, host)| Some(host) == header(HOST));
    if site.is_some_and(|site| !matches!(site, "same-origin" | "none"))
        || header(ORIGIN).is_some_and(|origin| !is_own_origin(origin))
    {
        return forbidden("pages on other origins may not use this call");
    }
    let generation = admin.shared.current.load();
    // The port stays open until a restart, and mustn't lose its token meanwhile.
    let Some(config) = &generation.config.admin else {
        return forbidden("the config no longer has an `admin` section");
    };
    match &config.token {
        Some(token) if bearer_token(request).is_some_and(|given| token.matches(given)) => Ok(()),
        Some(_) => Err((
            StatusCode::UNAUTHORIZED,
            "send the admin token, as `Authorization: Bearer TOKEN`".into(),
        )),
        None if !admin.is_local => forbidden(
            "the admin port is open beyond loopback, so this call needs `admin.token` in the config",
        ),
        // Any site can point a name of its own at 127.0.0.1, and is then the same origin.
        None if header(HOST).is_some_and(|host| !is_literal(host)) => {
            forbidden("use `localhost` or an IP address as the host, or set `admin.token`")
        }
        None => Ok(()),
    }
}

fn bearer_token(request: &Request) -> Option<&[u8]> {
    const SCHEME: &[u8] = b"Bearer ";
    let (scheme, token) =
        request.headers().get(AUTHORIZATION)?.as_bytes().split_at_checked(SCHEME.len())?;
    scheme.eq_ignore_ascii_case(SCHEME).then(|| token.trim_ascii_start())
}

fn is_literal(host: &str) -> bool {
    let name = match host.strip_prefix('[') {
        Some(rest) => rest.split(']').next(),
        None => host.split(':').next(),
    };
    name.is_some_and(|name| {
        name.eq_ignore_ascii_case("localhost") || name.parse::<IpAddr>().is_ok()
    })
}
