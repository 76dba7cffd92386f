//! What the logs hold, and what they never do.

use cacheway_tests::Protocol::{Memcached, Redis};
use cacheway_tests::{
    Admin, Client, Config, Endpoint, Listener, Pool, Process, Server, Signal, wait_until,
};
use serde_json::Value;

use super::support::{AWKWARD, ConfigFile, awkward_config, config_before, start, with_token};
use crate::support::assert_served;

/// Stops the proxy, so that its log is whole.
fn whole_log(mut process: Process) -> String {
    process.signal(Signal::SIGTERM);
    assert!(process.wait_for_exit().success());
    process.log()
}

fn events(log: &str) -> Vec<Value> {
    log.lines()
        .map(|line| serde_json::from_str(line).unwrap_or_else(|_| panic!("not JSON: {line}")))
        .collect()
}

/// The log of a proxy with awkward names that is given a file whose error has several lines.
fn log_of_a_refused_reload(format: &str) -> String {
    let server = Server::start(Memcached);
    let config = awkward_config(&server);
    let file = ConfigFile::new(&config);
    let process = start(file.command().args(["--log-format", format]));
    file.save(config.to_string().replace("workers", "wrokers"));
    process.wait_for_log("was not reloaded");
    whole_log(process)
}

#[test]
fn every_json_line_is_an_object_with_a_time_and_a_level() {
    let events = events(&log_of_a_refused_reload("json"));
    assert!(
        events.iter().all(|event| event["timestamp"].is_string() && event["level"].is_string())
    );
    let find = |text: &str| {
        events.iter().find(|event| event["message"].as_str().unwrap().contains(text)).unwrap()
    };
    assert_eq!(find("ready")["workers"], 1);
    assert!(find(AWKWARD)["address"].is_string());
    assert_eq!(find("\n  hint: did you mean `workers`?")["level"], "ERROR");
}

#[test]
fn every_text_line_is_one_whole_event() {
    let log = log_of_a_refused_reload("text");
    assert!(log.contains(r"\n  hint: did you mean `workers`?"), "{log}");
    assert!(log.lines().all(|line| line.starts_with(char::is_numeric)), "{log}");
}

#[test]
fn a_failure_to_start_is_json_too() {
    let file = ConfigFile::new("listeners: 3");
    let mut process = Process::spawn(file.command().env("CACHEWAY_LOG_FORMAT", "json"));
    assert_eq!(process.wait_for_exit().code(), Some(1));
    let last = events(&process.log()).pop().unwrap();
    assert!(
        last["level"] == "ERROR" && last["message"].as_str().unwrap().contains("cacheway.yaml:1:"),
        "{last}"
    );
}

#[test]
fn a_flood_of_one_line_is_cut_short_and_counted_and_hides_no_other() {
    let server = Server::start(Memcached);
    let listener = Listener::new(Memcached, "main").with("limits", "{clients: 1}");
    let config = config_before(&server).listener("app", listener.clone());
    let file = ConfigFile::new(&config);
    let process = start(&mut file.command());
    let admin = Admin::at(config.admin.address());
    let connect = || Client::connect(Memcached, listener.endpoint.address());
    let mut admitted = connect();
    assert_served(&mut admitted);
    for _ in 0..1000 {
        assert!(connect().read_until_closed().contains("Too many"));
    }
    let dropped = admin.metric("cacheway_log_lines_dropped_total", &[]) as usize;
    let log = whole_log(process);
    let written = log.matches("refused a client").count();
    assert!((100..500).contains(&written), "{written} lines");
    assert_eq!(written + dropped, 1000);
    assert!(log.contains("stopped"));
}

#[test]
fn no_key_value_or_secret_is_logged_or_shown() {
    let guarded =
        Server::start_with(Redis, Endpoint::ipv4(), &["--requirepass", "private-password"]);
    // This one answers AUTH with an error that quotes the password.
    let quoting = Server::start_with(Redis, Endpoint::ipv4(), &["--rename-command", "AUTH", ""]);
    let mut servers = [(Redis, guarded), (Redis, quoting), (Memcached, Server::start(Memcached))];
    let mut config = Config::default();
    for (index, (protocol, server)) in servers.iter().enumerate() {
        let name = format!("n{index}");
        let pool = Pool::new(*protocol).servers([server.address()]);
        let pool = protocol.pick(pool.clone(), pool.with("password", "private-password"));
        config = config.pool(&name, pool).listener(&name, Listener::new(*protocol, &name));
    }
    let file = ConfigFile::new(with_token(&config, "private-token"));
    let process = start(file.command().args(["--log-level", "debug"]));
    let misbehave = || {
        for Listener { protocol, endpoint, .. } in config.listeners.values() {
            let mut client = Client::connect(*protocol, endpoint.address());
            let _ = client.set("private-key", "private-value");
            let _ = client.increment("private-key");
            let _ = client.status_of(protocol.command(&["AUTH", "private-guess"]));
            client.send(
                protocol
                    .pick("set private-key 0 0 1\r\nprivate-value\r\n", "*1\r\n$private-value\r\n"),
            );
            client.finish_sending();
            client.read_until_closed();
        }
    };
    misbehave();
    for (_, server) in &mut servers {
        server.process.kill();
    }
    wait_until("every server is down", || {
        misbehave();
        process.log().matches("server is down").count() == 3
    });
    let admin = |token: &str| {
        Admin::at(config.admin.address()).with_header("Authorization", &format!("Bearer {token}"))
    };
    assert_eq!(admin("private-guess").get("/config").0, 401);
    let pages =
        ["/config", "/status", "/routes", "/metrics"].map(|path| admin("private-token").text(path));
    for text in pages.into_iter().chain([whole_log(process)]) {
        assert!(!text.contains("private-"), "{text}");
    }
}
