//! Holds the proxy, over three servers and over a memory pool, to the very bytes that one real
//! server sends.

use std::collections::HashSet;
use std::thread;
use std::time::Duration;

use cacheway_tests::{Client, Endpoint, Protocol, Release, Rig, Server, Setup};

use crate::memory;

/// What one client sends on one connection, to servers that start out empty.
pub struct Conversation {
    pub name: &'static str,
    pub requests: Vec<Vec<u8>>,
}

/// Builds conversations from `"name": [request, ...]`, where a request is any text or bytes.
macro_rules! conversations {
    ($($name:literal: [$($request:expr),+ $(,)?]),+ $(,)?) => {
        vec![$($crate::comparison::Conversation {
            name: $name,
            requests: vec![$(AsRef::<[u8]>::as_ref(&$request).to_vec()),+],
        }),+]
    };
}
pub(crate) use conversations;

#[derive(Clone, Copy, Debug)]
pub enum Delivery {
    /// Each request waits for the replies to the one before.
    InTurn,
    /// All requests go in one write.
    Pipelined,
    /// Every byte goes in a write of its own.
    Trickled,
}

pub const WHOLE: &[Delivery] = &[Delivery::InTurn, Delivery::Pipelined];
pub const EVERY_WAY: &[Delivery] = &[Delivery::InTurn, Delivery::Pipelined, Delivery::Trickled];

/// Whether memcached pads a shrunken number depends on whether a background thread holds it.
fn steady_server(release: Release) -> Server {
    let arguments = release.protocol().pick(&["-o", "no_lru_maintainer,no_lru_crawler"][..], &[]);
    Server::start_release(release, Endpoint::ipv4(), arguments)
}

/// Compares the proxy over real servers, and then over a memory pool.
pub fn compare(protocol: Protocol, deliveries: &[Delivery], conversations: &[Conversation]) {
    let [mut reference, servers @ ..] = [(); 4].map(|()| steady_server(Release::Default(protocol)));
    // The proxy makes an older memcached answer as 1.6.18 does.
    if protocol == Protocol::Memcached
        && reference.client().status_of("mg a k\r\n") != Ok("EN ka".into())
    {
        reference = steady_server(Release::System(protocol));
    }
    let rig = Setup::new(protocol).start_before(servers.iter().map(Server::address));
    let flush = || {
        for server in &servers {
            server.flush();
        }
    };
    let differences = differences(protocol, (&rig, flush), &reference, deliveries, conversations);
    assert!(differences.is_empty(), "the proxy differs:\n\n{differences}");
    compare_memory_pool(protocol, deliveries, conversations);
}

/// Both sides are spared the commands that need a real Redis.
pub fn compare_memory_pool(
    protocol: Protocol,
    deliveries: &[Delivery],
    conversations: &[Conversation],
) {
    let reference = steady_server(Release::System(protocol));
    let rig = memory::start(protocol, "64MiB");
    let left_out = match protocol {
        Protocol::Memcached => HashSet::new(),
        Protocol::Redis => commands_beyond_strings(&reference),
    };
    let trim = |Conversation { name, requests }: &Conversation| {
        let kept = requests.iter().filter(|request| !left_out.contains(&command_of(request)));
        Conversation { name, requests: kept.cloned().collect() }
    };
    let trimmed: Vec<_> = conversations.iter().map(trim).collect();
    let flush = || memory::flush(protocol, &rig);
    let differences = differences(protocol, (&rig, flush), &reference, deliveries, &trimmed);
    assert!(differences.is_empty(), "a memory pool differs:\n\n{differences}");
}

/// Redis's own categories decide, so that a memory pool can't excuse itself from a command.
fn commands_beyond_strings(redis: &Server) -> HashSet<String> {
    let list = |filter: &[&str]| -> HashSet<String> {
        let names = redis.client().call(&[&["COMMAND", "LIST"], filter].concat());
        names.items().iter().map(|name| name.text().split('|').next().unwrap().into()).collect()
    };
    let categories = ["string", "keyspace", "connection", "transaction"];
    let without = |rest: HashSet<_>, category| &rest - &list(&["FILTERBY", "ACLCAT", category]);
    categories.into_iter().fold(list(&[]), without)
}

/// The name of a Redis command, inline or not, in lower case.
fn command_of(request: &[u8]) -> String {
    let mut words = request.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    let name = words.nth(if request.starts_with(b"*") { 2 } else { 0 });
    String::from_utf8_lossy(name.unwrap_or_default()).to_lowercase()
}

/// Runs every conversation against both sides, and describes all that differ.
fn differences(
    protocol: Protocol,
    (rig, flush): (&Rig, impl Fn()),
    reference: &Server,
    deliveries: &[Delivery],
    conversations: &[Conversation],
) -> String {
    let mut differences = Vec::new();
    for Conversation { name, requests } in conversations {
        for &delivery in deliveries {
            flush();
            reference.flush();
            let writes = writes(protocol, delivery, requests);
            let expected = converse(protocol, delivery, reference.client(), &writes);
            let actual = converse(protocol, delivery, rig.client(), &writes);
            let stuck = expected.iter().any(|reply| reply.ends_with(STUCK));
            assert!(!stuck, "{name:?} leaves a real server waiting: {expected:?}");
            if let Some(turn) = (0..expected.len()).find(|&at| expected.get(at) != actual.get(at)) {
                let detail = describe(&writes[turn], &expected[turn], &actual[turn]);
                differences.push(format!("{name} ({delivery:?})\n{detail}"));
                break;
            }
        }
    }
    differences.join("\n\n")
}

const CLOSED: &str = "<closed>";
const STUCK: &str = "<no more came>";

/// A request that follows each turn, and its reply. It marks the end of the turn's replies, so
/// that a silent command can be told from a slow one, and a doubled reply is seen.
fn marker(protocol: Protocol) -> (&'static [u8], &'static [u8]) {
    protocol.pick(
        (b"mg end-of-turn k\r\n", b"EN kend-of-turn\r\n"),
        (b"*2\r\n$4\r\nECHO\r\n$11\r\nend-of-turn\r\n", b"$11\r\nend-of-turn\r\n"),
    )
}

fn writes(protocol: Protocol, delivery: Delivery, requests: &[Vec<u8>]) -> Vec<Vec<u8>> {
    let with_marker = |bytes: &Vec<u8>| [bytes, marker(protocol).0].concat();
    match delivery {
        Delivery::InTurn => requests.iter().map(with_marker).collect(),
        Delivery::Pipelined | Delivery::Trickled => vec![with_marker(&requests.concat())],
    }
}

/// What came back in each turn, escaped for printing, up to the turn that ended the connection.
fn converse(
    protocol: Protocol,
    delivery: Delivery,
    mut client: Client,
    writes: &[Vec<u8>],
) -> Vec<String> {
    let mut turns = Vec::new();
    for bytes in writes {
        // A failed write means a closed connection, which the reading then records.
        let _ = match delivery {
            Delivery::Trickled => bytes.chunks(1).try_for_each(|byte| {
                thread::sleep(Duration::from_micros(200));
                client.try_send(byte)
            }),
            _ => client.try_send(bytes),
        };
        let mut received = Vec::new();
        let ending = loop {
            match client.read_more(&mut received) {
                Ok(true) if received.ends_with(marker(protocol).1) => break "",
                Ok(true) => {}
                Ok(false) => break CLOSED,
                Err(_) => break STUCK,
            }
        };
        turns.push(without_identity(format!("{}{ending}", received.escape_ascii())));
        if !ending.is_empty() {
            break;
        }
    }
    turns
}

fn describe(sent: &[u8], expected: &str, actual: &str) -> String {
    let alike = expected.bytes().zip(actual.bytes()).take_while(|(a, b)| a == b).count();
    let from = alike.saturating_sub(80);
    let sent = sent.escape_ascii().to_string();
    let expected = &expected[from..];
    let actual = &actual[from..];
    format!("    sent: {sent:.300}\n  server: {expected:.300}\n   proxy: {actual:.300}")
}

/// `HELLO` tells each connection its own number, and each server's own name, version and modules.
fn without_identity(text: String) -> String {
    let Some((before, hello)) = text.split_once(r"$6\r\nserver\r\n") else { return text };
    let between = |start, end| Some(hello.split_once(start)?.1.split_once(end)?.0);
    let kept = [between("proto", "id"), between("mode", "modules")];
    let Some((_, mut modules)) = hello.split_once(r"modules\r\n") else { return text };
    // How many items of the list of modules are yet to be passed.
    let mut lacking = 1;
    while lacking > 0
        && let Some((line, rest)) = modules.split_once(r"\r\n")
    {
        let count: usize = line[1..].parse().unwrap_or(0);
        modules = rest;
        lacking -= 1;
        match line.as_bytes()[0] {
            b'*' => lacking += count,
            b'%' => lacking += count * 2,
            b'$' => modules = rest.split_once(r"\r\n").map_or("", |(_, rest)| rest),
            _ => {}
        }
    }
    format!("{before}{kept:?}{}", without_identity(modules.into()))
}
