use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::Store;

const MIB: usize = 1 << 20;
const SECOND: Duration = Duration::from_secs(1);

fn key(group: &str, number: usize) -> Vec<u8> {
    format!("{group}:{number}").into_bytes()
}

/// Reads each key as a cache's client does, filling it on a miss. Returns how many were hits.
fn read_through(
    store: &Store<()>,
    group: &str,
    numbers: impl IntoIterator<Item = usize>,
    size: usize,
) -> usize {
    let now = Instant::now();
    let is_hit = |number: &usize| {
        let key = key(group, *number);
        store.get(&key, now).is_some() || !store.insert(&key, (), size, None, now)
    };
    numbers.into_iter().filter(is_hit).count()
}

/// A store of 1 MiB that is nearly filled by 3,000 keys, each used five times.
fn popular_store() -> Store<()> {
    let store = Store::with_seed(MIB, 1);
    for _ in 0..5 {
        read_through(&store, "popular", 0..3000, 150);
    }
    store
}

#[test]
fn random_use_gives_the_last_write_or_nothing_and_keeps_the_bound() {
    let store = Store::with_seed(64 << 10, 1);
    let mut random = fastrand::Rng::with_seed(1);
    let mut model = HashMap::new();
    let mut now = Instant::now();
    let mut hits = 0;
    for step in 0..50_000 {
        now += Duration::from_millis(1);
        let key = key("key", random.usize(..300));
        let expires = random.bool().then(|| now + Duration::from_millis(random.u64(1..500)));
        match random.u8(..10) {
            0..4 => {
                let size = 1 << random.u32(..17);
                let fits = store.insert(&key, step, size, expires, now);
                assert_eq!(fits, size < 32 << 10);
                assert_eq!(store.get(&key, now), fits.then_some(step));
                model.insert(key, (step, expires));
            }
            4 => {
                store.remove(&key);
                model.remove(&key);
            }
            5 => {
                store.lock([&key], now).set_expiry(&key, expires);
                let is_living = |(_, old): &&mut (_, Option<_>)| old.is_none_or(|old| old > now);
                if let Some(entry) = model.get_mut(&key).filter(is_living) {
                    entry.1 = expires;
                }
            }
            _ => {
                let Some(value) = store.get(&key, now) else { continue };
                let (written, expires) = model[&key];
                assert!(value == written && expires.is_none_or(|expires| expires > now));
                hits += 1;
            }
        }
        if step % 16 == 0 {
            let usage = store.usage(now);
            assert!(usage.bytes <= 64 << 10);
            assert_eq!(store.count_starting_with(b'k', now), usage.entries);
        }
    }
    assert!(hits > 1000 && store.usage(now).evictions > 1000);
    store.lock_all(now).retain(|_| false);
    assert_eq!((store.usage(now).entries, store.usage(now).bytes), (0, 0));
}

#[test]
fn nothing_is_evicted_while_there_is_room() {
    let store = popular_store();
    assert_eq!(read_through(&store, "popular", 0..3000, 150), 3000);
    assert_eq!(store.usage(Instant::now()).evictions, 0);
    store.clear();
    assert_eq!(read_through(&store, "popular", 0..3000, 150), 0);
}

#[test]
fn a_scan_leaves_popular_keys_alone() {
    let store = popular_store();
    read_through(&store, "scanned", 0..10_000, 150);
    assert!(read_through(&store, "popular", 0..3000, 150) > 2900);
}

#[test]
fn a_large_value_must_outdo_all_that_it_would_evict() {
    let store = popular_store();
    // Each is used more than any one popular key, and is as large as sixty of them.
    read_through(&store, "large", (0..100).flat_map(|number| [number; 8]), 20_000);
    assert!(read_through(&store, "popular", 0..3000, 150) > 2800);
}

#[test]
fn newly_popular_keys_take_over() {
    let store = popular_store();
    for _ in 0..15 {
        read_through(&store, "new", 0..2000, 150);
    }
    assert!(read_through(&store, "new", 0..2000, 150) > 1900);
}

#[test]
fn expired_entries_make_room_before_living_ones() {
    let store = Store::with_seed(MIB, 1);
    let start = Instant::now();
    for number in 0..1000 {
        store.insert(&key("key", number), (), 800, (number >= 100).then(|| start + SECOND), start);
    }
    store.insert(b"large", (), 400_000, None, start + SECOND);
    let usage = store.usage(start + SECOND);
    assert_eq!((usage.entries, usage.evictions), (101, 0));
}

#[test]
fn a_scan_visits_each_lasting_key_once_while_others_come_and_go() {
    let store = Store::new(64 * MIB);
    let now = Instant::now();
    for number in 0..1000 {
        store.insert(&key("passing", number), (), 1, None, now);
        store.insert(&key("lasting", number), (), 1, None, now);
    }
    let mut seen = Vec::new();
    let mut cursor = 0;
    for step in 0.. {
        cursor = store.scan(cursor, 7, now, |key| seen.push(key.to_vec()));
        store.remove(&key("passing", step));
        store.insert(&key("added", step), (), 1, None, now);
        store.insert(&key("lasting", step % 1000), (), 2, None, now);
        if cursor == 0 {
            assert!(step > 100);
            break;
        }
    }
    seen.retain(|key| key.starts_with(b"lasting"));
    let visits = seen.len();
    seen.sort();
    seen.dedup();
    assert_eq!((visits, seen.len()), (1000, 1000));
}

#[test]
fn locked_keys_change_in_one_step() {
    let store = Store::new(1024 * MIB);
    let now = Instant::now();
    let accounts: Vec<_> = (0..8).map(|number| key("account", number)).collect();
    for account in &accounts {
        store.insert(account, 0i64, 0, None, now);
    }
    let transfer = || {
        for _ in 0..5000 {
            let [from, to] = [(); 2].map(|()| &accounts[fastrand::usize(..8)]);
            let mut locked = store.lock([from, to], now);
            *locked.get(from).unwrap() -= 1;
            *locked.get(to).unwrap() += 1;
            drop(locked);
            let mut all = store.lock_all(now);
            assert_eq!(accounts.iter().map(|it| *all.peek(it).unwrap()).sum::<i64>(), 0);
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(transfer);
        }
    });
}
