//! What a client says as it connects: `HELLO`, `AUTH` and `SELECT`.

use std::rc::Rc;

use cacheway_protocol::resp::{self, Value, is, parse_integer};
use cacheway_protocol::{Dialect, Outcome, Reply, Request, Status};
use futures_util::future::join_all;

use super::RedisSession;
use super::about::REDIS_VERSION;
use super::clients::{MAX_LABEL, label};
use crate::client::access;
use crate::client::broadcast::known_masters;
use crate::sync::lock;

const BAD_VERSION: &str = "ERR Protocol version is not an integer or out of range";
const NO_PASSWORD: &str = "ERR AUTH <password> called without any password configured for the default user. Are you sure your configuration is correct?";
const WRONG_PASSWORD: &str = "WRONGPASS invalid username-password pair or user is disabled.";

impl RedisSession {
    pub(super) fn hello(&self, args: &[&[u8]]) -> Result<Value, Reply> {
        let mut dialect = self.dialect();
        let mut options = args;
        if let Some(version) = options.split_off_first() {
            dialect.resp3 = match parse_integer(version) {
                Some(version @ (2 | 3)) => version == 3,
                Some(_) => return Err(resp::error("NOPROTO unsupported protocol version")),
                None => return Err(resp::error(BAD_VERSION)),
            };
        }
        let mut credentials = None;
        let mut name = None;
        while let Some(option) = options.split_off_first() {
            if is(option, "auth") && options.len() >= 2 {
                credentials = options.split_off(..2);
            } else if is(option, "setname")
                && let Some(given) = options.split_off_first()
            {
                name = Some(label("Client names", given)?);
            } else {
                let option = &option[..option.len().min(MAX_LABEL)];
                let text = [b"ERR Syntax error in HELLO option '", option, b"'"].concat();
                return Err(resp::error(text));
            }
        }
        if let Some(credentials) = credentials {
            self.authenticate(credentials)?;
        }
        let config = &self.listener.settings().listener.config;
        if !config.users.is_empty() && access::user_of(config, &self.client).is_none() {
            return Err(resp::error(
                "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO AUTH <user> <pass> option can be used to authenticate the client and select the RESP protocol version at the same time",
            ));
        }
        if let Some(name) = name {
            lock(&self.client.details).name = name;
        }
        self.set_dialect(dialect);
        let fields = [
            ("server", Value::bulk("redis")),
            ("version", Value::bulk(REDIS_VERSION)),
            ("proto", Value::Integer(if dialect.resp3 { 3 } else { 2 })),
            ("id", Value::Integer(self.client.id as i64)),
            ("mode", Value::bulk("standalone")),
            ("role", Value::bulk("master")),
            ("modules", Value::Array(Vec::new())),
        ];
        let items = fields.into_iter().flat_map(|(name, value)| [Value::bulk(name), value]);
        Ok(Value::Map(items.collect()))
    }

    pub(super) fn authenticate(&self, credentials: &[&[u8]]) -> Result<(), Reply> {
        let config = &self.listener.settings().listener.config;
        let is_right = match credentials {
            [_] if config.users.is_empty() => return Err(resp::error(NO_PASSWORD)),
            [name, _] if config.users.is_empty() => name == b"default",
            [password] => access::log_in(config, &self.client, b"default", password),
            [name, password] => access::log_in(config, &self.client, name, password),
            _ => return Err(resp::error(resp::SYNTAX_ERROR)),
        };
        if is_right { Ok(()) } else { Err(resp::error(WRONG_PASSWORD)) }
    }

    /// The servers are asked whether they have the database. If none answers, it is assumed.
    pub(super) async fn select(self: Rc<Self>, request: Request) -> Outcome {
        let Some(number) = parse_integer(request.args()[1]) else {
            return Ok(resp::error(resp::NOT_AN_INTEGER));
        };
        let Ok(database) = number.try_into() else {
            return Ok(resp::error(resp::NO_SUCH_DATABASE));
        };
        let dialect = Dialect { database, ..self.dialect() };
        if database != 0 {
            let ping = resp::command(&["PING"], dialect);
            let targets = known_masters(&self.listener.settings().serving);
            let outcomes = join_all(targets.iter().map(|target| target.call(&ping))).await;
            let replies: Vec<Reply> = outcomes.into_iter().flatten().collect();
            if !replies.is_empty() && replies.iter().all(|reply| reply.status() == Status::Refused)
            {
                return Ok(replies[0].clone());
            }
        }
        crate::net::descriptors::note_database(database);
        self.set_dialect(dialect);
        Ok(Value::ok().reply(false))
    }
}
