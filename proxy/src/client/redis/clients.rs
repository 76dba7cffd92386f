//! `CLIENT`, which the proxy answers about its listener's clients.

use std::collections::HashSet;

use cacheway_protocol::resp::{self, Value, is, parse_integer};
use cacheway_protocol::{Reply, Request};

use super::RedisSession;
use crate::state::Client;
use crate::sync::lock;

pub(super) const MAX_LABEL: usize = 1024;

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
        let subcommand =
            String::from_utf8_lossy(&args[1][..args[1].len().min(32)]).to_ascii_lowercase();
        let details = || lock(&self.client.details);
        match (subcommand.as_str(), &args[2..]) {
            ("id", []) => return Ok(Value::Integer(self.client.id as i64)),
            ("getname", []) => {
                return Ok(Some(details().name.clone())
                    .filter(|name| !name.is_empty())
                    .map_or(Value::Nil, |name| Value::bulk(&*name)));
            }
            ("info", []) => return Ok(Value::Verbatim(self.describe(&self.client))),
            ("help", []) => return Ok(Value::Array(HELP.map(Value::status).into())),
            ("list", filter) => return self.list_clients(filter).map(Value::Verbatim),
            ("setname", [name]) => details().name = label("Client names", name)?,
            ("setinfo", [field, value]) if is(field, "lib-name") => {
                details().library = label("lib-name", value)?
            }
            ("setinfo", [field, value]) if is(field, "lib-ver") => {
                details().library_version = label("lib-ver", value)?
            }
            ("setinfo", [_, _]) => {
                return Err(resp::error(
                    "ERR Unrecognized option: CLIENT SETINFO takes LIB-NAME or LIB-VER",
                ));
            }
            ("id" | "getname" | "help" | "info" | "setname" | "setinfo", _) => {
                return Err(resp::wrong_arity(&format!("client|{subcommand}")));
            }
            (
                "kill" | "pause" | "unpause" | "unblock" | "reply" | "tracking" | "trackinginfo"
                | "caching" | "getredir" | "no-evict" | "no-touch",
                _,
            ) => {
                let name = subcommand.to_uppercase();
                return Err(resp::error(format!(
                    "ERR CLIENT {name} is not available through Cacheway, whose server connections are shared"
                )));
            }
            _ => return Err(request.unknown_subcommand()),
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
        let (details, settings) = (lock(&client.details).clone(), self.listener.settings());
        format!(
            "id={} addr={} laddr={} fd=0 name={} age={} idle=0 flags=N db={} sub=0 psub=0 ssub=0 multi=-1 qbuf=0 qbuf-free=0 \
             argv-mem=0 multi-mem=0 obl=0 oll=0 omem=0 tot-mem=0 events=r cmd=NULL user={} redir=-1 resp={} lib-name={} lib-ver={}\n",
            client.id,
            client.peer_text(),
            settings.listener.registry.address,
            details.name,
            client.since.elapsed().as_secs(),
            details.dialect.database,
            details.user.as_deref().unwrap_or("default"),
            if details.dialect.resp3 { 3 } else { 2 },
            details.library,
            details.library_version,
        )
    }
}

/// Text that can't break the lines of `CLIENT LIST`.
pub(super) fn label(what: &str, text: &[u8]) -> Result<Box<str>, Reply> {
    if text.len() > MAX_LABEL {
        return Err(resp::error(format!("ERR {what} cannot be longer than {MAX_LABEL} bytes.")));
    }
    let label =
        str::from_utf8(text).ok().filter(|text| text.bytes().all(|byte| byte.is_ascii_graphic()));
    label.map(Box::from).ok_or_else(|| {
        resp::error(format!("ERR {what} cannot contain spaces, newlines or special characters."))
    })
}
