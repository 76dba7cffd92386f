use super::*;

const SOUND: &str = "\
listeners:
  app: {protocol: memcached, address: 127.0.0.1:11211, route: main}
pools:
  users: {protocol: memcached, servers: [10.0.0.1:11211, 10.0.0.2:11211]}
routes:
  main: users
";

fn load_text(text: impl AsRef<[u8]>) -> Result<Loaded, Vec<Problem>> {
    load(text.as_ref(), &|_| None, &Lasting::default())
}

fn first_error(text: &str) -> String {
    load_text(text).err().unwrap_or_else(|| panic!("accepted:\n{text}"))[0].render("f", "error")
}

fn warnings(text: impl AsRef<[u8]>) -> Vec<String> {
    load_text(text).unwrap().warnings.into_iter().map(|warning| warning.message).collect()
}

#[test]
fn mistakes_are_reported_with_their_place_and_a_fix() {
    let second = "  b: {protocol: redis, address: 0.0.0.0:11211, route: {discard: {}}}\npools:";
    for (right, wrong, place, message) in [
        ("servers", "sevrers", "4:32", "did you mean `servers`?"),
        ("main: users", "main: users\n  main: users", "7:3", "main"),
        ("main: users", "main: usres", "6:9", "did you mean `users`?"),
        ("main: users", "main: other\n  other: main", "7:10", "cycle: main -> other -> main"),
        ("memcached, servers", "redis, servers", "6:9", "speaks Redis"),
        ("[10.0.0.1:11211, 10.0.0.2:11211]", "[]", "4:41", "has no servers"),
        ("servers:", "timeout: 500, servers:", "4:41", "`500ms`"),
        ("pools:", second, "3:33", "already listens"),
        ("10.0.0.2:11211", "localhost:11211", "4:58", "would loop"),
        ("10.0.0.2:11211", "10.0.0.2", "4:58", "needs a host and a port"),
        ("servers:", "hash: md5, servers:", "4:32", "has no effect here"),
        ("main: users", "main: discard", "6:9", "write it as a map"),
        ("main: users", "main: {prefx: {}}", "6:10", "did you mean `prefix`?"),
        ("main: users", "main: {prefix: {rules: {a: users}}}", "6:10", "match no rule"),
        (
            "main: users",
            "main: {by_command: {read: users}}",
            "6:10",
            "no route for `write` and `delete`",
        ),
        ("main: users", "main: {by_command: {default: users, hset: users}}", "6:39", "not a class"),
        ("main: users", "main: {replicate: {pool: users, copies: 3}}", "6:43", "only 2 copies"),
        ("main: users", "main: {failover: {to: []}}", "6:25", "is empty"),
        ("main: users", "main: {ttl: {route: users, jitter: 90%}}", "6:38", "0% to 50%"),
        (
            "main: users",
            "main: {split: {to: [{route: users, weight: 0}]}}",
            "6:22",
            "no route with a weight",
        ),
        ("main: users", "main: users\n  idle: nowhere", "7:9", "no pool or route named `nowhere`"),
    ] {
        let error = first_error(&SOUND.replacen(right, wrong, 1));
        assert!(
            error.starts_with(&format!("f:{place}: error: ")) && error.contains(message),
            "{wrong}: {error}"
        );
    }
}

#[test]
fn only_memory_has_snapshots_and_only_servers_are_restored() {
    for (name, settings) in [
        ("snapshot", "servers: [10.0.0.3:6379], snapshot: true"),
        ("when_restored", "memory: 1MiB, when_restored: flush"),
    ] {
        let pool = format!("  other: {{protocol: redis, {settings}}}\nroutes:");
        let error = first_error(&SOUND.replace("routes:", &pool));
        assert!(error.contains(&format!("`{name}` has no effect here")), "{error}");
    }
}

#[test]
fn what_is_unused_is_only_a_warning() {
    let text = SOUND.replace(
        "routes:",
        "  idle: {protocol: redis, servers: [10.0.0.3:6379]}\nroutes:\n  spare: idle",
    );
    assert_eq!(warnings(text), ["pool `idle` is not used", "route `spare` is not used"]);
}

#[test]
fn settings_that_another_pool_overrules_on_a_shared_server_are_a_warning() {
    let with = |settings: &str| {
        let other = format!(
            "  other: {{protocol: redis, servers: [10.0.0.2:11211, 10.0.0.1:11211], {settings}}}"
        );
        let routes = "routes:\n  main: {prefix: {rules: {u: users}, default: other}}";
        warnings(
            SOUND
                .replace("memcached", "redis")
                .replace("routes:\n  main: users", &format!("{other}\n{routes}")),
        )
    };
    assert_eq!(
        with("health: {failures: 9}"),
        [
            "pool `other` shares 10.0.0.2:11211 with pool `users`, whose `health` applies there instead"
        ]
    );
    assert!(with("database: 1, flush_on_overflow: true")[0].contains("`flush_on_overflow`"));
    assert!(with("when_restored: wait")[0].contains("`when_restored`"));
    for settings in ["timeout: 5s, health: {slow_after: 1s}", "password: p, health: {failures: 9}"]
    {
        assert_eq!(with(settings), [""; 0], "{settings}");
    }
}

#[test]
fn a_memcached_login_is_two_words() {
    let with = |login: &str| {
        load_text(format!(
            "listeners: {{app: {{protocol: memcached, address: '127.0.0.1:1', route: a}}}}\n\
             pools: {{a: {{protocol: memcached, servers: ['127.0.0.1:2'], {login}}}}}"
        ))
    };
    assert!(with("user: u, password: p").is_ok());
    for login in ["password: p", "user: u", "user: u v, password: p", "user: u, password: 'p q'"] {
        assert!(with(login).is_err(), "{login}");
    }
}

#[test]
fn a_lost_write_is_held_for_less_than_the_timeout_unless_the_pool_says_otherwise() {
    for (settings, milliseconds) in
        [("", 500), ("timeout: 80ms,", 40), ("timeout: 1h,", 500), ("lost_write_window: 5s,", 5000)]
    {
        let loaded = load_text(SOUND.replace("servers:", &format!("{settings} servers:"))).unwrap();
        assert_eq!(loaded.config.pools["users"].lost_write_window().as_millis(), milliseconds);
    }
}

#[test]
fn listeners_that_fall_back_on_the_same_server_are_a_warning() {
    let is_warned_of = |shop: &str, blog: &str| {
        let text = format!(
            "listeners:
  shop: {{protocol: redis, address: 127.0.0.1:1, route: {shop}}}
  blog: {{protocol: redis, address: 127.0.0.1:2, route: {blog}}}
pools:
  a: {{protocol: redis, servers: [10.0.0.1:6379]}}
  b: {{protocol: redis, servers: [10.0.0.2:6379]}}
  spare: {{protocol: redis, servers: [10.0.0.9:6379]}}
  alias: {{protocol: redis, servers: [10.0.0.8:6379, 10.0.0.9:6379]}}
  apart: {{protocol: redis, servers: [10.0.0.9:6379], database: 1}}"
        );
        warnings(text).iter().filter(|warning| warning.contains("10.0.0.9:6379")).count()
    };
    let gutter = |primary, spare| format!("{{gutter: {{primary: {primary}, spare: {spare}}}}}");
    let first = gutter("a", "spare");
    let second = gutter("b", "spare");
    for (blog, count) in [
        (second.clone(), 1),
        (gutter("b", "alias"), 1),
        ("{failover: {to: [b, spare]}}".into(), 1),
        (first.clone(), 0),
        (gutter("b", "apart"), 0),
        (gutter("b", "{rewrite: {route: spare, add_prefix: blog}}"), 0),
        (format!("{{rewrite: {{route: {second}, add_prefix: blog}}}}"), 0),
    ] {
        assert_eq!(is_warned_of(&first, &blog), count, "{blog}");
    }
    let by_prefix = format!("{{prefix: {{rules: {{x: {first}}}, default: {second}}}}}");
    assert_eq!(is_warned_of(&by_prefix, "b"), 0);
    assert_eq!(is_warned_of(&by_prefix, &by_prefix), 0);
}

#[cfg(feature = "kafka")]
#[test]
fn a_source_that_goes_round_a_lease_or_hot_copies_is_a_warning() {
    let bypasses = |route: &str, source_route: &str| {
        let text = SOUND
            .replace("routes:", "  hot: {protocol: memcached, servers: [10.0.0.3:11211]}\nroutes:")
            .replace("main: users", &format!("main: {route}"));
        let source = format!(
            "sources: {{log: {{kafka: {{brokers: 'k:1', topic: t}}, format: keys, max_lag: 9s, route: {source_route}}}}}"
        );
        warnings(text + &source).into_iter().find(|warning| warning.contains("start below"))
    };
    let lease = "{lease: {route: {coalesce: {route: users}}}}";
    assert!(bypasses(lease, "users").unwrap().contains("`routes.main.lease`"));
    assert!(bypasses("{hot_copies: {route: users, pool: hot}}", "users").is_some());
    assert_eq!(bypasses(lease, "main"), None);
    // A delete voids a local cache when it reaches a server, wherever it started.
    assert_eq!(bypasses("{local_cache: {route: users}}", "users"), None);
}

#[test]
fn a_file_as_people_save_it_loads_like_a_clean_one() {
    let as_json = |bytes: &[u8]| serde_json::to_value(load_text(bytes).unwrap().config).unwrap();
    let merged = SOUND
        .replace("{protocol: memcached, address", "{<<: &kind {protocol: memcached}, address")
        .replace("{protocol: memcached, s", "{<<: *kind, s");
    let utf16: Vec<u8> =
        format!("\u{feff}{SOUND}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let texts = [
        format!("\u{feff}---\n{SOUND}"),
        SOUND.replace('\n', "\r\n"),
        SOUND.replace("memcached", "Memcached"),
        merged,
    ];
    for bytes in texts.map(String::into_bytes).into_iter().chain([utf16]) {
        assert_eq!(as_json(&bytes), as_json(SOUND.as_bytes()));
    }
}

#[test]
fn trees_that_are_too_deep_or_multiply_are_refused() {
    let chain = |count: usize, route: &str| {
        let links: String = (0..count)
            .map(|number| {
                format!("  r{number}: {}\n", route.replace('N', &format!("r{}", number + 1)))
            })
            .collect();
        format!("{}{links}  r{count}: users\n", SOUND.replace("main: users", "main: r0"))
    };
    assert!(load_text(chain(20, "{ttl: {route: N, max: 1s}}")).is_ok());
    assert!(first_error(&chain(5000, "N")).contains("nested more than"));
    assert!(first_error(&chain(25, "{failover: {to: [N, N]}}")).contains("more than 4096 servers"));
}

fn changes(text: &str, from: &str, to: &str) -> Vec<String> {
    diff(&load_text(text).unwrap(), &load_text(text.replace(from, to)).unwrap())
}

#[test]
fn a_discovered_pools_keys_move_only_with_its_name_or_placement() {
    let text = SOUND.replace("servers: [10.0.0.1:11211, 10.0.0.2:11211]", "discover: {srv: one}");
    let moved = |from, to| {
        changes(&text, from, to).into_iter().find(|line| line.starts_with("pool ")).unwrap()
    };
    assert_eq!(moved("discover", "timeout: 2s, discover"), "pool users: 0.0% of keys move");
    assert_eq!(moved("one", "two"), "pool users: 100.0% of keys move");
    assert_ne!(moved("discover", "salt: s, discover"), "pool users: 0.0% of keys move");
}

#[cfg(feature = "kafka")]
#[test]
fn no_two_regions_or_sources_share_a_group_on_one_topic() {
    let groups = |top: &str, [a, b]: [(&str, &str); 2]| {
        let source = |(topic, more): (&str, &str)| {
            format!(
                "{{kafka: {{brokers: 'k:1', topic: {topic}}}, format: keys, route: main, {more}}}"
            )
        };
        let text = format!("{SOUND}{top}\nsources: {{a: {}, b: {}}}", source(a), source(b));
        let Loaded { config, warnings, .. } = load_text(text).unwrap();
        (["a", "b"].map(|name| config.source_group(name).unwrap()).join(" "), warnings.len())
    };
    let own = ("t", "group: g");
    for (top, sources, expected, warnings) in [
        ("", [("t", ""), ("t", "")], "cacheway-a cacheway-b", 0),
        ("region: east", [("t", ""), own], "cacheway-a.east g", 0),
        ("region: east", [("t", "per_proxy: true"), own], "cacheway-a g", 0),
        ("", [own, own], "g.a g.b", 2),
        ("", [("t", ""), ("t", "group: cacheway-a")], "cacheway-a.a cacheway-a.b", 2),
        ("", [own, ("other", "group: g")], "g g", 0),
    ] {
        assert_eq!(groups(top, sources), (expected.to_owned(), warnings));
    }
}

#[cfg(feature = "kafka")]
#[test]
fn a_kafka_option_that_has_no_effect_is_a_warning() {
    let options = "{topic.request.required.acks: 1, compression.type: zstd}";
    let kafka = format!("{{brokers: 'k:1', topic: t, options: {options}}}");
    let text = format!("{SOUND}sources: {{a: {{kafka: {kafka}, format: keys, route: main}}}}");
    assert_eq!(warnings(text), ["`topic.request.required.acks` has no effect here"]);
}

#[cfg(feature = "kafka")]
#[test]
fn a_new_password_of_a_kafka_target_is_a_change() {
    let topic = "{kafka: {brokers: 'k:1', topic: t, sasl: {user: u, password: first}}}";
    let route = format!("main: {{delete_stream: {{route: users, to: [{topic}]}}}}\nregion: east");
    let lines = changes(&SOUND.replace("main: users", &route), "first", "second");
    assert_eq!(lines[0], "~ the sasl.password of stream/memcached/kafka:t");
}
