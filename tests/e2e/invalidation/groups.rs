//! Which readers of a topic share a consumer group.

use cacheway_tests::Protocol::Memcached;
use cacheway_tests::wait_until;

use super::broker::Topic;
use super::kafka::{figure, report_flush, wait_for_commit};
use crate::lab::Lab;
use crate::support::{keys, store_own_names};

fn in_region(region: &str, topic: &Topic) -> Lab {
    Lab::start_with(Memcached, &["a"], "a", |config| {
        config.set("region", region);
        config.set(
            "sources",
            &format!("{{log: {{kafka: {}, route: a, format: keys}}}}", topic.yaml()),
        );
    })
}

#[test]
fn each_region_gets_every_delete_of_a_topic() {
    let topic = Topic::create();
    let keys = keys("key", 30);
    let labs = ["east", "west"].map(|region| in_region(region, &topic));
    for lab in &labs {
        store_own_names(&mut lab.client(), &keys);
    }
    topic.publish(&keys);
    for lab in &labs {
        wait_for_commit(lab);
        assert_eq!(lab.server("a").holds(&keys), [""; 0]);
    }
}

#[test]
fn two_sources_with_one_topic_and_group_each_get_every_delete() {
    let topic = Topic::create();
    let keys = keys("key", 30);
    let lab = Lab::start_with(Memcached, &["a", "b"], "main", |config| {
        config.routes.insert("main".into(), "{prefix: {rules: {'b:': b}, default: a}}".into());
        let source = |pool| {
            format!("{pool}: {{kafka: {}, route: {pool}, format: keys, group: g}}", topic.yaml())
        };
        config.set("sources", &format!("{{{}, {}}}", source("a"), source("b")));
    });
    for pool in ["a", "b"] {
        store_own_names(&mut lab.server(pool).client(), &keys);
    }
    topic.publish(&keys);
    for pool in ["a", "b"] {
        wait_until("the pool has none of the keys", || lab.server(pool).holds(&keys).is_empty());
    }
}

#[test]
fn a_region_reads_what_another_has_committed_in_the_group_that_they_shared() {
    let topic = Topic::create();
    topic.publish_change("k", Some("k"));
    topic.commit("cacheway-log", 1);
    let lab = in_region("east", &topic);
    wait_for_commit(&lab);
    assert_eq!((figure(&lab, "deletes_total"), figure(&lab, "needs_flush")), (1, 0));
}

#[test]
fn a_region_takes_over_the_loss_of_the_group_that_it_shared() {
    let topic = Topic::mocked();
    topic.publish(&["applied"]);
    topic.commit("cacheway-log", 1);
    topic.outrun_retention();
    let lab = in_region("east", &topic);
    wait_until("the loss is seen", || figure(&lab, "needs_flush") == 1);
    wait_until("the source reads", || figure(&lab, "messages_total") > 0);
    assert_eq!(report_flush(&lab), 200);
    wait_for_commit(&lab);
}
