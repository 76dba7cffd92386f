use cacheway_protocol::Protocol;
use serde_json::json;

use super::*;
use crate::journal::{StoredKey, key_of};

fn source(templates: Value) -> Source {
    let mut source = templates;
    source["kafka"] = json!({"brokers": "k:1", "topic": "shop.public.users"});
    source["route"] = "main".into();
    source["format"] = "debezium".into();
    serde_json::from_value(source).unwrap()
}

/// The keys in order, and then each obstacle after a `!`.
fn show(reading: Reading) -> String {
    let name = |key: &StoredKey| key_of(Protocol::Redis, key).name().escape_ascii().to_string();
    let reason = |reason: &Unresolved| match reason {
        Unresolved::Unfilled(_, obstacle) => format!("!{obstacle:?}"),
        Unresolved::OtherTable(_) => "!OtherTable".into(),
        other => format!("!{other:?}"),
    };
    let parts = reading.keys.iter().map(name).chain(reading.unresolved.iter().map(reason));
    parts.collect::<Vec<_>>().join("|")
}

fn read(templates: &[&str], key: &str, value: Value) -> String {
    let source = source(json!({"keys": templates}));
    let value = value.to_string();
    show(Debezium::new(&source).read(Some(key.as_bytes()), Some(value.as_bytes())).unwrap())
}

/// The keys for an inserted value whose schema is `field`.
fn with_schema(mut field: Value, value: Value) -> String {
    field["field"] = "c".into();
    let schema = json!({"fields": [{"field": "after", "fields": [field]}]});
    read(&["{c}"], "", json!({"schema": schema, "payload": {"op": "c", "after": {"c": value}}}))
}

fn without_schema(template: &str, value: Value) -> String {
    read(&[template], "", json!({"op": "c", "after": {"c": value}}))
}

#[test]
fn decimals_are_decoded() {
    let name = "org.apache.kafka.connect.data.Decimal";
    for (scale, value, keys) in [
        (2, json!("MDk="), "123.45"),
        (2, json!("BOI="), "12.5|12.50"),
        (3, json!("/w=="), "-0.001"),
        (0, json!("ZA=="), "100"),
        (-2, json!("Bw=="), "700"),
        (2, json!("AA=="), "0|0.00"),
        (0, json!("AQAAAAAAAAAAAAAAAAAAAAA="), "340282366920938463463374607431768211456"),
        (2, json!(12.5), "12.5|12.50"),
        (18, json!(0.1), "0.1|0.100000000000000000"),
        (2, json!(12), "12|12.00"),
        (2, json!("not base64"), "!NoText"),
        (i32::MIN, json!("Bw=="), "!NoText"),
    ] {
        let field =
            json!({"type": "bytes", "name": name, "parameters": {"scale": scale.to_string()}});
        assert_eq!(with_schema(field, value.clone()), keys);
        assert_eq!(without_schema(&format!("{{c:decimal({scale})}}"), value), keys);
    }
    let variable = json!({"scale": 1, "value": "MDk="});
    assert_eq!(with_schema(json!({"type": "struct"}), variable.clone()), "1234.5");
    assert_eq!(without_schema("{c}", variable), "1234.5");
}

#[test]
fn what_may_be_a_decimal_or_has_no_text_is_reported() {
    assert_eq!(without_schema("{c}", json!("MDk=")), "MDk=|!MaybeDecimal");
    assert_eq!(without_schema("{c:text}", json!("MDk=")), "MDk=");
    assert_eq!(with_schema(json!({"type": "string"}), json!("MDk=")), "MDk=");
    assert_eq!(without_schema("{c}", json!("anna")), "anna");
    assert!(without_schema("{c}", json!(1e20)).ends_with("|!Imprecise"));
    assert_eq!(without_schema("{c}", json!([1])), "!NoText");
    assert_eq!(without_schema("{c}", json!({"x": 1, "y": 2})), "!NoText");
    assert_eq!(without_schema("{c}", Value::Null), "");
    assert_eq!(without_schema(&"{c:binary}".repeat(5), json!("/wo=")), "!TooManySpellings");
}

#[test]
fn binary_columns_are_decoded() {
    assert_eq!(with_schema(json!({"type": "bytes"}), json!("/wo=")), r"/wo=|FF0A|ff0a|\xff\n");
    assert_eq!(without_schema("{c:binary}", json!("/wo=")), r"/wo=|FF0A|ff0a|\xff\n");
    let keys = without_schema("{c}", json!("ABEiM0RVZneImaq7zN3u/w=="));
    assert!(keys.split('|').any(|key| key == "00112233-4455-6677-8899-aabbccddeeff"));
}

#[test]
fn dates_and_times_are_decoded() {
    let moment = "1529507596945104|2018-06-20 15:13:16.945104|2018-06-20T15:13:16.945104|2018-06-20T15:13:16.945104Z";
    let before_1970 = "-1|1969-12-31 23:59:59.999|1969-12-31T23:59:59.999|1969-12-31T23:59:59.999Z";
    for (name, stated, value, keys) in [
        ("io.debezium.time.Date", "date", 19_782, "19782|2024-02-29"),
        ("org.apache.kafka.connect.data.Date", "date", -1, "-1|1969-12-31"),
        ("io.debezium.time.Date", "date", i64::MAX, "9223372036854775807"),
        ("io.debezium.time.Time", "time(ms)", 3_723_000, "01:02:03|01:02:03.000|3723000"),
        ("io.debezium.time.MicroTime", "time(us)", 500_000, "00:00:00.5|00:00:00.500000|500000"),
        ("io.debezium.time.NanoTime", "time(ns)", 1, "00:00:00.000000001|1"),
        ("io.debezium.time.MicroTimestamp", "timestamp(us)", 1_529_507_596_945_104, moment),
        ("io.debezium.time.Timestamp", "timestamp(ms)", -1, before_1970),
        ("io.debezium.time.Timestamp", "timestamp(ms)", i64::MIN, "-9223372036854775808"),
    ] {
        assert_eq!(with_schema(json!({"type": "int64", "name": name}), value.into()), keys);
        assert_eq!(without_schema(&format!("{{c:{stated}}}"), value.into()), keys);
    }
}

const USER: [&str; 2] = ["u:{id}", "m:{email}"];

fn from_postgresql(key: &str, op: &str, before: Value, after: Value) -> String {
    let source = json!({"connector": "postgresql"});
    read(&USER, key, json!({"op": op, "source": source, "before": before, "after": after}))
}

#[test]
fn an_update_without_its_old_row_gives_only_the_primary_keys_old_value() {
    let after = json!({"id": 7, "email": "b"});
    for key in [r#"{"id":7}"#, r#"{"schema":{},"payload":{"id":7}}"#, "Struct{id=7}", "7"] {
        assert_eq!(from_postgresql(key, "u", Value::Null, after.clone()), "m:b|u:7|!NotSent");
    }
    assert_eq!(from_postgresql("", "u", Value::Null, after.clone()), "m:b|u:7|!NotSent|!NotSent");
    assert_eq!(from_postgresql("7", "u", json!({"id": 7}), after.clone()), "m:b|u:7|!NotSent");
    assert_eq!(from_postgresql("7", "c", Value::Null, after), "m:b|u:7");
}

#[test]
fn a_deleted_row_with_only_its_primary_key_is_told_from_a_whole_one() {
    for (before, keys) in [
        (json!({"id": 7}), "u:7|!NotSent"),
        (json!({"id": 7, "email": null, "name": null}), "u:7|!NotSent"),
        (json!({"id": 7, "email": "", "age": 0, "at": "1970-01-01T00:00:00Z"}), "u:7|!NotSent"),
        (json!({"id": 7, "email": null, "name": "Ann"}), "u:7"),
        (json!({"id": 7, "email": "a", "name": null}), "m:a|u:7"),
        (json!({"id": 7, "total": null}), "u:7|!OtherTable"),
    ] {
        assert_eq!(from_postgresql(r#"{"id":7}"#, "d", before, Value::Null), keys);
    }
    let fields = json!([{"field": "email", "type": "string", "default": "none"}]);
    let schema = json!({"fields": [{"field": "before", "fields": fields}]});
    let payload = json!({"op": "d", "before": {"id": 0, "email": "none"}});
    let event = json!({"schema": schema, "payload": payload});
    assert_eq!(read(&USER, r#"{"id":0}"#, event), "u:0|!NotSent");
}

#[test]
fn a_placeholder_for_a_large_value_makes_no_key() {
    let after = json!({"id": 7, "email": "__debezium_unavailable_value"});
    assert_eq!(from_postgresql("7", "u", json!({"id": 7, "email": "a"}), after.clone()), "m:a|u:7");
    assert_eq!(from_postgresql("7", "u", Value::Null, after), "u:7|!NotSent");
}

fn from_mongodb(templates: &[&str], mut event: Value) -> String {
    event["source"] = json!({"connector": "mongodb", "collection": "users"});
    read(templates, r#"{"id": "{\"$oid\": \"5a1f\"}"}"#, event)
}

#[test]
fn documents_give_keys_as_far_as_the_event_tells_of_the_old_one() {
    let document = |email: &str| json!({"_id": {"$oid": "5a1f"}, "email": email}).to_string();
    let update =
        |change: Value| json!({"op": "u", "after": document("b"), "updateDescription": change});
    for (event, keys) in [
        (json!({"op": "c", "after": document("b")}), "m:b|u:5a1f"),
        (json!({"op": "c", "after": r#"{"_id": {"$numberLong": "9"}}"#}), "u:9"),
        (json!({"op": "u", "before": document("a"), "after": document("b")}), "m:a|m:b|u:5a1f"),
        (update(json!({"updatedFields": r#"{"email_count": 1}"#})), "m:b|u:5a1f"),
        (update(json!({"updatedFields": r#"{"email": "b"}"#})), "m:b|u:5a1f|!NotSent"),
        (update(json!({"removedFields": ["email"]})), "m:b|u:5a1f|!NotSent"),
        (update(Value::Null), "m:b|u:5a1f|!NotSent"),
        (json!({"op": "u", "after": null, "updateDescription": {}}), "u:5a1f|!NotSent"),
        (json!({"op": "d", "before": null, "after": null}), "u:5a1f|!NotSent"),
        (json!({"op": "d", "before": document("a"), "after": null}), "m:a|u:5a1f"),
    ] {
        assert_eq!(from_mongodb(&["u:{_id}", "m:{email}"], event), keys);
    }
}

#[test]
fn a_documents_fields_are_read_by_path_and_by_type() {
    let field = |value: Value| {
        from_mongodb(&["{a.b}"], json!({"op": "c", "after": json!({"a": value}).to_string()}))
    };
    assert_eq!(field(json!({"b": {"$numberDecimal": "1.50"}})), "1.5|1.50");
    assert_eq!(field(json!({"b": {"$binary": "QQ==", "$type": "00"}})), "41|A|QQ==");
    assert_eq!(field(json!([{"b": 1}])), "!NoText");
    for date in [json!(1), json!({"$numberLong": "1"}), json!("1970-01-01T00:00:00.001Z")] {
        let keys = "1|1970-01-01 00:00:00.001|1970-01-01T00:00:00.001|1970-01-01T00:00:00.001Z";
        assert_eq!(field(json!({"b": {"$date": date}})), keys);
    }
}

#[test]
fn flattened_records_give_keys_as_far_as_they_tell_of_the_old_row() {
    for (record, keys) in [
        (json!({"id": 7, "email": "b"}), "m:b|u:7|!NotSent"),
        (json!({"id": 7, "email": "b", "op": "sell", "payload": 1}), "m:b|u:7|!NotSent"),
        (json!({"schema": {}, "payload": {"id": 7, "email": "b", "__op": "c"}}), "m:b|u:7"),
        (json!({"id": 7, "email": "a", "__deleted": "true"}), "m:a|u:7"),
        (json!({"id": 7, "email": null, "__deleted": "true"}), "u:7|!NotSent"),
    ] {
        assert_eq!(read(&USER, r#"{"id":7}"#, record), keys);
    }
    assert_eq!(read(&["u:{_id}"], r#"{"id":"5a1f"}"#, json!({"__deleted": true})), "u:5a1f");
}

#[test]
fn a_flattened_records_table_is_the_one_it_names_or_that_of_the_topic() {
    let keys = |table: &str, record: Value| {
        let source = source(json!({"tables": {table: ["u:{id}"]}}));
        let record = record.to_string();
        show(Debezium::new(&source).read(Some(b"7"), Some(record.as_bytes())).unwrap())
    };
    assert_eq!(keys("users", json!({"id": 7})), "u:7");
    assert_eq!(keys("users", json!({"id": 7, "__table": "orders"})), "");
    assert_eq!(keys("users", json!({"other": 7})), "!NoSuchColumn");
    assert_eq!(keys("people", json!({"id": 7, "__table": "people"})), "u:7");
    assert_eq!(keys("people", json!({"id": 7})), "!NoTable");
}

#[test]
fn a_tombstone_has_to_give_every_key_only_among_flattened_records() {
    let source = source(json!({"keys": USER}));
    let mut debezium = Debezium::new(&source);
    let mut read = |value: Option<&[u8]>| show(debezium.read(Some(br#"{"id":7}"#), value).unwrap());
    assert_eq!(read(None), "u:7");
    read(Some(br#"{"id": 7, "email": "a", "__op": "c"}"#));
    assert_eq!(read(None), "u:7|!NotSent");
    assert_eq!(read(Some(b"null")), "u:7|!NotSent");
}
