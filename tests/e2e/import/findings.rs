//! What `import mcrouter` says about what it can't carry over, and about bad files.

use serde_json::{Map, Value, json};

use super::{Import, import, sample};

/// The pool is on line 1, and the route on line 2.
fn import_with(pool: &str, route: &str) -> Import {
    let pool = if pool.is_empty() { r#""servers": ["a:1", "b:1"]"# } else { pool };
    import("mcrouter", format!("{{\"pools\": {{\"A\": {{{pool}}}}},\n\"route\": {route}}}"), &[])
}

#[track_caller]
fn assert_refused(imported: &Import, words: &str) {
    assert!(!imported.succeeded && imported.yaml.is_empty(), "{words}: {}", imported.messages);
    imported.assert_says(words);
}

#[test]
fn what_is_left_out_is_a_warning() {
    let pool = r#""servers": ["a:1", "b:1"], "server_timout": 5, "weights": [1]"#;
    let route =
        r#"{"type": "PoolRoute", "pool": "A", "rates": {}, "shadows": [{"target": "NullRoute"}]}"#;
    let imported = import_with(pool, route);
    for words in [
        "input:1:45: warning: `server_timout` is left out\n  hint: did you mean `server_timeout`?",
        "input:1:65: warning: the number of weights, 1, is not that of servers, 2",
        "input:2:45: warning: `rates` is left out\n  hint: put a `rate_limit`",
        "input:2:70: warning: this shadow covers no server",
        "port 5000",
    ] {
        imported.assert_says(words);
    }
    assert!(imported.yaml().contains("weight: 0.5"));
    import_with("", "\"NullRoute\"").assert_says("input:1:12: warning: no route uses `A`");
}

#[test]
fn doing_more_than_mcrouter_is_a_warning() {
    let imported = import("mcrouter", sample("every_route.json", [""; 0]), &[]);
    imported.assert_says("input:27:7: warning: mcrouter never changes the warm side");
    imported.assert_says("input:25:7: warning: unlike mcrouter, Cacheway sends each delete");
    assert!(!imported.messages.contains("left out"), "{}", imported.messages);
}

#[test]
fn handles_can_be_a_list_or_named_in_place() {
    let config = json!({
        "named_handles": [{"type": "Pool", "name": "A", "servers": ["a:1", "b:1"]}],
        "routes": {
            "/././": "inner",
            "/a/b/": {"type": "FailoverRoute", "name": "inner", "children": "A"},
        },
    });
    let imported =
        import("mcrouter", config.to_string(), &["-p", "5000", "--listen-addresses", "::1"]);
    assert!(
        imported.yaml().contains("  inner:\n    failover:\n      to:\n      - A.0\n      - A.1\n")
    );
    assert_eq!(imported.messages.matches("warning").count(), 1, "{}", imported.messages);
}

#[test]
fn ssl_servers_get_tls() {
    for (pool, pools_with_tls) in [
        (r#""servers": ["a:1:ascii:ssl", "b:1:ascii:ssl"]"#, 1),
        (r#""servers": ["a:1", "b:1:ascii:plain", "c:1"], "use_ssl": true"#, 2),
    ] {
        let imported = import_with(pool, "\"PoolRoute|A\"");
        assert_eq!(imported.yaml().matches("    tls: {}\n").count(), pools_with_tls, "{pool}");
        imported.assert_says("certificates");
    }
}

#[test]
fn what_would_route_differently_is_refused() {
    let sharded = "\"PoolRoute|A\"";
    for (pool, route, words) in [
        ("", "\"@route(A)\"", "get __mcrouter__.preprocessed_config"),
        ("", "\"PoolRoute|%pool%\"", "input:2:1: error: macros"),
        (r#""servers": ["a:1:caret"]"#, sharded, "input:1:30: error: Cacheway doesn't speak"),
        (r#""servers": ["a:1"], "protocol": "thrift""#, sharded, "take `ascii`"),
        (r#""servers": ["a"]"#, sharded, "input:1:30: error: the port"),
        (r#""inherit": "A""#, sharded, "in a circle"),
        ("", "\"Pool|A\"", "this is a list of 2"),
        ("", "\"A\"", "write `PoolRoute|A`"),
        ("", "\"PoolRoute|a\"", "did you mean `A`?"),
        ("", "\"AllSinkRoute|Pool|A\"", "did you mean `AllSyncRoute`?"),
        ("", "\"MigrateRoute\"", "use a `WarmUpRoute`"),
        ("", r#"{"type": "PoolRoute", "pool": "A", "hash": "Rendezvous"}"#, "input:2:45: error"),
        ("", r#"{"type": "PoolRoute", "pool": "A", "shard_splits": {}}"#, "`shard_splits`"),
        ("", r#"{"type": "FailoverRoute", "name": "x", "children": ["x"]}"#, "refers to itself"),
        ("", "{\"type\" \"NullRoute\"}", "input:2:18: error: this isn't valid JSON"),
    ] {
        assert_refused(&import_with(pool, route), words);
    }
    let regions = sample("regions.json", [""; 0]);
    assert_refused(
        &import("mcrouter", &regions, &[]),
        "`--route-prefix` that mcrouter runs with: `/east/wan/`",
    );
    assert_refused(&import("mcrouter", &regions, &["--big-value-split-threshold", "9"]), "`-I`");
}

/// Handles `0` to `count`, each made from the name of the one before.
fn chain(count: usize, link: impl Fn(String) -> Value) -> String {
    let links = (1..=count).map(|number| (number.to_string(), link((number - 1).to_string())));
    let mut handles: Map<_, _> = links.collect();
    handles.insert("0".into(), "NullRoute".into());
    json!({"named_handles": handles, "route": format!("FailoverRoute|{count}")}).to_string()
}

#[test]
fn size_depth_and_expansion_are_limited() {
    let twice = |name| json!({"type": "WarmUpRoute", "cold": name, "warm": name});
    for (text, words) in [
        (" ".repeat(9 << 20), "larger than the limit"),
        (format!("[{}]", "0,".repeat(600_000)), "more than 500000 values"),
        ("[".repeat(100_000), "nesting depth"),
        ("[".repeat(200) + &"]".repeat(200), "levels deep"),
        (json!({"route": "HashRoute|".repeat(5000)}).to_string(), "longer than 1000 bytes"),
        (chain(5000, Value::from), "nested more than"),
        (chain(30, |name| json!([name, name])), "expand to more than"),
        (chain(25, twice), "could reach more than"),
    ] {
        assert_refused(&import("mcrouter", text, &[]), words);
    }
}
