//! Debezium's messages, from the topic to the servers. Their many forms are tested beside the code.

use cacheway_tests::Protocol::{Memcached, Redis};
use cacheway_tests::{Protocol, hit, wait_until};
use serde_json::{Value, json};

use super::broker::Topic;
use super::kafka::{figure, listening, report_flush, wait_for_commit};
use crate::support::store_own_names;

for_both_protocols!(a_truncation_removes_the_keys_of_its_table);

fn publish(topic: &Topic, key: Value, value: Value) {
    topic.publish_change(&key.to_string(), Some(&value.to_string()));
}

fn truncate(topic: &Topic, table: &str) {
    publish(topic, Value::Null, json!({"op": "t", "source": {"table": table}}));
}

/// An update as PostgreSQL's default replica identity gives it.
fn update_without_old_row(topic: &Topic, id: u32) {
    let source = json!({"connector": "postgresql", "table": "users"});
    let after = json!({"id": id, "email": "new@x"});
    publish(
        topic,
        json!({"id": id}),
        json!({"op": "u", "source": source, "before": null, "after": after}),
    );
}

#[test]
fn decimals_documents_flattened_records_and_tombstones_delete_their_keys() {
    let topic = Topic::create();
    let lab = listening(
        Redis,
        &topic,
        "a",
        "format: debezium, keys: ['row:{id}'], tables: {people: ['doc:{_id}']}",
    );
    let keys =
        ["row:123.45", "doc:1004", "row:7", "row:8", "row:MDk=", "row:1004"].map(String::from);
    store_own_names(&mut lab.client(), &keys);
    let id = json!({"field": "id", "type": "bytes", "name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "2"}});
    let schema =
        json!({"type": "struct", "fields": [{"field": "after", "type": "struct", "fields": [id]}]});
    publish(
        &topic,
        Value::Null,
        json!({"schema": schema, "payload": {"op": "c", "after": {"id": "MDk="}}}),
    );
    let source = json!({"connector": "mongodb", "collection": "people"});
    publish(
        &topic,
        json!({"id": "1004"}),
        json!({"op": "d", "source": source, "before": null, "after": null}),
    );
    publish(&topic, json!({"id": 7}), json!({"id": 7, "name": "Ann"}));
    topic.publish_change(r#"{"id": 8}"#, None);
    wait_for_commit(&lab);
    assert_eq!(lab.server("a").holds(&keys), keys[4..]);
}

fn a_truncation_removes_the_keys_of_its_table(protocol: Protocol) {
    let topic = Topic::create();
    let tables = "{users: ['user:{id}', user-count], orders: ['order:{id}']}";
    let lab = listening(protocol, &topic, "a", &format!("format: debezium, tables: {tables}"));
    let keys = ["user:1", "user:2", "user-count", "order:1", "username"].map(String::from);
    store_own_names(&mut lab.client(), &keys);
    truncate(&topic, "users");
    wait_for_commit(&lab);
    assert_eq!(lab.server("a").holds(&keys), keys[3..]);
}

#[test]
fn a_truncation_waits_for_a_server_that_is_out() {
    let topic = Topic::create();
    let mut lab = listening(Memcached, &topic, "a", "format: debezium, keys: ['user:{id}']");
    lab.server_mut("a").process.kill();
    truncate(&topic, "users");
    wait_until("the removal has failed", || figure(&lab, "needs_flush") == 1);
    lab.proxy.process.kill();
    lab.server_mut("a").restart();
    lab.put("a", "user:1", "old");
    lab.proxy.restart();
    wait_for_commit(&lab);
    assert_eq!((lab.value("a", "user:1"), figure(&lab, "needs_flush")), (None, 0));
}

#[test]
fn a_truncation_whose_keys_have_no_prefix_is_left_to_an_operator() {
    let topic = Topic::create();
    let lab = listening(Redis, &topic, "a", "format: debezium, keys: ['{id}:user']");
    lab.put("a", "other", "v");
    truncate(&topic, "users");
    wait_until("the removal has failed", || figure(&lab, "needs_flush") == 1);
    assert_eq!((figure(&lab, "backlog_messages"), report_flush(&lab)), (1, 200));
    wait_for_commit(&lab);
    assert_eq!((lab.value("a", "other").is_some(), figure(&lab, "needs_flush")), (true, 0));
}

#[test]
fn an_old_key_that_is_not_sent_trips_max_lag_until_an_operator_acts() {
    let topic = Topic::create();
    let options = "format: debezium, keys: ['user:{id}', 'mail:{email}'], max_lag: 3s";
    let mut lab = listening(Memcached, &topic, "a", options);
    lab.put("a", "mail:old@x", "old");
    wait_until("reads are served", || lab.client().get("mail:old@x") == hit("old"));
    update_without_old_row(&topic, 1);
    wait_until("the change is read", || figure(&lab, "needs_flush") == 1);
    wait_until("reads are refused", || lab.client().get("mail:old@x") == Ok(None));

    lab.proxy.process.kill();
    lab.proxy.restart();
    wait_until("the change is read again", || figure(&lab, "needs_flush") == 1);
    assert_eq!(lab.client().get("mail:old@x"), Ok(None));
    lab.put("a", "mail:old@x", "new");
    assert_eq!(report_flush(&lab), 200);
    wait_until("reads are served again", || lab.client().get("mail:old@x") == hit("new"));
}

#[test]
fn without_max_lag_an_old_key_that_is_not_sent_is_counted_and_logged_once() {
    let topic = Topic::create();
    let lab =
        listening(Memcached, &topic, "a", "format: debezium, keys: ['user:{id}', 'mail:{email}']");
    let keys = ["user:1", "user:2", "mail:new@x"].map(String::from);
    store_own_names(&mut lab.client(), &keys);
    update_without_old_row(&topic, 1);
    update_without_old_row(&topic, 2);
    wait_for_commit(&lab);
    assert_eq!(lab.server("a").holds(&keys), [""; 0]);
    for advice in ["REPLICA IDENTITY FULL", "as in `{id:text}`"] {
        assert_eq!(lab.proxy.process.log().matches(advice).count(), 1);
    }
    assert_eq!((figure(&lab, "unresolved_total"), figure(&lab, "needs_flush")), (2, 0));
}
