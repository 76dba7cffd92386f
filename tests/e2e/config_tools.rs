//! `explain`, `diff` and `schema`.

use std::fs;

use cacheway_tests::Protocol::Redis;
use cacheway_tests::{Setup, cacheway, run_to_end};

use crate::support::{keys, store_own_names};

const TREE: &str = r#"
listeners:
  app: {protocol: memcached, address: 127.0.0.1:21211, route: main}
pools:
  users: {protocol: memcached, servers: [10.0.0.1:11211, 10.0.0.2:11211, 10.0.0.3:11211]}
  spare: {protocol: memcached, servers: [10.0.0.9:11211]}
routes:
  main:
    prefix:
      rules:
        "old:": {rewrite: {route: spare, strip_prefix: "old:"}}
      default: {gutter: {primary: users, spare: spare}}
"#;

/// Runs a command on files with these texts, which stand where `FILE` does.
fn run(arguments: &str, texts: &[&str]) -> String {
    let folder = tempfile::tempdir().unwrap();
    let mut command = cacheway();
    let mut texts = texts.iter().enumerate();
    for argument in arguments.split(' ') {
        if argument == "FILE" {
            let (number, text) = texts.next().unwrap();
            let path = folder.path().join(number.to_string());
            fs::write(&path, text).unwrap();
            command.arg(path);
        } else {
            command.arg(argument);
        }
    }
    run_to_end(&mut command)
}

#[test]
fn explain_shows_the_path_and_the_servers() {
    let expected = r#"listener app: incr "old:7"
route main
  prefix
    "old:": rewrite
      as "7": pool spare
        server 10.0.0.9:11211
servers: 10.0.0.9:11211
"#;
    assert_eq!(run("explain FILE incr old:7 --listener app", &[TREE]), expected);
    let text = run("explain FILE SET k", &[TREE]);
    assert!(
        text.contains("on a failure, else invalidated: ttl")
            && text.contains("at most 10s: pool spare"),
        "{text}"
    );
}

#[test]
fn explain_names_the_server_that_really_gets_the_key() {
    let rig = Setup::new(Redis).start(3);
    let keys = keys("key", 20);
    store_own_names(&mut rig.client(), &keys);
    for server in &rig.servers {
        for key in server.holds(&keys) {
            let (_, text) = rig.proxy.admin().get(&format!("/explain?command=get&key={key}"));
            assert!(text.ends_with(&format!("servers: {}\n", server.address())), "{text}");
        }
    }
}

#[test]
fn diff_shows_what_changes_and_the_share_of_keys_that_move() {
    assert_eq!(run("diff FILE FILE", &[TREE, TREE]), "no changes\n");
    let text = run(
        "diff FILE FILE",
        &[TREE, &TREE.replace("10.0.0.3:11211", "10.0.0.3:11211, 10.0.0.4:11211")],
    );
    let share: f64 = text
        .split("pool users: ")
        .nth(1)
        .and_then(|rest| rest.split('%').next()?.parse().ok())
        .unwrap();
    assert!((24.0..26.0).contains(&share) && text.contains("pool spare: 0.0%"), "{text}");
    assert!(
        text.contains("+ pools.users.servers: {address: 10.0.0.4:11211")
            && text.contains("moves the key back"),
        "{text}"
    );

    let text = run("diff FILE FILE", &[TREE, &TREE.replace("{route: spare", "{route: users")]);
    assert!(
        text.contains(r#"100.0% of keys under "old:""#) && !text.contains("no prefix"),
        "{text}"
    );
    let text = run("diff FILE FILE", &[TREE, &format!("workers: 2{TREE}")]);
    assert!(text.contains("only after a restart") && !text.contains("warning"), "{text}");
}

#[test]
fn diff_names_a_changed_secret_without_showing_it() {
    let with = |token| format!("admin: {{address: 127.0.0.1:1, token: {token}}}{TREE}");
    let text = run("diff FILE FILE", &[&with("first"), &with("second")]);
    assert!(text.starts_with("~ admin.token\n") && !text.contains("second"), "{text}");
}

#[test]
fn the_schema_describes_every_route() {
    let schema: serde_json::Value = serde_json::from_str(&run("schema", &[])).unwrap();
    let kinds = schema["$defs"]["RouteKind"]["oneOf"].as_array().unwrap();
    assert!(
        ["prefix", "gutter", "reject"]
            .iter()
            .all(|name| kinds.iter().any(|kind| kind["required"][0] == *name))
    );
    assert_eq!(schema["$defs"]["Pool"]["properties"]["timeout"]["default"], "1s");
}
