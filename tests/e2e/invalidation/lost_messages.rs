//! Messages that leave a topic before they are applied.

use cacheway_tests::Protocol::Memcached;
use cacheway_tests::{hit, wait_until};

use super::broker::Topic;
use super::kafka::{figure, listening, report_flush, wait_for_commit};
use crate::hot_keys::twin;
use crate::lab::Lab;

const OPTIONS: &str = "format: keys, max_lag: 1h";

/// A proxy that has applied a message, and is then killed, with an old value of `k` on its server.
fn killed_after_reading(topic: &Topic) -> Lab {
    let mut lab = listening(Memcached, topic, "a", OPTIONS);
    topic.publish_change("first", Some("first"));
    wait_for_commit(&lab);
    lab.proxy.process.kill();
    lab.put("a", "k", "old");
    lab
}

/// Later deletes are applied, and `k` is not served even when the whole topic has been read.
#[track_caller]
fn assert_fails_closed(lab: &Lab, topic: &Topic) {
    for _ in 0..3 {
        lab.put("a", "later", "old");
        topic.publish_change("later", Some("later"));
        wait_until("a later delete is applied", || lab.value("a", "later").is_none());
    }
    wait_until("the loss is seen", || {
        assert_eq!(lab.client().get("k"), Ok(None));
        lab.proxy.admin().series("cacheway_source_needs_flush", &[]) == [1.0]
    });
}

#[track_caller]
fn assert_recovers(lab: &Lab) {
    lab.put("a", "k", "new");
    assert_eq!(lab.proxy.admin().post("/flush?source=log", "").0, 409);
    assert_eq!(lab.proxy.admin().post("/flush?source=other&done=true", "").0, 404);
    assert_eq!(report_flush(lab), 200);
    wait_until("reads are served", || lab.client().get("k") == hit("new"));
    assert_eq!((figure(lab, "needs_flush"), report_flush(lab)), (0, 409));
}

fn restart(lab: &mut Lab) {
    lab.proxy.process.kill();
    lab.proxy.restart();
}

fn move_to(lab: &mut Lab, topic: &Topic) {
    let source = format!("{{log: {{kafka: {}, route: main, {OPTIONS}}}}}", topic.yaml());
    lab.proxy.config.set("sources", &source);
    lab.proxy.save_config();
    lab.proxy.restart();
}

#[test]
fn a_loss_to_retention_stops_reads_across_restarts_until_an_operator_acts() {
    let topic = Topic::mocked();
    let mut lab = killed_after_reading(&topic);
    topic.publish_change("k", Some("k"));
    topic.outrun_retention();
    lab.proxy.restart();
    assert_fails_closed(&lab, &topic);
    assert_eq!(lab.proxy.process.log().matches("the topic has dropped messages").count(), 1);
    restart(&mut lab);
    assert_fails_closed(&lab, &topic);
    assert_recovers(&lab);
    restart(&mut lab);
    wait_until("reads are still served", || lab.client().get("k") == hit("new"));
}

#[test]
fn every_proxy_of_the_group_sees_a_loss_and_one_call_ends_it_for_all() {
    let topic = Topic::mocked();
    topic.commit("cacheway-log", 0);
    topic.outrun_retention();
    let lab = listening(Memcached, &topic, "a", OPTIONS);
    let other = twin(&lab.proxy);
    lab.put("a", "k", "old");
    assert_fails_closed(&lab, &topic);
    other.admin().wait_for_metric("cacheway_source_needs_flush", &[], 1);
    assert_eq!(other.client("app").get("k"), Ok(None));
    assert_recovers(&lab);
    wait_until("the other serves too", || other.client("app").get("k") == hit("new"));
}

#[test]
fn expired_offsets_do_not_hide_a_loss() {
    let first = Topic::mocked();
    let mut lab = killed_after_reading(&first);
    let expired = Topic::mocked_as(&first.name);
    expired.publish_change("first", Some("first"));
    expired.publish_change("k", Some("k"));
    expired.outrun_retention();
    move_to(&mut lab, &expired);
    assert_fails_closed(&lab, &expired);
    restart(&mut lab);
    assert_fails_closed(&lab, &expired);
    assert_recovers(&lab);
}

#[test]
fn expired_offsets_need_no_operator_if_the_messages_are_still_there() {
    let first = Topic::mocked();
    let mut lab = killed_after_reading(&first);
    let expired = Topic::mocked_as(&first.name);
    expired.publish_change("first", Some("first"));
    expired.publish_change("k", Some("k"));
    move_to(&mut lab, &expired);
    wait_for_commit(&lab);
    assert_eq!((lab.value("a", "k"), figure(&lab, "needs_flush")), (None, 0));
}

#[test]
fn a_topic_that_was_made_anew_is_a_loss() {
    let topic = Topic::mocked();
    topic.commit("cacheway-log", 2);
    let mut lab = listening(Memcached, &topic, "a", OPTIONS);
    lab.put("a", "k", "old");
    wait_until("the loss is seen", || figure(&lab, "needs_flush") == 1);
    restart(&mut lab);
    // These messages take the topic past the group's offset.
    for _ in 0..2 {
        topic.publish_change("filler", Some("filler"));
    }
    assert_fails_closed(&lab, &topic);
    assert_recovers(&lab);
}

#[test]
fn a_new_source_on_an_old_topic_needs_no_operator() {
    let topic = Topic::mocked();
    topic.outrun_retention();
    let lab = listening(Memcached, &topic, "a", OPTIONS);
    lab.put("a", "k", "v");
    wait_until("reads are served", || lab.client().get("k") == hit("v"));
}
