//! What the model refuses as each generation of Redis, beside a real server of that generation.

use std::time::Duration;

use cacheway_simulation::servers::{Connection, Generation, Server as Model};
use cacheway_tests::Protocol::Redis;
use cacheway_tests::{Endpoint, Release, Resp, Server, resp};

fn real(generation: Generation) -> Server {
    let (release, arguments) = match generation {
        Generation::Redis6_2 => (Release::Redis6_2, ""),
        Generation::Redis7_0 => (Release::Default(Redis), ""),
        Generation::Valkey9 => (Release::Valkey9_1, ""),
        Generation::WithoutDumps => {
            (Release::Default(Redis), "--user default on nopass ~* +@all -dump -restore")
        }
    };
    let arguments: Vec<_> = arguments.split_whitespace().collect();
    Server::start_release(release, Endpoint::ipv4(), &arguments)
}

/// The reply's string, or `None` for a refusal.
type Ask = Box<dyn FnMut(&[&[u8]]) -> Option<Vec<u8>>>;

fn ask_real(generation: Generation) -> Ask {
    let server = real(generation);
    Box::new(move |words| match server.client().call(words) {
        Resp::Error(_) => None,
        Resp::Bulk(bytes) => Some(bytes),
        _ => Some(Vec::new()),
    })
}

fn ask_model(generation: Generation) -> Ask {
    let mut model = Model::redis();
    model.set_generation(generation);
    Box::new(move |words| {
        let mut reply = Vec::new();
        model.receive(&mut Connection::default(), &resp(words), Duration::ZERO, &mut reply);
        let body = reply.splitn(2, |&byte| byte == b'\n').nth(1)?;
        (reply[0] != b'-').then(|| body.strip_suffix(b"\r\n").unwrap_or_default().to_vec())
    })
}

/// For each server, whether it takes `LT`, and whether each takes its dump.
fn abilities(start: fn(Generation) -> Ask) -> Vec<(bool, Vec<bool>)> {
    let mut servers = Generation::ALL.map(start);
    let mut rows = Vec::new();
    for from in 0..servers.len() {
        assert!(servers[from](&[b"SET", b"k", b"v"]).is_some());
        let takes_condition = servers[from](&[b"PEXPIRE", b"k", b"900000", b"LT"]).is_some();
        let dump = servers[from](&[b"DUMP", b"k"]).unwrap_or_default();
        let restores = |to: &mut Ask| to(&[b"RESTORE", b"k", b"0", &dump, b"REPLACE"]).is_some();
        rows.push((takes_condition, servers.iter_mut().map(restores).collect()));
    }
    rows
}

#[test]
fn each_generation_refuses_what_the_real_one_does() {
    assert_eq!(abilities(ask_model), abilities(ask_real));
}
