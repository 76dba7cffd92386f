//! A real server and its model, given the same requests.

use std::time::{Duration, SystemTime};

use cacheway_simulation::servers::{Connection, Flow, Server as Model};
use cacheway_tests::{Client, Endpoint, Protocol, Server};
use fastrand::Rng;

/// How far apart two times may be. The two servers read the clock at different moments.
pub const SLACK_SECONDS: i64 = 120;

pub struct Pair {
    pub real: Server,
    pub model: Model,
    protocol: Protocol,
    clients: [Client; 2],
    connections: [Connection; 2],
    cuts: Rng,
}

/// What each server answered.
pub struct Replies {
    pub real: Vec<u8>,
    pub model: Vec<u8>,
}

impl Replies {
    pub fn difference(&self, request: &str) -> String {
        let real = self.real.escape_ascii();
        let model = self.model.escape_ascii();
        format!("{request:.200}\n real: {real}\nmodel: {model}")
    }
}

impl Pair {
    /// `arguments` are the real server's.
    pub fn start(protocol: Protocol, arguments: &[&str]) -> Pair {
        let real = Server::start_with(protocol, Endpoint::ipv4(), arguments);
        Pair {
            clients: [real.client(), real.client()],
            real,
            model: protocol.pick(Model::memcached(), Model::redis()),
            protocol,
            connections: Default::default(),
            cuts: Rng::with_seed(0),
        }
    }

    /// Sends one request on the first connection, and returns the reply that both must give.
    #[track_caller]
    pub fn agreed(&mut self, request: impl AsRef<[u8]>) -> String {
        let request = request.as_ref();
        let replies = self.ask(0, request, request);
        let shown = request.escape_ascii().to_string();
        assert!(replies.real == replies.model, "{}", replies.difference(&shown));
        String::from_utf8_lossy(&replies.real).into_owned()
    }

    pub fn ask(&mut self, connection: usize, for_real: &[u8], for_model: &[u8]) -> Replies {
        // A memcached request may have no reply, or several.
        let fence: &[u8] = self.protocol.pick(b"mn\r\n", b"");
        let client = &mut self.clients[connection];
        client.send([for_real, fence].concat());
        let mut real = Vec::new();
        match self.protocol {
            Protocol::Redis => read_frame(client, &mut real),
            Protocol::Memcached => {
                while !real.ends_with(b"MN\r\n") {
                    assert!(client.read_more(&mut real).expect("read"), "memcached has hung up");
                }
            }
        }
        let mut model = Vec::new();
        let bytes = [for_model, fence].concat();
        for piece in bytes.chunks(self.cuts.usize(1..=2 * bytes.len())) {
            let connection = &mut self.connections[connection];
            assert_eq!(self.model.receive(connection, piece, unix_time(), &mut model), Flow::Open);
        }
        Replies { real, model }
    }
}

fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().expect("a time after 1970")
}

/// Appends the bytes of one RESP frame.
fn read_frame(client: &mut Client, frame: &mut Vec<u8>) {
    let line = client.read_line().expect("read a reply");
    frame.extend_from_slice(format!("{line}\r\n").as_bytes());
    let Ok(length) = line[1..].parse::<usize>() else { return };
    let elements = match &line[..1] {
        "$" => return frame.extend(client.read_bytes(length + 2).expect("read a string")),
        "*" | "~" => length,
        "%" => length * 2,
        _ => 0,
    };
    for _ in 0..elements {
        read_frame(client, frame);
    }
}
