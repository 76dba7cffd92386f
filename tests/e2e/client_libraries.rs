//! Other people's clients, with their default settings.

use std::process::Command;

use cacheway_tests::Protocol::{Memcached, Redis};
use cacheway_tests::{Protocol, Rig, Setup, repository_path, run_to_end};

/// Runs `program` with the listener's host and port in the options that these programs share.
fn run_against(rig: &Rig, program: &str, arguments: &[&str]) -> String {
    let address = rig.address().tcp();
    let host = address.ip().to_string();
    let port = address.port().to_string();
    run_to_end(Command::new(program).args(["-h", &host, "-p", &port]).args(arguments))
}

fn run_python(protocol: Protocol, script: &str) {
    let rig = Rig::start(protocol);
    // tests/run makes this environment.
    let mut python = Command::new(repository_path("target/venv/bin/python"));
    python.arg(repository_path("tests/clients").join(script));
    let output = run_to_end(python.arg(rig.address().tcp().port().to_string()));
    assert!(output.contains("all checks passed"), "{output}");
}

#[test]
fn memccapable() {
    let rig = Setup::new(Memcached).listener("allow_flush", "true").start(3);
    let output = run_against(&rig, "memccapable", &["-a", "-t", "10"]);
    assert!(output.contains("All tests passed"), "{output}");
}

#[test]
fn redis_benchmark() {
    let rig = Rig::start(Redis);
    let tests = "ping,set,get,incr,lpush,rpop,sadd,hset,spop,zadd,zpopmin,lrange_100,mset";
    let options = ["-n", "1000", "-c", "10", "-P", "4", "-r", "1000", "--csv", "-t", tests];
    let output = run_against(&rig, "redis-benchmark", &options);
    assert!(output.contains("\"MSET (10 keys)\"") && !output.contains("Error"), "{output}");
    assert!(rig.servers.iter().all(|server| server.hits() > 0));
}

#[test]
fn pymemcache() {
    run_python(Memcached, "use_pymemcache.py");
}

#[test]
fn redis_py() {
    run_python(Redis, "use_redis_py.py");
}

#[test]
fn ioredis() {
    let rig = Rig::start(Redis);
    let mut node = Command::new("node");
    node.arg(repository_path("tests/node/use_ioredis.js"));
    let output = run_to_end(node.arg(rig.address().tcp().port().to_string()));
    assert!(output.contains("all checks passed"), "{output}");
}
