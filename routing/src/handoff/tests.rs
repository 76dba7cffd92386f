use std::time::Duration;

use proptest::prelude::*;

use super::History;
use super::history::current;
use super::pool_layout::PoolLayout;
use crate::config::{Loaded, load};
use crate::tree::{Care, Lasting};

const SAMPLE: &[u8] = include_bytes!("../../../tests/fixtures/notes/handoff-v1.json");
const START: Duration = Duration::from_secs(1_800_000_000);

fn config(route: &str, a: &str) -> Loaded {
    let text = format!(
        "listeners: {{app: {{protocol: redis, address: '127.0.0.1:1', route: {route}}}}}\n\
         pools:\n  a: {{protocol: redis, password: hunter2, {a}}}\n  \
         b: {{protocol: redis, servers: ['b1:1', 'b2:1']}}\n  \
         c: {{protocol: redis_cluster, servers: ['c1:1']}}\n"
    );
    load(text.as_bytes(), &|_| None, &Lasting::default())
        .unwrap_or_else(|it| panic!("{text}{it:?}"))
}

fn apply(history: &mut History, Loaded { config, tree, .. }: &Loaded, now: Duration) {
    history.expect(config, tree, now);
    history.trust();
    history.switch_to(config, tree, now);
    history.note_quiet(now);
    history.expire(now);
}

const THREE: &str = "servers: ['a1:1', {address: 'a2:1', name: two, weight: 0.3}, 'a3:1']";

const EVERY_CHOICE: &str = "{prefix: {default: {replicate: {pool: a, copies: 2}}, rules: {\
    's:': {split: {to: [{route: a, weight: 0.1}, {route: b, weight: 0.7}]}}, \
    'h:': {hash: {to: [a, b], placement: jump}}, \
    'r:': {rewrite: {route: c, strip_prefix: 'r:', add_prefix: 'v2:'}}, \
    '/': {routing_prefix: {default: a, routes: {/eu/main/: b}}}, \
    'l:': {lease: {route: a, stale_for: 1m}}, \
    'g:': {gutter: {primary: a, spare: b}}, \
    'w:': {shadow: {route: a, to: c}}}}}";

fn sample_history() -> History {
    let mut history = History::default();
    apply(&mut history, &config(EVERY_CHOICE, THREE), START);
    apply(&mut history, &config("a", "servers: ['a1:1'], database: 2"), START);
    history.abandon("b2:1", START);
    history
}

#[test]
fn a_version_1_history_opens_whole() {
    let history = History::from_json(SAMPLE, START).unwrap();
    assert_eq!(history.to_json(), SAMPLE.trim_ascii_end());
    let written = String::from_utf8(sample_history().to_json()).unwrap();
    assert!(!written.contains("hunter2") && !written.contains("password"));
    assert_eq!(history.report(START), sample_history().report(START));

    let routes = &history.entries[0].records[0].layout;
    let pools_of = |key: &str| {
        let mut found = Vec::new();
        routes.follow(key.as_bytes(), &mut |used, name| {
            found.push(format!("{} {:?} {}", used.pool, used.care, name.escape_ascii()));
        });
        found.join(", ")
    };
    assert_eq!(pools_of("r:1"), "c Main v2:1");
    assert_eq!(pools_of("/eu/main/k"), "b Main k");
    assert_eq!(pools_of("l:1"), "a Main l:1, a Spare l:1|cw:stale");
    assert_eq!(pools_of("w:1"), "a Main w:1, c Loose w:1");
}

#[test]
fn a_history_that_is_damaged_or_newer_is_refused() {
    let text = str::from_utf8(SAMPLE).unwrap();
    for (from, to) in [
        ("\"version\":1", "\"version\":2"),
        ("\"root\":0", "\"root\":99"),
        ("\"copies\":2", "\"copies\":0"),
        ("[0.1,0.7]", "[0.1]"),
        ("[0.1,0.7]", "[0,0]"),
        ("\"prefixes\":[\"\",", "\"prefixes\":[\"z\","),
        ("\"weight\":0.3", "\"weight\":-1"),
        ("\"to\":[0,", "\"to\":[77,"),
    ] {
        assert!(text.contains(from), "{from}");
        assert!(History::from_json(text.replace(from, to).as_bytes(), START).is_err(), "{to}");
    }
}

#[test]
fn endless_churn_takes_bounded_room() {
    let mut history = History::default();
    let mut sizes = Vec::new();
    for round in 0..100 {
        let servers = format!("servers: ['a1:1', 'a{}:2', 'a{}:2']", round % 5, (round + 1) % 5);
        let route =
            format!("{{split: {{to: [{{route: a, weight: {round}}}, {{route: b, weight: 1}}]}}}}");
        apply(&mut history, &config(&route, &servers), START);
        sizes.push(history.to_json().len());
    }
    assert!(history.pools["a"].len() <= 65 && history.entries[0].records.len() <= 17);
    assert!(sizes[99] < sizes[74] * 11 / 10, "{sizes:?}");
    assert!(history.suspects().any(|(server, _)| server == "a1:1"));
}

fn servers() -> impl Strategy<Value = String> {
    let server = (0..4u8, prop::bool::weighted(0.1), prop::bool::weighted(0.1));
    let list = prop::collection::vec(server, 1..5).prop_map(|mut servers| {
        let mut seen = std::collections::HashSet::new();
        servers.retain(|server| seen.insert(server.0));
        let spell = |(name, has_moved, is_heavy): (u8, bool, bool)| {
            format!(
                "{{name: n{name}, address: 'a{name}:{}', weight: {}}}",
                1 + u8::from(has_moved),
                1 + u8::from(is_heavy)
            )
        };
        servers.into_iter().map(spell).collect::<Vec<_>>().join(", ")
    });
    let placement = prop::sample::select(&["rendezvous", "rendezvous", "ketama", "modula"][..]);
    (list, placement)
        .prop_map(|(list, placement)| format!("servers: [{list}], placement: {placement}"))
}

fn routes() -> impl Strategy<Value = String> {
    let leaves = &["a", "b", "{replicate: {pool: a, copies: 2}}", "{reject: no}"][..];
    prop::sample::select(leaves).prop_map(str::to_owned).prop_recursive(3, 8, 2, |child| {
        (0..7, child.clone(), child, any::<u32>()).prop_map(|(kind, x, y, salt)| match kind {
            0 => format!("{{prefix: {{rules: {{'1': {x}}}, default: {y}}}}}"),
            1 => format!("{{prefix: {{rules: {{'12': {x}}}, default: {y}}}}}"),
            2 => format!("{{split: {{salt: s{salt}, to: [{{route: {x}, weight: 1}}, {{route: {y}, weight: 1}}]}}}}"),
            3 => format!("{{failover: {{to: [{x}, {y}]}}}}"),
            4 => format!("{{shadow: {{route: {x}, to: {y}}}}}"),
            5 => format!("{{lease: {{route: {x}, stale_for: 1m}}}}"),
            _ => format!("{{rewrite: {{route: {x}, add_prefix: '1'}}}}"),
        })
    })
}

fn history_of(route: &str, a: &str) -> History {
    let mut history = History::default();
    apply(&mut history, &config(route, a), START);
    history
}

proptest! {
    #[test]
    fn a_server_that_is_said_to_lose_no_key_loses_none(before in servers(), after in servers()) {
        let [before, after] = [before, after].map(|servers| history_of("a", &servers));
        let layout = |history: &History| -> std::sync::Arc<PoolLayout> { current(&history.pools["a"]).unwrap().clone() };
        let (before, after) = (layout(&before), layout(&after));
        let losers = before.losers(&after);
        for (key, copies) in (0..200).map(|key: u32| (key.to_string(), Some(1 + key as usize % 2))) {
            let kept: Vec<_> = after.stores_of(key.as_bytes(), copies).collect();
            for store in before.stores_of(key.as_bytes(), copies) {
                prop_assert!(kept.contains(&store) || losers.contains(&store));
            }
        }
    }

    #[test]
    fn a_pool_that_is_said_to_lose_no_key_loses_none(before in routes(), after in routes()) {
        let [before, after] = [before, after].map(|route| history_of(&route, THREE));
        let [before, after] = [&before, &after].map(|it| current(&it.entries[0].records).unwrap());
        prop_assert!(before.losers(before).is_empty());
        let losers = before.losers(after);
        for key in (0..130).map(|key: u32| key.to_string()) {
            let mut kept = Vec::new();
            after.follow(key.as_bytes(), &mut |used, name| kept.push((used, name.to_vec())));
            let mut is_sound = true;
            before.follow(key.as_bytes(), &mut |old, old_name| {
                is_sound &= losers.contains(old.pool) || kept.iter().any(|(new, name)| {
                    (new.pool, &name[..]) == (old.pool, old_name)
                        && new.copies >= old.copies
                        && (new.care == Care::Loose) == (old.care == Care::Loose)
                });
            });
            prop_assert!(is_sound, "{key}");
        }
    }
}
