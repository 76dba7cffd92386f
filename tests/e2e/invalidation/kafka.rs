//! Kafka as a source and as a target.

use cacheway_tests::Protocol::{Memcached, Redis};
use cacheway_tests::{Protocol, hit, wait_until};
use serde_json::json;

use super::broker::Topic;
use crate::hot_keys::twin;
use crate::lab::{Lab, set_option};
use crate::support::{assert_server_error, keys, store_own_names};

for_both_protocols!(plain_keys_are_deleted_and_a_restart_goes_on_from_the_committed_offset);

pub fn listening(protocol: Protocol, topic: &Topic, route: &str, options: &str) -> Lab {
    Lab::start_with(protocol, &["a"], "main", |config| {
        config.routes.insert("main".into(), route.into());
        config.set(
            "sources",
            &format!("{{log: {{kafka: {}, route: main, {options}}}}}", topic.yaml()),
        );
    })
}

pub fn figure(lab: &Lab, name: &str) -> usize {
    lab.proxy.admin().metric(&format!("cacheway_source_{name}"), &[("source", "log")]) as usize
}

/// Tells the proxy that the source's keys have been flushed, and returns the status.
pub fn report_flush(lab: &Lab) -> u16 {
    lab.proxy.admin().post("/flush?source=log&done=true", "").0
}

/// Waits until all that has been published is committed.
#[track_caller]
pub fn wait_for_commit(lab: &Lab) {
    let published = std::time::Instant::now();
    wait_until("the source has caught up", || {
        let since = published.elapsed().as_secs_f64();
        lab.proxy
            .admin()
            .series("cacheway_source_lag_seconds", &[])
            .first()
            .is_some_and(|&lag| lag < since)
    });
}

fn plain_keys_are_deleted_and_a_restart_goes_on_from_the_committed_offset(protocol: Protocol) {
    let topic = Topic::create();
    let keys = keys("key", 40);
    let mut lab = listening(protocol, &topic, "a", "format: keys");
    store_own_names(&mut lab.client(), &keys);
    topic.publish(&[&keys[..10], &["x".repeat(5000)]].concat());
    wait_until("the keys are deleted", || lab.server("a").holds(&keys) == keys[10..]);
    wait_for_commit(&lab);
    lab.proxy.process.kill();
    store_own_names(&mut lab.server("a").client(), &keys);
    topic.publish(&keys[10..]);
    lab.proxy.restart();
    wait_until("only the new messages are applied", || lab.server("a").holds(&keys) == keys[..10]);
}

#[test]
fn an_offset_is_committed_only_once_its_delete_is_confirmed_or_journaled() {
    let topic = Topic::create();
    let mut lab = listening(Memcached, &topic, "a", "format: keys");
    set_option(&mut lab.proxy.config, "a", "timeout", "1h");
    lab.reload();
    lab.put("a", "k", "old");
    lab.relay("a").stall(cacheway_tests::Direction::Requests);
    topic.publish(&["k"]);
    wait_until("the message is read, and not committed", || {
        figure(&lab, "messages_total") == 1 && figure(&lab, "backlog_messages") == 1
    });
    lab.proxy.process.kill();
    lab.relay("a").close_connections();
    lab.relay("a").heal();
    assert!(lab.value("a", "k").is_some());
    lab.proxy.restart();
    wait_until("the message is read again", || lab.value("a", "k").is_none());
}

#[test]
fn change_events_fill_templates_from_both_rows_and_bad_ones_are_skipped() {
    let topic = Topic::create();
    let lab = listening(
        Redis,
        &topic,
        "a",
        "format: debezium, keys: ['row:{id}'], tables: {users: ['user:{{{id}}}', 'mail:{email}']}",
    );
    let keys = [
        "row:7",
        "user:{7}",
        "mail:old@x",
        "mail:new@x",
        "row:8",
        "row:9007199254740993",
        "user:{8}",
    ]
    .map(String::from);
    store_own_names(&mut lab.client(), &keys);
    let update = json!({"op": "u", "source": {"table": "users"}, "before": {"id": 7, "email": "old@x"}, "after": {"id": 7, "email": "new@x"}});
    let messages = [
        json!({"schema": {"type": "struct"}, "payload": update}),
        json!({"op": "d", "source": {"table": "orders"}, "before": {"id": 8}, "after": null}),
        json!({"op": "c", "before": null, "after": {"id": 9_007_199_254_740_993u64}}),
        json!({"schema": null, "payload": null}),
        json!({"op": "c", "after": {"secret-column": 1}}),
        json!([1]),
    ];
    topic.publish(
        &[&["{secret-text".to_owned()][..], &messages.map(|message| message.to_string())].concat(),
    );
    wait_until("every message is read", || {
        figure(&lab, "messages_total") == 7 && lab.server("a").holds(&keys) == keys[6..]
    });
    let log = || lab.proxy.process.log();
    wait_until("each bad one is logged", || log().matches("skipped a message").count() == 3);
    assert!(figure(&lab, "malformed_total") == 3 && !log().contains("secret"));
}

#[test]
fn a_second_delete_removes_what_a_lagging_replica_refilled() {
    let topic = Topic::create();
    let lab = listening(Memcached, &topic, "a", "format: keys, again_after: 2s");
    lab.put("a", "k", "old");
    topic.publish(&["k"]);
    wait_until("the first delete", || lab.value("a", "k").is_none());
    lab.client().set("k", "old again").unwrap();
    wait_until("the second delete", || lab.value("a", "k").is_none());
}

#[test]
fn with_a_group_for_each_proxy_every_local_cache_hears() {
    let topic = Topic::create();
    let lab = listening(
        Memcached,
        &topic,
        "{local_cache: {route: a, keys: all, ttl: 1h}}",
        "format: keys, per_proxy: true",
    );
    let other = twin(&lab.proxy);
    let keys = keys("key", 12);
    store_own_names(&mut lab.client(), &keys);
    let mut clients = [lab.client(), other.client("app")];
    for client in &mut clients {
        assert!(!client.get_many(&keys).unwrap().contains(&None));
    }
    topic.publish(&keys);
    for client in &mut clients {
        wait_until("the proxy forgets", || client.get_many(&keys) == Ok(vec![None; 12]));
    }
}

#[test]
fn regions_that_share_a_topic_invalidate_each_other_but_not_themselves() {
    let topic = Topic::create();
    let [east, west] = ["east", "west"].map(|region| {
        Lab::start_with(Redis, &["a"], "main", |config| {
            config.routes.insert(
                "main".into(),
                format!("{{delete_stream: {{route: a, to: [{{kafka: {}}}]}}}}", topic.yaml()),
            );
            config.set("region", region);
            config.set(
                "sources",
                &format!(
                    "{{log: {{kafka: {}, route: main, format: cacheway, group: {region}}}}}",
                    topic.yaml()
                ),
            );
        })
    });
    let mut writer = east.client();
    let mut reader = west.server("a").client();
    let key = &b"\xff binary"[..];
    for client in [&mut writer, &mut reader] {
        client.call(&["SELECT", "2"]);
        client.call(&[b"SET", key, b"v"]);
    }
    wait_until("the other region is invalidated", || {
        reader.call(&[b"GET", key]) == cacheway_tests::Resp::Null
    });
    wait_for_commit(&east);
    wait_for_commit(&west);
    assert_eq!(
        (writer.call(&[b"GET", key]).text(), figure(&east, "messages_total")),
        ("v".into(), 1)
    );
    assert_eq!(west.proxy.admin().metric("cacheway_stream_lag_seconds_count", &[]), 0.0);
}

#[test]
fn a_target_keeps_its_queue_through_an_outage() {
    let topic = Topic::mocked();
    let writer = Lab::start_with(
        Memcached,
        &["a"],
        &format!("{{delete_stream: {{route: a, to: [{{kafka: {}}}]}}}}", topic.yaml()),
        |config| config.set("region", "east"),
    );
    let reader = listening(Memcached, &topic, "a", "format: cacheway");
    reader.put("a", "k", "old");
    topic.cut();
    writer.client().set("k", "new").unwrap();
    writer.proxy.process.wait_for_log("can't deliver deletes yet");
    topic.heal();
    wait_until("the delete arrives", || reader.value("a", "k").is_none());
}

#[test]
fn reads_fail_closed_while_the_source_is_cut_off_and_a_quiet_topic_is_not_lag() {
    for when_behind in ["miss", "error"] {
        let topic = Topic::mocked();
        let lab = listening(
            Memcached,
            &topic,
            "a",
            &format!("format: keys, max_lag: 3s, when_behind: {when_behind}"),
        );
        let mut client = lab.client();
        client.set("k", "v").unwrap();
        wait_for_commit(&lab);
        // For longer than `max_lag`, with nothing in the topic.
        let quiet_since = std::time::Instant::now();
        wait_until("the topic has been quiet", || {
            quiet_since.elapsed().as_secs() >= 4 && client.get("k") == hit("v")
        });

        topic.cut();
        let cut_at = std::time::Instant::now();
        wait_until("reads are refused", || {
            let age = cut_at.elapsed();
            let is_served = client.get("k") == hit("v");
            assert!(!is_served || age.as_millis() <= 3000, "served {age:?} after the cut");
            !is_served
        });
        if when_behind == "miss" {
            assert_eq!(client.get("k"), Ok(None))
        } else {
            assert_server_error(Memcached, client.get("k"))
        }
        assert_eq!(client.set("other", "v"), Ok(()));
        topic.heal();
        wait_until("reads are served again", || client.get("k") == hit("v"));
    }
}

#[test]
fn a_source_that_is_given_another_topic_has_to_catch_up_anew() {
    let topic = Topic::create();
    let options = "format: keys, max_lag: 1h";
    let mut lab = listening(Memcached, &topic, "a", options);
    let mut client = lab.client();
    let unreachable = Topic::mocked();
    client.set("k", "v").unwrap();
    wait_until("reads are served", || client.get("k") == hit("v"));

    unreachable.cut();
    let source = format!("{{log: {{kafka: {}, route: main, {options}}}}}", unreachable.yaml());
    lab.proxy.config.set("sources", &source);
    lab.reload();
    lab.proxy.process.wait_for_log("can't tell how far behind the source is");
    assert_eq!(client.get("k"), Ok(None));
}

#[test]
fn the_markers_that_end_transactions_are_not_lag() {
    let topic = Topic::create();
    let lab = listening(Memcached, &topic, "a", "format: keys");
    lab.put("a", "k", "old");
    topic.publish_in_transaction("k");
    wait_for_commit(&lab);
    assert_eq!((lab.value("a", "k"), figure(&lab, "backlog_messages")), (None, 0));
}
