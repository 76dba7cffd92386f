//! The seeds that every change must pass. `tests/simulate` runs many more.

use std::ops::Range;

use cacheway_simulation::{Campaign, Detail, Totals, run};

/// About a minute's worth, in a debug build on two cores.
const SEEDS: Range<u64> = 0..160;

#[test]
fn the_fixed_seeds_pass_and_draw_everything() {
    let campaign = Campaign { seeds: SEEDS, batch: 1, operations: u64::MAX, failures: 1 };
    let totals = campaign.run(Totals::of, |_| ());
    if let Some(&seed) = totals.failures.keys().next() {
        let (_, story) = run(seed, Detail::Short).failure.expect("a seed fails every time");
        panic!("`tests/simulate --seed {seed}` fails with {story}");
    }

    let counts = &totals.counts.0;
    for (group, names) in counts.iter().filter(|(group, _)| *group != "excused") {
        for (name, count) in names {
            assert!(*count > 0, "no seed has `{name}` among its {group}");
        }
    }
    assert!(counts["faults"].contains_key("server dies while idle"));
    // The control for `flush` and `wait`, which have no such excuse.
    assert!(totals.excused.contains_key("a restored server with warn"));
    let schema = cacheway_routing::config::schema();
    for kind in schema["$defs"]["RouteKind"]["oneOf"].as_array().unwrap() {
        let name = kind["required"][0].as_str().unwrap();
        let is_drawn = counts["routes"].contains_key(name) || name == "kafka";
        assert!(is_drawn, "add `{name}` to simulation/src/scenario/routes.rs");
    }
    assert!(counts["hits judged"]["with one proxy"] > totals.operations / 10, "{}", totals.counts);
}

#[test]
fn a_seed_replays_exactly() {
    let mut digests = Vec::new();
    for seed in 0..8 {
        let first = run(seed, Detail::None);
        let second = run(seed, Detail::Short);
        assert_eq!(first.digest, second.digest, "seed {seed}");
        assert_eq!(first.counts, second.counts, "seed {seed}");
        assert!(!digests.contains(&first.digest));
        digests.push(first.digest);
    }
}

/// Each proxy has its own journal, so another can read a server that is still owed a delete.
#[test]
fn a_fleet_reads_an_old_value_and_its_story_replays() {
    let story = |seed, detail| {
        let mut excused = run(seed, detail).excused.into_iter();
        excused.find(|(limit, _)| *limit == "several proxies").map(|(_, story)| story)
    };
    let seed = SEEDS.clone().find(|&seed| story(seed, Detail::None).is_some());
    let seed = seed.expect("some seed meets the limit");
    let first = story(seed, Detail::Short).unwrap();
    assert!(first.starts_with("OldRead") && first.lines().count() < 100, "{first}");
    assert_eq!(Some(first), story(seed, Detail::Short));
}
