//! Listing a Redis's keys.

use cacheway_protocol::resp::{self, Value};
use cacheway_protocol::{Dialect, Protocol, Status};

use super::{PAGE, Visit, Walk, text_of};
use crate::backend::shared::{ControlConnection, Node};
use crate::journal::stored_key;

impl Walk<'_> {
    pub(super) async fn scan(&self, node: &Node, visit: &mut impl Visit) -> Result<(), String> {
        let databases = match self.database {
            Some(database) => vec![database],
            None if self.backend.is_cluster() => vec![0],
            None => databases_in_use(node).await?,
        };
        for database in databases {
            self.scan_database(node, database, visit).await?;
        }
        Ok(())
    }

    async fn scan_database(
        &self,
        node: &Node,
        database: u16,
        visit: &mut impl Visit,
    ) -> Result<(), String> {
        let dialect = Dialect { database, resp3: false };
        let pattern = pattern_of(self.prefix);
        // At a low rate, a whole page would leave the connection idle until the server closed it.
        let count = if self.prefix.is_empty() { self.pace.batch_size() * 20 } else { PAGE };
        let count = count.min(PAGE).to_string();
        let mut cursor = b"0".to_vec();
        // A cursor means something only to the process that gave it out, so one connection has them all.
        let mut connection = ControlConnection::open(node, dialect).await.map_err(text_of)?;
        loop {
            let args = [b"SCAN", &cursor[..], b"MATCH", &pattern, b"COUNT", count.as_bytes()];
            let reply = connection.ask(&resp::command(&args, dialect)).await.map_err(text_of)?;
            let page = Value::of(&reply).unwrap_or(Value::Nil);
            let [next, keys] = page.items() else {
                let why = reply.into_failure(Protocol::Redis).text();
                return Err(format!("server {} can't list its keys: {why}", node.address));
            };
            let names = keys.items().iter().filter_map(Value::text);
            self.hand_on(names.map(|name| stored_key(database, name)), visit).await?;
            cursor = next.text().unwrap_or(b"0").to_vec();
            if cursor == b"0" {
                return Ok(());
            }
        }
    }
}

fn pattern_of(prefix: &[u8]) -> Vec<u8> {
    let mut pattern = Vec::new();
    for &byte in prefix {
        if b"*?[]\\".contains(&byte) {
            pattern.push(b'\\');
        }
        pattern.push(byte);
    }
    pattern.push(b'*');
    pattern
}

/// A server that won't say which have keys is taken to use all that can be selected.
async fn databases_in_use(node: &Node) -> Result<Vec<u16>, String> {
    let opened = ControlConnection::open(node, Dialect::default()).await;
    let mut connection = opened.map_err(text_of)?;
    let info = connection.command(&["INFO"]).await.map_err(text_of)?;
    let info = Value::of(&info).unwrap_or(Value::Nil);
    let info = String::from_utf8_lossy(info.text().unwrap_or_default());
    if let Some((_, keyspace)) = info.split_once("# Keyspace") {
        let number = |line: &str| line.strip_prefix("db")?.split_once(':')?.0.parse().ok();
        return Ok(keyspace.lines().filter_map(number).collect());
    }
    let mut databases = vec![0];
    for database in 1..=u16::MAX {
        let reply = connection.command(&["SELECT", &database.to_string()]).await;
        if reply.map_err(text_of)?.status() == Status::Refused {
            break;
        }
        databases.push(database);
    }
    Ok(databases)
}
