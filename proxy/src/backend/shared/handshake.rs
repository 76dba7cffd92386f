//! A new connection's first words: the login, and the questions that show what the server is.
//!
//! | The server | Is asked | And if it closes the connection |
//! |---|---|---|
//! | Memcached | `stats`, `stats settings`, `version` and `mn` | A second must answer a `get`, and is asked again |
//! | Redis | `HELLO`, `INFO` and `ECHO`, then `PING` if `ECHO` is refused | A second must answer `PING`, and is asked again |
//!
//! One that does so three times, or twice once it is known, is twemproxy. Every connection asks anew,
//! since the server at an address may have been replaced.

use cacheway_protocol::{Cause, Dialect, Failure, Profile, Protocol, Reply, Request, Status, resp};

use super::control_connection::{ControlConnection, OpenError};
use super::node::Node;
use super::process::Sighting;

/// No real server has nearly so many figures or settings.
const MAX_FIGURES: usize = 1024;

const UNAUTHENTICATED: &[u8] = b"CLIENT_ERROR unauthenticated";

pub(super) const TOO_MANY_CONNECTIONS: &str = "has too many open connections";

/// Opens a connection to a server whose profile is known to hold for it.
pub async fn open_known(
    node: &Node,
    dialect: Dialect,
) -> Result<(ControlConnection, Profile), OpenError> {
    let (mut connection, profile) = open_identified(node).await?;
    if let Some(backend) = node.context.backend.upgrade() {
        backend.screen(node, &mut connection).await?;
    }
    if profile.hangs_up() && dialect != Dialect::default() {
        let text =
            if dialect.resp3 { "NOPROTO twemproxy has no RESP3" } else { resp::NO_SUCH_DATABASE };
        return Err(OpenError::Refused(resp::error(text)));
    }
    connection.enter(dialect).await?;
    Ok((connection, profile))
}

/// [`open_known`] without its look at `when_restored`, and so only for a flush.
pub(super) async fn open_identified(node: &Node) -> Result<(ControlConnection, Profile), Failure> {
    let pool = node.pool();
    let visit = node.visit();
    let backend = node.context.backend.upgrade();
    let asking = backend.as_ref().map(|backend| backend.restarts.begin_asking(node));
    let connect = || ControlConnection::reach(node);
    let (mut connection, profile) = if node.context.memory.is_some() {
        (connect().await?, Profile::memory(pool.protocol()))
    } else {
        let mut connection = connect().await?;
        let mut profile = interview(&mut connection).await?;
        let is_known = node.knowledge().profile.as_ref().is_some_and(Profile::hangs_up);
        for _ in 0..if is_known { 1 } else { 2 } {
            if profile.is_some() {
                break;
            }
            // A tunnel whose server is gone closes too, and answers nothing.
            connection = connect().await?;
            let reply = connection.expect_life(&proxy_probe(pool.protocol())).await?;
            // From 1.6.44, a memcached that wants a login closes the connection at `mn`.
            if reply.is_some_and(|reply| reply.bytes().starts_with(UNAUTHENTICATED)) {
                return Err(needs_login(&connection));
            }
            profile = interview(&mut connection).await?;
        }
        let profile = profile.unwrap_or_else(|| Profile::twemproxy(pool.protocol()));
        (if profile.hangs_up() { connect().await? } else { connection }, profile)
    };
    connection.stay = visit.arrive(&connection.identity)?;
    node.knowledge().learn(&node.address, &profile);
    if let Some((backend, asking)) = backend.zip(asking) {
        backend.take_in(node, &asking, connection.sighting());
    }
    Ok((connection, profile))
}

/// A read that misses. Its key is new each time, so that no one server behind a proxy decides whether
/// that is alive.
pub fn keyed_probe(protocol: Protocol) -> Request {
    let key = format!("cacheway:probe:{}", fastrand::u32(..));
    Request::example(protocol, "get", key.as_bytes()).unwrap_or_else(|| Request::ping(protocol))
}

/// The lightest request that any proxy answers.
pub fn proxy_probe(protocol: Protocol) -> Request {
    match protocol {
        Protocol::Memcached => keyed_probe(protocol),
        Protocol::Redis => Request::ping(protocol),
    }
}

/// `None` if the server closes the connection instead of answering.
async fn interview(connection: &mut ControlConnection) -> Result<Option<Profile>, Failure> {
    let answers = match connection.protocol() {
        Protocol::Memcached => interview_memcached(connection).await,
        Protocol::Redis => interview_redis(connection).await,
    };
    match answers {
        Err(_) if connection.is_lost() => Ok(None),
        answers => answers.map(Some),
    }
}

async fn interview_memcached(connection: &mut ControlConnection) -> Result<Profile, Failure> {
    let first = connection.ask_line(b"stats\r\nstats settings\r\nversion\r\nmn\r\n").await?;
    if first == UNAUTHENTICATED {
        return Err(needs_login(connection));
    }
    if first.starts_with(b"ERROR Too many") {
        return Err(connection.failure(Cause::Unavailable, TOO_MANY_CONNECTIONS));
    }
    let mut figures = String::new();
    read_figures(connection, first, &mut figures).await?;
    let first = connection.ask_line(b"").await?;
    read_figures(connection, first, &mut figures).await?;
    let version = connection.ask_line(b"").await?;
    let no_op = connection.ask_line(b"").await?;
    // memcached 1.5.19 to 1.5.22 have an early form of the meta commands, whose `mn` says `EN`.
    let fits = (version.starts_with(b"VERSION ") || is_error(&version))
        && (matches!(&no_op[..], b"MN" | b"EN") || is_error(&no_op));
    if !fits {
        return Err(not_memcached(connection));
    }
    let profile = Profile::of_memcached(&version, &no_op);
    // A proxy's figures say nothing of the servers behind it.
    if profile.product() == "memcached" {
        connection.identity.sighting = Sighting::of_memcached(&figures).map(Box::new);
    }
    Ok(profile)
}

/// Reads the rest of an answer to `stats`, which may be a refusal, and adds its lines to `figures`.
async fn read_figures(
    connection: &mut ControlConnection,
    mut line: Vec<u8>,
    figures: &mut String,
) -> Result<(), Failure> {
    for _ in 0..MAX_FIGURES {
        if line == b"END" || is_error(&line) {
            return Ok(());
        }
        if !line.starts_with(b"STAT ") {
            break;
        }
        figures.push_str(&String::from_utf8_lossy(&line));
        figures.push('\n');
        line = connection.ask_line(b"").await?;
    }
    Err(not_memcached(connection))
}

fn is_error(line: &[u8]) -> bool {
    line.split(|&byte| byte == b' ').next().is_some_and(|code| code.ends_with(b"ERROR"))
}

fn not_memcached(connection: &ControlConnection) -> Failure {
    connection.failure(Cause::Down, "doesn't answer as memcached does")
}

fn needs_login(connection: &ControlConnection) -> Failure {
    connection.failure(Cause::Unavailable, "needs a login: give its pool a `user` and a `password`")
}

async fn interview_redis(connection: &mut ControlConnection) -> Result<Profile, Failure> {
    let command = |args: &[&str]| resp::command(args, Dialect::default());
    let questions = [&["HELLO", "2"][..], &["INFO"], &["ECHO", "cacheway"]];
    let [hello, info, echo] = connection.ask_all(questions.map(command).each_ref()).await?;
    connection.identity.read_redis(&hello, &info);
    let mut ping = None;
    if echo.status() == Status::Refused {
        // A Redis that can't write to its disk refuses `PING`, and still serves reads.
        ping = connection.expect_life(&Request::ping(Protocol::Redis)).await?;
    }
    // Were a reply skipped or added here, the server would seem to answer no fence.
    let is = |reply: &Reply, start: &[u8]| {
        reply.status() == Status::Refused || reply.bytes().starts_with(start)
    };
    let fits = is(&hello, b"*")
        && is(&echo, b"$8\r\ncacheway")
        && ping.as_ref().is_none_or(|ping| is(ping, b"+PONG"));
    if !fits {
        return Err(connection.failure(Cause::Down, "doesn't answer as Redis does"));
    }
    Ok(Profile::of_redis(&hello, &echo, ping.as_ref(), fastrand::u32(..)))
}

/// The server's own words are left out of a failure: an unknown-command error would quote the password.
pub(super) async fn log_in(
    connection: &mut ControlConnection,
    user: Option<&str>,
    password: &str,
) -> Result<(), Failure> {
    let is_accepted = match connection.protocol() {
        Protocol::Redis => {
            let command: Vec<&str> = ["AUTH"].into_iter().chain(user).chain([password]).collect();
            connection.command(&command).await?.status() == Status::Done
        }
        // A memcached that wants no login would store this one, for anybody to read.
        Protocol::Memcached if connection.ask_line(b"version\r\n").await? != UNAUTHENTICATED => {
            true
        }
        Protocol::Memcached => {
            let login = format!("{} {password}", user.unwrap_or_default());
            let set = format!("set auth 0 0 {}\r\n{login}\r\n", login.len());
            connection.ask_line(set.as_bytes()).await? == b"STORED"
        }
    };
    let refusal = || connection.failure(Cause::Unavailable, "refused the pool's user or password");
    if is_accepted { Ok(()) } else { Err(refusal()) }
}
