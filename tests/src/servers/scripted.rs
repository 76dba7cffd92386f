//! A fake server, only for misbehaviour that a real one cannot be brought to.

use std::io;
use std::net::TcpStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use socket2::Socket;

use crate::net::Acceptor;
use crate::{Address, Connection, Protocol, Resp};

/// The version of a server that refuses every read for want of a login.
const LOCKED: &str = "locked";

#[derive(Clone)]
pub enum Action {
    Reply(Vec<u8>),
    ReplyAndClose(Vec<u8>),
    /// Answers neither this request nor the next.
    SkipWithNext,
}

/// Misbehaves on requests that name one key. Otherwise it answers probes and deletes, accepts
/// sets, and has each key as its own value, so that a misdelivered reply shows. A Memcached `set`
/// is answered before its body is read.
pub struct ScriptedServer {
    acceptor: Acceptor,
    script: Arc<Script>,
}

struct Script {
    version: &'static str,
    protocol: Protocol,
    key: String,
    action: Action,
    times_triggered: AtomicUsize,
}

impl ScriptedServer {
    pub fn start(protocol: Protocol, key: &str, action: Action) -> Self {
        Self::start_as("1.6.18", protocol, key, action)
    }

    /// `version` is its answer to Memcached's command of that name.
    pub fn start_as(version: &'static str, protocol: Protocol, key: &str, action: Action) -> Self {
        let times_triggered = AtomicUsize::new(0);
        let script =
            Arc::new(Script { version, protocol, key: key.into(), action, times_triggered });
        let for_connections = script.clone();
        let acceptor = Acceptor::start(move |_, stream| {
            // The only way out is that one side closes.
            let _ = for_connections.serve(stream);
        });
        Self { acceptor, script }
    }

    /// A memcached that wants a login, and closes the connection at `version`.
    pub fn start_locked() -> Self {
        Self::start_as(LOCKED, Protocol::Memcached, "version", Action::ReplyAndClose(Vec::new()))
    }

    pub fn address(&self) -> &Address {
        self.acceptor.address()
    }

    /// How many requests have named the key.
    pub fn times_triggered(&self) -> usize {
        self.script.times_triggered.load(Ordering::SeqCst)
    }
}

impl Script {
    fn serve(&self, stream: &TcpStream) -> io::Result<()> {
        let mut peer = Connection::from(Socket::from(stream.try_clone()?));
        loop {
            let (words, body_length) = self.read_request_line(&mut peer)?;
            let triggered = words.contains(&self.key);
            self.times_triggered.fetch_add(triggered.into(), Ordering::SeqCst);
            match &self.action {
                _ if !triggered => peer.try_send(self.ordinary_reply(&words))?,
                Action::Reply(bytes) => peer.try_send(bytes)?,
                Action::ReplyAndClose(bytes) => return peer.try_send(bytes),
                Action::SkipWithNext => drop(self.read_request_line(&mut peer)?),
            }
            if let Some(length) = body_length {
                peer.read_block(length)?;
            }
        }
    }

    /// The request's words and, for a Memcached `set` or `ms`, the length of the body that is yet to come.
    fn read_request_line(&self, peer: &mut Connection) -> io::Result<(Vec<String>, Option<usize>)> {
        if self.protocol == Protocol::Redis {
            return Ok((Resp::read(peer)?.items().iter().map(Resp::text).collect(), None));
        }
        let words: Vec<String> = peer.read_line()?.split(' ').map(String::from).collect();
        let length = match words[0].as_str() {
            "set" => words.get(4),
            "ms" => words.get(2),
            _ => None,
        };
        let body_length = length.map(|length| length.parse().expect("a value's length"));
        Ok((words, body_length))
    }

    fn ordinary_reply(&self, words: &[String]) -> Vec<u8> {
        match words[0].to_lowercase().as_str() {
            "get" if self.version == LOCKED => "CLIENT_ERROR unauthenticated\r\n".into(),
            // As memcached 1.6.45, which takes the key for plain text otherwise.
            "me" if words.len() > 3 => format!("ME {} exp=-1\r\n", words[1]).into(),
            "me" => "EN\r\n".into(),
            "get" | "mget" => {
                self.protocol.found(&words[1..].iter().map(|key| (key, key)).collect::<Vec<_>>())
            }
            "set" => self.protocol.stored().into(),
            "version" => format!("VERSION {}\r\n", self.version).into(),
            "mg" => format!("VA {}\r\n{}\r\n", words[1].len(), words[1]).into(),
            "mn" => "MN\r\n".into(),
            "echo" => self.protocol.found(&[(&words[1], &words[1])]),
            "ping" => "+PONG\r\n".into(),
            "delete" => "NOT_FOUND\r\n".into(),
            "del" | "unlink" => ":0\r\n".into(),
            _ => self.protocol.pick("ERROR\r\n", "-ERR unknown command\r\n").into(),
        }
    }
}
