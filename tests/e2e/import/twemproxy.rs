//! What the real twemproxy stored is found through the import of its config.

use cacheway_tests::Protocol::Redis;
use cacheway_tests::{Endpoint, Listener, Protocol, Proxy, Resp, Server, Twemproxy};

use super::{import, sample};
use crate::support::{keys, own_names, store_own_names};

/// Both proxies, with the same servers and settings.
fn start_both(protocol: Protocol, servers: &[String], settings: &[&str]) -> (Twemproxy, Proxy) {
    let settings: Vec<String> = settings.iter().map(|&line| line.to_owned()).collect();
    let listener = Listener::new(protocol, "");
    let text = format!(
        "app:\n  listen: {}\n  redis: {}\n  servers: {servers:?}\n  {}\n",
        listener.endpoint.address(),
        protocol == Redis,
        settings.join("\n  "),
    );
    (Twemproxy::start(protocol, servers, &settings), import("twemproxy", text, &[]).serve(listener))
}

/// Some have braces, which our Redis pools would take for a hash tag if left to themselves.
fn varied_keys() -> Vec<String> {
    [keys("plain", 150), keys("{tag}", 75), keys("é<a>", 75)].concat()
}

fn assert_cache_stays_warm(protocol: Protocol, servers: &[String], settings: &[&str]) {
    let (twemproxy, proxy) = start_both(protocol, servers, settings);
    let keys = varied_keys();
    store_own_names(&mut twemproxy.client(), &keys);
    assert_eq!(proxy.client("app").get_many(&keys), own_names(&keys), "{settings:?}");
}

fn evenly(servers: &[Server]) -> Vec<String> {
    servers.iter().map(|server| format!("{}:1", server.address())).collect()
}

fn with_the_defaults(protocol: Protocol) {
    let servers = Server::start_many(protocol, 3);
    assert_cache_stays_warm(protocol, &evenly(&servers), &[]);
}

fn with_every_form_of_server(protocol: Protocol) {
    let endpoints = [Endpoint::ipv4(), Endpoint::ipv4(), Endpoint::ipv6(), Endpoint::unix()];
    let servers = endpoints.map(|endpoint| Server::start_with(protocol, endpoint, &[]));
    let listed = [
        format!("{}:3 alias", servers[0].address()),
        format!("127.0.0.1:0{}:1", servers[1].address().tcp().port()),
        format!("::1:{}:2", servers[2].address().tcp().port()),
        format!("{}:2", servers[3].address()).replace("unix:", ""),
    ];
    for settings in [
        &["hash: md5", "auto_eject_hosts: true", "timeout: 9000"][..],
        &["hash: crc16", "distribution: modula", "hash_tag: \"<>\""],
    ] {
        for server in &servers {
            server.flush();
        }
        assert_cache_stays_warm(protocol, &listed, settings);
    }
}

for_both_protocols!(with_the_defaults, with_every_form_of_server);

#[test]
fn with_a_database() {
    let servers = Server::start_many(Redis, 2);
    assert_cache_stays_warm(Redis, &evenly(&servers), &["redis_db: 4"]);
}

/// With a password, twemproxy fails to select the database, and stores its keys in database 0.
#[test]
fn with_a_password_and_a_database() {
    let password = "pa${ss}$${x";
    let start = |()| Server::start_with(Redis, Endpoint::ipv4(), &["--requirepass", password]);
    let servers = [(); 2].map(start);
    let keys = varied_keys();
    let settings = [&format!("redis_auth: {password}"), "redis_db: 4"];
    let (twemproxy, proxy) = start_both(Redis, &evenly(&servers), &settings);
    let mut client = twemproxy.client();
    assert!(!matches!(client.call(&["AUTH", password]), Resp::Error(_)));
    store_own_names(&mut client, &keys);
    let mut client = proxy.client("app");
    assert!(client.get("k").is_err());
    assert!(!matches!(client.call(&["AUTH", password]), Resp::Error(_)));
    assert_eq!(client.get_many(&keys), own_names(&keys));
}

#[test]
fn every_setting_is_carried_over_or_reported() {
    let imported = import("twemproxy", sample("nutcracker.yml", [""; 0]), &[]);
    for line in [
        "timeout: 400ms",
        "connect_timeout: 400ms",
        "clients: 900",
        "rehash: true",
        "failures: 5",
        "probe_every: 2s",
        "address: unix:/run/objects.sock",
    ] {
        assert!(imported.yaml().lines().any(|it| it.trim() == line), "{line}: {}", imported.yaml);
    }
    for warning in [
        "input:7:3: warning: `backlog`",
        "input:9:3: warning: the output holds this password",
        "input:10:3: warning: `redis_db`",
        "input:11:3: warning: `preconnect`",
        "input:13:3: warning: `server_connections`",
        "input:15:3: warning: `auto_eject_hosts`",
        "input:22:1: warning: twemproxy waits forever",
        "input:23:3: warning: the socket's permissions",
    ] {
        imported.assert_says(warning);
    }
    assert!(!imported.messages.contains("pa$"), "the password shows: {}", imported.messages);
}

#[test]
fn errors_name_their_place() {
    let sound = sample("nutcracker.yml", [""; 0]);
    for (from, to, error) in [
        ("modula", "random", "input:5:3: error: `random`"),
        ("backlog", "backlg", "did you mean `backlog`?"),
        ("6380:2", "6380", "input:19:6: error: this server lacks its port or its weight"),
        ("6380:2", "6380:0", "input:19:6: error: a weight"),
        (
            "6381:1",
            "6381:1 first",
            "input:1:1: error: in the imported `pools.sessions`: two servers",
        ),
        ("redis: true", "redis: false", "input:9:3: error: `redis_auth`"),
        ("/run/objects.sock 0660", "127.0.0.1:22121", "input:23:3: error: in the imported"),
    ] {
        let imported = import("twemproxy", sound.replace(from, to), &[]);
        assert!(!imported.succeeded && imported.yaml.is_empty(), "{to}");
        imported.assert_says(error);
    }
}
