use super::Algorithm::{Ch3, Jump, Ketama, McrouterCrc32, Modula, Rendezvous};
use super::*;

const ALGORITHMS: [Algorithm; 6] = [Rendezvous, Jump, Ketama, Modula, Ch3, McrouterCrc32];

fn members(weights: &[f64]) -> Vec<Member> {
    let member =
        |(at, &weight)| Member { address: format!("10.0.0.{at}:11211"), name: None, weight };
    weights.iter().enumerate().map(member).collect()
}

fn try_place(algorithm: Algorithm, members: &[Member]) -> Result<Placement, PlacementError> {
    Placement::new(algorithm, KeyHash::Md5, KeyRule::default(), members)
}

fn place(algorithm: Algorithm, weights: &[f64]) -> Placement {
    try_place(algorithm, &members(weights)).unwrap()
}

fn keys(count: usize) -> impl Iterator<Item = Vec<u8>> {
    (0..count).map(|number| number.to_string().into_bytes())
}

fn keys_per_member(placement: &Placement, count: usize) -> Vec<usize> {
    let mut held = vec![0; placement.members];
    for key in keys(count) {
        held[placement.owner(&key)] += 1;
    }
    held
}

#[test]
fn known_owners() {
    assert_eq!(place(Ch3, &[0.0; 100]).owner(b"sample"), 59);
    assert_eq!(place(McrouterCrc32, &[1.0; 100]).owner(b"sample"), 7);
    assert_eq!(place(Jump, &[1.0; 100]).owner(b"apple"), 62);
}

#[test]
fn known_spreads() {
    for (algorithm, weights, held) in [
        (Ch3, [1.0, 1.0, 1.0], [307, 342, 351]),
        (Ch3, [1.0, 1.0, 0.7], [341, 371, 288]),
        (Rendezvous, [1.0, 1.0, 1.0], [349, 336, 315]),
        (Rendezvous, [1.0, 2.0, 0.7], [272, 555, 173]),
        (Ketama, [1.0, 2.0, 4.0], [142, 347, 511]),
        (Modula, [1.0, 2.0, 4.0], [171, 270, 559]),
    ] {
        assert_eq!(keys_per_member(&place(algorithm, &weights), 1000), held, "{algorithm:?}");
    }
}

#[test]
fn known_rankings() {
    let even = [1.0; 5];
    let uneven = [1.0, 2.0, 0.5, 4.0, 1.0];
    for (algorithm, weights, key, ranking) in [
        (Rendezvous, even, "apple", [3, 0, 4, 1, 2]),
        (Rendezvous, uneven, "apple", [3, 0, 4, 1, 2]),
        (Rendezvous, even, "foo", [1, 3, 4, 0, 2]),
        (Rendezvous, uneven, "foo", [3, 1, 4, 0, 2]),
        (Rendezvous, even, "key:0", [1, 3, 4, 0, 2]),
        (Rendezvous, uneven, "key:0", [1, 3, 4, 0, 2]),
        (Rendezvous, even, "café:ü", [1, 4, 2, 0, 3]),
        (Rendezvous, uneven, "café:ü", [1, 3, 4, 0, 2]),
        (Ketama, even, "apple", [1, 0, 2, 4, 3]),
    ] {
        let ranked = place(algorithm, &weights).ranked(key.as_bytes(), 5);
        assert_eq!(ranked[..], ranking, "{algorithm:?} {weights:?} {key}");
    }
}

#[test]
fn shares_follow_weights() {
    const KEYS: usize = 60_000;
    let even = ALGORITHMS.map(|algorithm| (algorithm, &[1.0; 7][..]));
    let uneven = [
        (Rendezvous, &[0.5, 1.0, 2.5, 6.0][..]),
        (Rendezvous, &[1e6, 250_000.0]),
        (Rendezvous, &[0.001, 0.003]),
        (Ketama, &[1.0, 2.0, 3.0]),
        (Modula, &[1.0, 2.0, 3.0]),
        (Ch3, &[0.25, 1.0, 0.0, 0.5]),
    ];
    for (algorithm, weights) in even.into_iter().chain(uneven) {
        // A ring of 160 points a server is uneven by nature.
        let tolerance = if algorithm == Ketama { 0.2 } else { 0.05 };
        let held = keys_per_member(&place(algorithm, weights), KEYS);
        for (&count, weight) in held.iter().zip(weights) {
            let fair = KEYS as f64 * weight / weights.iter().sum::<f64>();
            assert!((count as f64 - fair).abs() <= fair * tolerance, "{algorithm:?}: {held:?}");
        }
    }
}

#[test]
fn rendezvous_draws_every_ranking_equally_often() {
    let placement = place(Rendezvous, &[1.0; 4]);
    let mut drawn = std::collections::HashMap::new();
    for key in keys(48_000) {
        *drawn.entry(placement.ranked(&key, 4)).or_insert(0) += 1;
    }
    assert!(drawn.values().all(|count| (1850..2150).contains(count)), "{drawn:?}");
}

#[test]
fn keys_move_only_to_a_server_that_is_new_or_heavier() {
    let grown = [Rendezvous, Jump, Ketama, Ch3].map(|it| (it, &[1.0; 4][..], [1.0; 5], 0.2));
    let weighted = [
        (Rendezvous, &[1.0; 5][..], [1.0, 1.0, 1.0, 1.0, 4.0], 0.3),
        (Rendezvous, &[1.0, 2.0, 3.0, 2.0], [1.0, 2.0, 3.0, 2.0, 2.0], 0.2),
    ];
    for (algorithm, before, after, share) in grown.into_iter().chain(weighted) {
        let before = place(algorithm, before);
        let after = place(algorithm, &after);
        let moved: Vec<_> =
            keys(10_000).filter(|key| before.owner(key) != after.owner(key)).collect();
        assert!(moved.iter().all(|key| after.owner(key) == 4), "{algorithm:?}");
        assert!((moved.len() as f64 / 10_000.0 - share).abs() < 0.04, "{algorithm:?}");
    }
}

#[test]
fn named_servers_keep_their_keys_in_any_order_and_at_any_address() {
    for algorithm in [Rendezvous, Ketama, Modula] {
        let listed = members(&[1.0, 3.0, 2.0, 1.0]);
        let renamed = |member: &Member| Member {
            address: "elsewhere:1".to_owned(),
            name: Some(match algorithm {
                Rendezvous => member.address.clone(),
                _ => member.address.replace(":11211", ""),
            }),
            weight: member.weight,
        };
        let reversed: Vec<_> = listed.iter().rev().map(renamed).collect();
        let [listed, reversed] = [listed, reversed].map(|it| try_place(algorithm, &it).unwrap());
        for key in keys(1000) {
            let mirrored: Ranking = reversed.ranked(&key, 4).iter().map(|at| 3 - at).collect();
            assert_eq!(listed.ranked(&key, 4), mirrored, "{algorithm:?}");
        }
    }
}

#[test]
fn equal_servers_rank_alike_beside_a_heavier_one() {
    let even = place(Rendezvous, &[3.0; 5]);
    let uneven = place(Rendezvous, &[3.0, 3.0, 3.0, 3.0, 3.0, 7.0]);
    for key in keys(5000) {
        let mut ranking = uneven.ranked(&key, 6);
        ranking.retain(|member| *member != 5);
        assert_eq!(ranking, even.ranked(&key, 5));
    }
}

#[test]
fn rankings_start_with_the_owner_and_hold_each_member_once() {
    let even = ALGORITHMS.into_iter().flat_map(|it| [(it, &[1.0][..]), (it, &[1.0; 11])]);
    let uneven =
        [(Rendezvous, &[1.0, 9.0, 2.0][..]), (Ketama, &[1.0, 1e6, 1.0]), (Ch3, &[0.0, 1.0, 0.5])];
    for (algorithm, weights) in even.chain(uneven) {
        let placement = place(algorithm, weights);
        for key in keys(200).chain([vec![], vec![0xFF; 1000]]) {
            let mut all = placement.ranked(&key, usize::MAX);
            assert_eq!(all[0], placement.owner(&key), "{algorithm:?}");
            for count in 0..weights.len() {
                assert_eq!(placement.ranked(&key, count)[..], all[..count], "{algorithm:?}");
            }
            all.sort_unstable();
            assert!(all.into_iter().eq(0..weights.len()), "{algorithm:?}");
        }
    }
}

#[test]
fn every_algorithm_follows_the_key_rule() {
    let rule = KeyRule { tag: Some(*b"{}"), stop: None, salt: b"salt".to_vec() };
    for algorithm in ALGORITHMS {
        let ruled = Placement::new(algorithm, KeyHash::Md5, rule.clone(), &members(&[1.0; 50]));
        let ruled = ruled.unwrap();
        let plain = place(algorithm, &[1.0; 50]);
        assert_eq!(ruled.owner(b"a{7}b"), plain.owner(b"7salt"));
        assert_eq!(ruled.ranked(b"a{7}b", 3), plain.ranked(b"7salt", 3));
    }
}

#[test]
fn refuses_what_it_cannot_honour() {
    let twice = || [members(&[1.0, 1.0]), members(&[1.0])].concat();
    for (algorithm, members, at_fault, words) in [
        (Rendezvous, members(&[]), None, "1 to 10000 servers"),
        (Jump, members(&vec![1.0; 10_001]), None, "has 10001"),
        (Rendezvous, members(&[1.0, 0.0]), Some(1), "from 0.001 to 1000000"),
        (Rendezvous, members(&[f64::NAN]), Some(0), "from 0.001"),
        (Jump, members(&[1.0, 2.0]), Some(1), "jump gives every server the same share"),
        (McrouterCrc32, members(&[0.5]), Some(0), "same share"),
        (Ketama, members(&[1.0, 1.5]), Some(1), "whole numbers"),
        (Modula, members(&[f64::INFINITY]), Some(0), "whole numbers"),
        (Modula, members(&[4e9, 4e9]), None, "more than 4294967295"),
        (Ch3, members(&[1.0, 2.0]), Some(1), "from 0 to 1"),
        (Rendezvous, twice(), Some(2), "`10.0.0.0:11211`"),
        (Ketama, twice(), Some(2), "`10.0.0.0`"),
    ] {
        let error = try_place(algorithm, &members).unwrap_err();
        assert!(error.member == at_fault && error.message.contains(words), "{error:?}");
    }
    assert!(try_place(Ch3, &twice()).is_ok());
    let rule = KeyRule { stop: Some(Vec::new()), ..KeyRule::default() };
    assert!(Placement::new(Jump, KeyHash::Md5, rule, &members(&[1.0])).is_err());
}
