//! Whole scans of a set. No two servers give the same pages, so only their members are compared.

use std::collections::BTreeSet;

use cacheway_tests::Protocol::Redis;
use cacheway_tests::resp;

use crate::pair::{Pair, Replies};

const MEMBERS: usize = 600;

type Side = fn(Replies) -> Vec<u8>;
const SIDES: [Side; 2] = [|replies| replies.real, |replies| replies.model];

fn members() -> BTreeSet<String> {
    (0..MEMBERS).map(|number| format!("member{number}")).collect()
}

fn filled(scan_seed: u64) -> Pair {
    let mut pair = Pair::start(Redis, &[]);
    pair.model.set_scan_seed(scan_seed);
    let mut words = vec!["SADD".to_owned(), "set".to_owned()];
    words.extend(members());
    pair.agreed(resp(&words));
    pair
}

/// Asks the servers for a page each, in turn, and returns the members and the number of pages.
fn scan(pairs: &mut [Pair], side: Side) -> (BTreeSet<String>, usize) {
    let mut found = BTreeSet::new();
    let mut cursor = "0".to_owned();
    for turn in 0..MEMBERS {
        let request = resp(&["SSCAN", "set", &cursor, "COUNT", "20"]);
        let reply = side(pairs[turn % pairs.len()].ask(0, &request, &request));
        let reply = String::from_utf8_lossy(&reply);
        let mut strings = reply.lines().filter(|line| !line.starts_with(['*', '$']));
        cursor = strings.next().expect("a cursor").to_owned();
        found.extend(strings.map(str::to_owned));
        if cursor == "0" {
            return (found, turn + 1);
        }
    }
    panic!("the scan doesn't end");
}

#[test]
fn a_scan_on_one_server_gives_every_member_in_pages() {
    let mut pairs = [filled(1)];
    for side in SIDES {
        let (found, pages) = scan(&mut pairs, side);
        assert_eq!(found, members());
        assert!((20..=40).contains(&pages), "{pages} pages");
    }
}

#[test]
fn a_cursor_that_moves_between_servers_skips_members() {
    let mut pairs = [filled(1), filled(2)];
    for side in SIDES {
        let (found, _) = scan(&mut pairs, side);
        assert!(found.len() < MEMBERS);
    }
}
