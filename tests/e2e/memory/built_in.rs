//! `cacheway` with no config file.

use std::fs;
use std::process::Command;

use cacheway_tests::{
    Address, Admin, Client, Endpoint, Process, Protocol, Signal, cacheway, run_to_end,
};
use serde_json::Value;

use crate::support::{keys, own_names, store_own_names};

const FLAGS: [&str; 3] = ["--memcached", "--redis", "--admin"];

/// One for each of `FLAGS`.
fn free_ports() -> [Endpoint; 3] {
    FLAGS.map(|_| Endpoint::ipv4())
}

fn built_in(endpoints: &[Endpoint; 3]) -> Command {
    let mut command = cacheway();
    for (flag, endpoint) in FLAGS.iter().zip(endpoints) {
        let Address::Tcp(address) = endpoint.address() else { unreachable!() };
        command.args([flag, address.port().to_string().as_str()]);
    }
    command
}

fn start(command: &mut Command) -> Process {
    let mut process = Process::spawn(command);
    process.wait_until_started(|process| process.log().contains("cacheway run"));
    process
}

#[test]
fn it_serves_both_protocols_from_shards_and_leaves_nothing_behind() {
    let endpoints = free_ports();
    let home = tempfile::tempdir().unwrap();
    let folders = ["HOME", "XDG_STATE_HOME", "STATE_DIRECTORY", "TMPDIR"];
    let mut process = start(
        built_in(&endpoints).current_dir(&home).envs(folders.map(|name| (name, home.path()))),
    );
    let keys = keys("key", 60);
    let admin = Admin::at(endpoints[2].address());
    for (protocol, endpoint) in [Protocol::Memcached, Protocol::Redis].into_iter().zip(&endpoints) {
        let mut client = Client::connect(protocol, endpoint.address());
        store_own_names(&mut client, &keys);
        assert_eq!(admin.post("/reload", "").0, 200);
        assert_eq!(client.get_many(&keys), own_names(&keys));
    }
    let status: Value = serde_json::from_str(&admin.get("/status").1).unwrap();
    let shards = status["servers"].as_array().unwrap();
    assert_eq!(shards.iter().filter(|shard| shard["memory"]["keys"].as_u64() > Some(0)).count(), 6);

    process.signal(Signal::SIGTERM);
    assert!(process.wait_for_exit().success());
    assert!(!process.log().contains("WARN"), "{}", process.log());
    assert_eq!(fs::read_dir(&home).unwrap().count(), 0);
}

#[test]
fn the_redis_command_that_it_suggests_works() {
    let endpoints = free_ports();
    let process = start(&mut built_in(&endpoints));
    let text = process.log();
    let line = text.lines().find_map(|line| line.trim().strip_prefix("redis-cli ")).unwrap();
    assert_eq!(run_to_end(Command::new("redis-cli").args(line.split(' '))), "OK\n");
    assert!(text.contains(&format!("curl http://{}/status", endpoints[2].address())), "{text}");
}

#[test]
fn a_taken_port_is_named_with_the_way_to_choose_another() {
    let taken = free_ports();
    let _owner = start(&mut built_in(&taken));
    for (index, flag) in FLAGS.iter().enumerate() {
        let mut endpoints = free_ports();
        endpoints[index] = taken[index].clone();
        let mut process = Process::spawn(&mut built_in(&endpoints));
        assert_eq!(process.wait_for_exit().code(), Some(1));
        let log = process.log();
        let complaint = format!("can't listen on {}", taken[index].address());
        assert!(log.contains(&complaint) && log.contains(flag), "{log}");
    }
}

#[test]
fn its_printed_form_has_the_usual_ports_and_passes_the_check() {
    let text = run_to_end(cacheway().arg("--print-config"));
    let folder = tempfile::tempdir().unwrap();
    for port in [11211, 6379, 11280] {
        assert!(text.contains(&format!("\"127.0.0.1:{port}\"")), "{text}");
    }
    let file = folder.path().join("cacheway.yaml");
    fs::write(&file, text).unwrap();
    run_to_end(cacheway().arg("check").arg(&file));

    let mut misused = Process::spawn(cacheway().args(["--redis", "1", "check"]).arg(&file));
    assert!(!misused.wait_for_exit().success(), "a flag that does nothing must be refused");
}
