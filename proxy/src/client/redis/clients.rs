//! `CLIENT`, which the proxy answers about its listener's clients.

use std::collections::HashSet;

use cacheway_protocol::resp::{self, Value, is, parse_integer};
use cacheway_protocol::{Reply, Request, Subcommand};

use super::RedisSession;
use crate::clock;
use crate::state::Client;
use crate::sync::lock;

pub(super) const MAX_LABEL: usize = 1024;

const UNKNOWN_FIELD: &str = "ERR Unrecognized option: CLIENT SETINFO takes LIB-NAME or LIB-VER";

const HELP: [&str; 7] = [
    "Through Cacheway, CLIENT takes:",
    "GETNAME",
    "ID",
    "INFO",
    "LIST [TYPE <type> | ID <id> ...]",
    "SETINFO LIB-NAME|LIB-VER <text>",
    "SETNAME <name>",
];

impl RedisSession {
    pub(super) fn client_command(&self, request: &Request) -> Result<Value, Reply> {
        let args = request.args();
        let details = || lock(&self.client.details);
        let subcommand = request.subcommand().ok_or_else(|| request.unknown_subcommand())?;
        match (subcommand, &args[2..]) {
            (Subcommand::Id, []) => return Ok(Value::Integer(self.client.id as i64)),
            (Subcommand::GetName, []) => {
                let name = details().name.clone();
                return Ok(if name.is_empty() { Value::Nil } else { Value::bulk(&*name) });
            }
            (Subcommand::Info, []) => return Ok(Value::Verbatim(self.describe(&self.client))),
            (Subcommand::Help, []) => return Ok(Value::Array(HELP.map(Value::status).into())),
            (Subcommand::List, filter) => return self.list_clients(filter).map(Value::Verbatim),
            (Subcommand::SetName, [name]) => details().name = label("Client names", name)?,
            (Subcommand::SetInfo, [field, value]) => match field {
                _ if is(field, "lib-name") => details().library = label("lib-name", value)?,
                _ if is(field, "lib-ver") => details().library_version = label("lib-ver", value)?,
                _ => return Err(resp::error(UNKNOWN_FIELD)),
            },
            (Subcommand::Unavailable, _) => return Err(unavailable(request)),
            _ => {
                return Err(resp::wrong_arity(&format!("client|{}", second_word(request))));
            }
        }
        Ok(Value::ok())
    }

    fn list_clients(&self, filter: &[&[u8]]) -> Result<String, Reply> {
        let mut clients = self.listener.settings().listener.registry.clients();
        match filter {
            [] => {}
            [option, kind] if is(option, "type") => match kind {
                _ if is(kind, "normal") => {}
                _ if ["master", "replica", "slave", "pubsub"].iter().any(|name| is(kind, name)) => {
                    clients.clear()
                }
                _ => {
                    let kind = &kind[..kind.len().min(MAX_LABEL)];
                    return Err(resp::error([b"ERR Unknown client type '", kind, b"'"].concat()));
                }
            },
            [option, ids @ ..] if is(option, "id") && !ids.is_empty() => {
                let ids: Option<HashSet<i64>> = ids.iter().map(|id| parse_integer(id)).collect();
                let ids = ids.ok_or_else(|| resp::error("ERR Invalid client ID"))?;
                clients.retain(|client| ids.contains(&(client.id as i64)));
            }
            _ => return Err(resp::error(resp::SYNTAX_ERROR)),
        }
        Ok(clients.iter().map(|client| self.describe(client)).collect())
    }

    /// Libraries expect all of Redis's fields. Those that the proxy doesn't track are zero.
    fn describe(&self, client: &Client) -> String {
        let details = lock(&client.details).clone();
        format!(
            "id={} addr={} laddr={} fd=0 name={} age={} idle=0 flags=N db={} sub=0 psub=0 ssub=0 multi=-1 qbuf=0 qbuf-free=0 \
             argv-mem=0 multi-mem=0 obl=0 oll=0 omem=0 tot-mem=0 events=r cmd=NULL user={} redir=-1 resp={} lib-name={} lib-ver={}\n",
            client.id,
            client.peer_text(),
            self.listener.settings().listener.registry.address,
            details.name,
            (clock::now() - client.since).as_secs(),
            details.dialect.database,
            details.user.as_deref().unwrap_or("default"),
            if details.dialect.resp3 { 3 } else { 2 },
            details.library,
            details.library_version,
        )
    }
}

/// The refusal of a [`Subcommand::Unavailable`].
pub(super) fn unavailable(request: &Request) -> Reply {
    let name = format!("{} {}", request.command().name, second_word(request)).to_uppercase();
    resp::error(format!(
        "ERR {name} is not available through Cacheway, whose server connections are shared"
    ))
}

/// The name of a subcommand that the table lists, in lower case. Redis reads it up to a NUL.
fn second_word(request: &Request) -> String {
    let word = request.args()[1].iter().take_while(|&&byte| byte != 0);
    word.map(|byte| char::from(byte.to_ascii_lowercase())).collect()
}

/// Text that can't break the lines of `CLIENT LIST`.
pub(super) fn label(what: &str, text: &[u8]) -> Result<Box<str>, Reply> {
    if text.len() > MAX_LABEL {
        return Err(resp::error(format!("ERR {what} cannot be longer than {MAX_LABEL} bytes.")));
    }
    match str::from_utf8(text) {
        Ok(label) if text.iter().all(u8::is_ascii_graphic) => Ok(label.into()),
        _ => Err(resp::error(format!(
            "ERR {what} cannot contain spaces, newlines or special characters."
        ))),
    }
}
