//! Clients' logins, and what each user of a listener may do.

use std::collections::BTreeSet;

use cacheway_protocol::{
    ChannelKind, Incoming, Protocol, Reply, Request, RequestLimits, Scope, Subcommand, Verb, resp,
};
use cacheway_routing::config::{Listener, User};
use cacheway_routing::tree::Tree;

use crate::state::{Client, ListenerState};
use crate::sync::lock;

/// Enough to log in with, so that a stranger can't make the proxy hold much.
pub const STRANGER_LIMITS: RequestLimits = RequestLimits {
    key: 250,
    value: 17 * 1024,
    line: 17 * 1024,
    arguments: 10,
    request: 64 * 1024,
};

/// Returns whether the password is right, and then the client is that user.
pub fn log_in(listener: &Listener, client: &Client, name: &[u8], password: &[u8]) -> bool {
    let found = str::from_utf8(name).ok().and_then(|name| listener.users.get_key_value(name));
    // An unknown name takes as long as a wrong password.
    let is_right =
        found.or(listener.users.first()).is_some_and(|(_, user)| user.password.matches(password));
    if let Some((name, _)) = found
        && is_right
    {
        lock(&client.details).user = Some(name.as_str().into());
        return true;
    }
    tracing::warn!(client = client.peer_text(), "refused a login");
    false
}

/// The client's user under this config. A reload that removes a user logs its clients out; one that
/// only changes the password doesn't, so passwords can be rotated.
pub fn user_of<'a>(listener: &'a Listener, client: &Client) -> Option<&'a User> {
    listener.users.get(lock(&client.details).user.as_deref()?)
}

/// What is to be done in place of `incoming`, which may be `incoming` itself.
pub fn guard(
    listener: &Listener,
    client: &Client,
    user: Option<&User>,
    incoming: Incoming,
) -> Incoming {
    let protocol = listener.protocol();
    let request = match &incoming {
        Incoming::Keyed(request)
        | Incoming::Session(request)
        | Incoming::Oversized { invalidation: request, .. } => request,
        Incoming::Split(parts) => parts.command(),
        Incoming::Answered(_) | Incoming::Close { .. } => return incoming,
    };
    let refusal = match (user, protocol) {
        (_, Protocol::Redis)
            if matches!(
                request.verb(),
                Some(Verb::Auth | Verb::Hello | Verb::Quit | Verb::Reset)
            ) =>
        {
            return incoming;
        }
        (None, Protocol::Redis) => "NOAUTH Authentication required.",
        (None, Protocol::Memcached) => {
            return Incoming::Answered(log_in_by_set(listener, client, request));
        }
        (Some(user), _) => {
            let owns_keys = match &incoming {
                Incoming::Split(parts) => {
                    user.prefixes.is_none()
                        || parts.clone().all(|(part, _)| user.may_use(part.key()))
                }
                _ => may_use_keys(user, request),
            };
            match (may_run(user, request), owns_keys, protocol) {
                (true, true, _) => return incoming,
                (false, _, Protocol::Redis) => {
                    let name = request.command().name;
                    return Incoming::Answered(resp::error(format!(
                        "NOPERM this user has no permissions to run the '{name}' command"
                    )));
                }
                (_, _, Protocol::Redis) => {
                    "NOPERM this user has no permissions to access one of the keys used as arguments"
                }
                (_, _, Protocol::Memcached) => "CLIENT_ERROR access denied",
            }
        }
    };
    Incoming::Answered(if request.is_silent() {
        Reply::done("")
    } else {
        Reply::refused(protocol, refusal)
    })
}

/// Whether the client may run commands that [`guard`] let through under an earlier config.
pub fn still_allows(listener: &Listener, client: &Client, requests: &[Request]) -> bool {
    holds(listener, client, |user| {
        requests.iter().all(|request| may_run(user, request) && may_use_keys(user, request))
    })
}

/// Whether the client may have the messages of a channel or a pattern.
pub fn may_listen(listener: &Listener, client: &Client, kind: ChannelKind, name: &[u8]) -> bool {
    holds(listener, client, |user| may_use_channel(user, kind, name))
}

fn holds(listener: &Listener, client: &Client, rule: impl FnOnce(&User) -> bool) -> bool {
    listener.users.is_empty() || user_of(listener, client).is_some_and(rule)
}

fn may_use_channel(user: &User, kind: ChannelKind, name: &[u8]) -> bool {
    if kind != ChannelKind::Pattern {
        return user.may_use(name);
    }
    // Every channel that matches a pattern starts with what comes before its first special byte.
    user.may_use(name.split(|byte| b"*?[\\".contains(byte)).next().unwrap_or_default())
}

fn may_use_keys(user: &User, request: &Request) -> bool {
    let has_keys = request.command().scope == Scope::Keyed || request.verb() == Some(Verb::Watch);
    !has_keys || request.keys().iter().all(|key| user.may_use(key))
}

fn may_run(user: &User, request: &Request) -> bool {
    match request.verb() {
        Some(Verb::Watch | Verb::Exec) => true,
        _ if user.read_only && request.effect().writes() => false,
        Some(Verb::Script | Verb::Function) => user.prefixes.is_none() && !user.read_only,
        _ if user.prefixes.is_none() => true,
        Some(Verb::Client) => request.subcommand() != Some(Subcommand::List),
        Some(Verb::Publish(kind)) => {
            request.args().get(1).is_none_or(|name| may_use_channel(user, kind, name))
        }
        Some(Verb::Subscribe(kind)) => {
            request.args().iter().skip(1).all(|name| may_use_channel(user, kind, name))
        }
        _ => !request.reaches_other_keys(),
    }
}

/// memcached's text authentication: a `set` of any key, whose value is a name and a password.
fn log_in_by_set(listener: &Listener, client: &Client, request: &Request) -> Reply {
    let refused = |text| Reply::refused(Protocol::Memcached, text);
    let Some(value) = request.stored_value() else {
        return refused("CLIENT_ERROR unauthenticated");
    };
    let Some(space) = memchr::memchr(b' ', value) else {
        return refused("CLIENT_ERROR bad authentication token format");
    };
    if !log_in(listener, client, &value[..space], &value[space + 1..]) {
        return refused("CLIENT_ERROR authentication failure");
    }
    Reply::done("STORED\r\n")
}

/// The users that the proxy logs in to this listener's Memcached servers as. Empty if the listener has
/// users of its own, since it then takes every login itself.
pub fn server_users(tree: &Tree, listener: &ListenerState) -> Vec<String> {
    if listener.config.protocol() != Protocol::Memcached || !listener.config.users.is_empty() {
        return Vec::new();
    }
    let servers = tree.servers_under(listener.root).into_iter();
    let users: BTreeSet<&String> =
        servers.filter_map(|server| tree.endpoint(server).pool.user.as_ref()).collect();
    users.into_iter().cloned().collect()
}

/// Keeps a connection's first command from the servers if it looks like a login, which they would store
/// for anybody to read. It may be an ordinary `set` after all, so its key is deleted instead.
pub fn withhold_login(server_users: &[String], incoming: Incoming) -> Incoming {
    let Incoming::Keyed(request) = &incoming else { return incoming };
    let words: Vec<&[u8]> =
        request.stored_value().unwrap_or_default().splitn(3, |&byte| byte == b' ').collect();
    let is_known = |name: &[u8]| server_users.iter().any(|user| user.as_bytes() == name);
    match (&words[..], request.subjects().first()) {
        ([name, _], Some(key)) if is_known(name) || key.name() == b"auth" => {
            let refusal = Reply::done(if request.is_silent() { "" } else { "STORED\r\n" });
            Incoming::Oversized { invalidation: key.invalidation(), refusal }
        }
        _ => incoming,
    }
}
