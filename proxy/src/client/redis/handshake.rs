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

const WRONG_PASSWORD: &str = "WRONGPASS invalid username-password pair or user is disabled.";

impl RedisSession {
    pub(super) fn hello(&self, args: &[&[u8]]) -> Result<Value, Reply> {
        let mut dialect = self.dialect();
        if let Some(version) = args.first() {
            dialect.resp3 = match parse_integer(version) {
                Some(version @ (2 | 3)) => version == 3,
                Some(_) => return Err(resp::error("NOPROTO unsupported protocol version")),
                None => {
                    return Err(resp::error(
                        "ERR Protocol version is not an integer or out of range",
                    ));
                }
            };
        }
        let (mut options, mut credentials, mut name) =
            (args.get(1..).unwrap_or_default(), None, None);
        while let [option, rest @ ..] = options {
            options = match rest {
                [_, _, after @ ..] if is(option, "auth") => {
                    credentials = Some(&rest[..2]);
                    after
                }
                [given, after @ ..] if is(option, "setname") => {
                    name = Some(label("Client names", given)?);
                    after
                }
                _ => {
                    return Err(resp::error(
                        [
                            b"ERR Syntax error in HELLO option '",
                            &option[..option.len().min(MAX_LABEL)],
                            b"'",
                        ]
                        .concat(),
                    ));
                }
            };
        }
        credentials.map_or(Ok(()), |credentials| self.authenticate(credentials))?;
        let config = &self.listener.settings().listener.config;
        if !config.users.is_empty() && access::user_of(config, &self.client).is_none() {
            return Err(resp::error(
                "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO AUTH <user> <pass> option can be used to authenticate the client and select the RESP protocol version at the same time",
            ));
        }
        name.into_iter().for_each(|name| lock(&self.client.details).name = name);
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
        Ok(Value::Map(
            fields.into_iter().flat_map(|(name, value)| [Value::bulk(name), value]).collect(),
        ))
    }

    pub(super) fn authenticate(&self, credentials: &[&[u8]]) -> Result<(), Reply> {
        let config = &self.listener.settings().listener.config;
        let log_in = |name: &[u8], password| {
            access::log_in(config, &self.client, name, password)
                .then_some(())
                .ok_or_else(|| resp::error(WRONG_PASSWORD))
        };
        match credentials {
            [password] if !config.users.is_empty() => log_in(b"default", password),
            [name, password] if !config.users.is_empty() => log_in(name, password),
            [b"default", _] => Ok(()),
            [_, _] => Err(resp::error(WRONG_PASSWORD)),
            [_] => Err(resp::error(
                "ERR AUTH <password> called without any password configured for the default user. Are you sure your configuration is correct?",
            )),
            _ => Err(resp::error(resp::SYNTAX_ERROR)),
        }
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
            let (ping, targets) = (
                resp::command(&["PING"], dialect),
                known_masters(&self.listener.settings().serving),
            );
            let replies: Vec<Reply> = join_all(targets.iter().map(|target| target.call(&ping)))
                .await
                .into_iter()
                .flatten()
                .collect();
            if let Some(refusal) = replies
                .first()
                .filter(|_| replies.iter().all(|reply| reply.status() == Status::Refused))
            {
                return Ok(refusal.clone());
            }
        }
        self.set_dialect(dialect);
        Ok(Value::ok().reply(false))
    }
}
