//! What a server's own figures say of its process: which one it is, and where its keys came from.
//!
//! | The server | Is another process if | May have loaded keys if |
//! |---|---|---|
//! | Redis, Valkey | Its `run_id` differs | It is loading, keeps a log, or says that it has. 6.2 doesn't say, and has if it holds more keys than it has made changes |
//! | memcached | Its `pid` or its start differs, or it has used less CPU time | It has a `memory_file`, and its start is not after the other was seen, or it holds items that it never stored |
//!
//! A warm restart of memcached keeps the start, and in a container also the `pid`. Where the CPU time
//! doesn't show it, items that no command accounts for do.

use std::collections::{BTreeSet, HashMap};

use cacheway_routing::config::Pool;
use serde::{Deserialize, Serialize};

use crate::clock;

/// Servers count whole seconds, and memcached dates its start two seconds early.
const SLACK_SECONDS: u64 = 3;

/// What tells a process from a later one.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(default)]
pub struct Process {
    id: String,
    /// When it was seen, in Unix seconds by its own clock and by the proxy's.
    time: u64,
    seen_at: u64,
    cpu_micros: u64,
    connections: u64,
    /// How many more items it has had than its commands can have made.
    surplus: u64,
}

/// What one connection has found out about a memcached, or about a Redis that is a master.
#[derive(Clone, Debug)]
pub struct Sighting {
    pub process: Process,
    uptime: u64,
    origin: Origin,
    /// The databases that have keys, unless it is still loading them. memcached's is 0.
    databases: Option<Vec<u16>>,
}

/// Where the keys came from that no client has written to this process.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Origin {
    Nowhere,
    Disk,
    /// It has been a replica.
    Master,
    /// It is a memcached that can restart warm, which doesn't say whether it has.
    MemoryFile,
}

/// How a process came to take an earlier one's place.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Succession {
    StartedEmpty,
    Restored,
    /// It is a promoted replica, or another server that was running already.
    TookOver,
}

/// The databases of a server that pools use.
#[derive(Clone, Debug)]
pub enum Databases {
    All,
    Only(BTreeSet<u16>),
}

impl Databases {
    pub fn of<'a>(pools: impl IntoIterator<Item = &'a Pool>) -> Databases {
        let numbers: Option<_> = pools.into_iter().map(|pool| pool.database).collect();
        numbers.map_or(Databases::All, Databases::Only)
    }

    fn contains(&self, number: u16) -> bool {
        match self {
            Databases::All => true,
            Databases::Only(numbers) => numbers.contains(&number),
        }
    }
}

struct Fields<'a>(HashMap<&'a str, &'a str>);

impl Fields<'_> {
    fn number(&self, name: &str) -> Option<u64> {
        self.0.get(name)?.parse().ok()
    }

    fn has(&self, name: &str, value: &str) -> bool {
        self.0.get(name) == Some(&value)
    }

    fn sum(&self, names: &[&str]) -> u64 {
        names.iter().filter_map(|name| self.number(name)).fold(0, u64::saturating_add)
    }
}

impl Process {
    pub fn has_id_of(&self, other: &Process) -> bool {
        self.id == other.id
    }
}

impl Sighting {
    /// From the answer to `INFO`.
    pub fn of_redis(info: &str) -> Option<Sighting> {
        let fields = Fields(info.lines().filter_map(|line| line.split_once(':')).collect());
        if !fields.has("role", "master") {
            return None;
        }
        let counts = info.lines().filter_map(|line| {
            let (database, rest) = line.strip_prefix("db")?.split_once(":keys=")?;
            Some((database.parse::<u16>().ok()?, rest.split(',').next()?.parse::<u64>().ok()?))
        });
        let (databases, counts): (Vec<_>, Vec<_>) = counts.unzip();
        let is_loading = fields.has("loading", "1");
        let loaded = fields.number("rdb_last_load_keys_loaded");
        // From 7.0, a master that loads a snapshot has a second offset too.
        let was_replica = fields.number("second_repl_offset").is_some()
            && (loaded.is_none() || fields.sum(&["total_net_repl_input_bytes"]) > 0);
        let keys = counts.into_iter().fold(0, u64::saturating_add);
        let unexplained = keys.saturating_sub(fields.sum(&["rdb_changes_since_last_save"]));
        let origin = if was_replica && !is_loading {
            Origin::Master
        } else if is_loading || fields.has("aof_enabled", "1") || loaded.unwrap_or(unexplained) > 0
        {
            Origin::Disk
        } else {
            Origin::Nowhere
        };
        Some(Sighting {
            process: Process {
                id: fields.0.get("run_id")?.chars().take(40).collect(),
                time: fields.sum(&["server_time_usec"]) / 1_000_000,
                seen_at: clock::unix_time().as_secs(),
                ..Process::default()
            },
            uptime: fields.sum(&["uptime_in_seconds"]),
            origin,
            databases: (!is_loading).then_some(databases),
        })
    }

    /// From the answers to `stats` and `stats settings`.
    pub fn of_memcached(stats: &str) -> Option<Sighting> {
        let pairs = stats.lines().filter_map(|line| line.strip_prefix("STAT ")?.split_once(' '));
        let fields = Fields(pairs.collect());
        // memcached's own proxy mode.
        if fields.0.contains_key("proxy_conn_requests") {
            return None;
        }
        let time = fields.number("time")?;
        let uptime = fields.number("uptime")?;
        let micros = |name| fields.0.get(name)?.replace('.', "").parse::<u64>().ok();
        let cpu_times = ["rusage_user", "rusage_system"].into_iter().filter_map(micros);
        // A miss can make an item too, and so can the moving of one.
        let stores = fields.sum(&[
            "cmd_set",
            "get_misses",
            "touch_misses",
            "incr_hits",
            "incr_misses",
            "decr_hits",
            "decr_misses",
            "slab_reassign_rescues",
        ]);
        let has_file = fields.0.get("memory_file").is_some_and(|file| *file != "(null)");
        // The figures aren't taken at one moment, so the stores count twice.
        let surplus = fields.sum(&["total_items"]).saturating_sub(stores.saturating_mul(2));
        Some(Sighting {
            process: Process {
                id: format!("{}@{}", fields.number("pid")?, time.checked_sub(uptime)?),
                time,
                seen_at: clock::unix_time().as_secs(),
                cpu_micros: cpu_times.fold(0, u64::saturating_add),
                connections: fields.sum(&["total_connections"]),
                surplus: if has_file { surplus } else { 0 },
            },
            uptime,
            origin: if has_file { Origin::MemoryFile } else { Origin::Nowhere },
            databases: Some(if fields.number("curr_items")? > 0 { vec![0] } else { Vec::new() }),
        })
    }

    /// Whether this is another process than `earlier`, which was seen before this one was asked.
    pub fn follows(&self, earlier: &Process) -> bool {
        let process = &self.process;
        !process.has_id_of(earlier)
            || process.cpu_micros < earlier.cpu_micros
            || process.surplus > earlier.surplus
            || (process.surplus > 0 && process.connections <= earlier.connections)
    }

    pub fn is_empty(&self, used: &Databases) -> bool {
        self.databases.as_ref().is_some_and(|filled| !filled.iter().any(|it| used.contains(*it)))
    }

    pub fn was_replica(&self) -> bool {
        self.origin == Origin::Master
    }

    pub fn succession(&self, earlier: &Process, used: &Databases) -> Succession {
        let started = self.process.time.saturating_sub(self.uptime);
        let started_here = self.process.seen_at.saturating_sub(self.uptime);
        let predates_there = started.saturating_add(SLACK_SECONDS) < earlier.time;
        let predates_here = started_here.saturating_add(SLACK_SECONDS) < earlier.seen_at;
        match self.origin {
            _ if self.is_empty(used) => Succession::StartedEmpty,
            Origin::MemoryFile => {
                let earlier_start = earlier.id.split_once('@').and_then(|(_, at)| at.parse().ok());
                let is_warm =
                    Some(started) <= earlier_start || predates_there || self.process.surplus > 0;
                if is_warm { Succession::Restored } else { Succession::StartedEmpty }
            }
            Origin::Master => Succession::TookOver,
            // One clock alone may have been set back.
            _ if predates_there && predates_here => Succession::TookOver,
            Origin::Disk => Succession::Restored,
            Origin::Nowhere => Succession::StartedEmpty,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Succession::{Restored, StartedEmpty, TookOver};
    use super::*;

    /// What a server with `changes` to its figures is, after one with `before`.
    fn judge(
        read: fn(&str) -> Option<Sighting>,
        before: &str,
        changes: &[(&str, &str)],
    ) -> Option<Succession> {
        let mut earlier = read(before).unwrap().process;
        earlier.seen_at -= 10;
        let after = changes.iter().fold(before.to_owned(), |text, (from, to)| {
            assert!(text.contains(from), "{from}");
            text.replace(from, to)
        });
        let found = read(&after).unwrap();
        found.follows(&earlier).then(|| found.succession(&earlier, &Databases::All))
    }

    #[test]
    fn a_redis_is_restored_only_if_it_has_loaded_its_keys() {
        let before = "run_id:a\nrole:master\nloading:0\naof_enabled:0\nuptime_in_seconds:1\n\
            server_time_usec:1000000000\nrdb_last_load_keys_loaded:0\nsecond_repl_offset:-1\n\
            rdb_changes_since_last_save:5\ntotal_net_repl_input_bytes:0\ndb0:keys=5,expires=0\n";
        let restarted = |changes: &[_]| {
            judge(Sighting::of_redis, before, &[&[("id:a", "id:b")], changes].concat())
        };
        let loaded = ("loaded:0", "loaded:5");
        let old_release = ("rdb_last_load_keys_loaded:0", "");
        assert_eq!(judge(Sighting::of_redis, before, &[loaded]), None);
        assert_eq!(restarted(&[]), Some(StartedEmpty));
        assert_eq!(restarted(&[loaded]), Some(Restored));
        assert_eq!(restarted(&[loaded, ("db0", "")]), Some(StartedEmpty));
        assert_eq!(restarted(&[("loading:0", "loading:1"), ("db0", "")]), Some(Restored));
        assert_eq!(restarted(&[("enabled:0", "enabled:1")]), Some(Restored));
        assert_eq!(restarted(&[old_release]), Some(StartedEmpty));
        assert_eq!(restarted(&[old_release, ("keys=5", "keys=6")]), Some(Restored));
        assert_eq!(restarted(&[loaded, ("-1", "77")]), Some(Restored));
        assert_eq!(restarted(&[loaded, ("-1", "77"), ("bytes:0", "bytes:9")]), Some(TookOver));
        assert_eq!(restarted(&[loaded, ("seconds:1", "seconds:500")]), Some(TookOver));
    }

    #[test]
    fn a_warm_restart_of_memcached_shows_though_it_keeps_its_pid() {
        let before = "STAT pid 1\nSTAT uptime 100\nSTAT time 1000\nSTAT rusage_user 0.500000\n\
            STAT total_connections 7\nSTAT cmd_set 50\nSTAT total_items 50\nSTAT curr_items 40\n\
            STAT memory_file /m\n";
        let later = |changes: &[_]| {
            let usual = [("time 1000", "time 1010"), ("uptime 100", "uptime 110"), ("s 7", "s 8")];
            judge(Sighting::of_memcached, before, &[&usual, changes].concat())
        };
        assert_eq!(later(&[]), None);
        assert_eq!(later(&[("pid 1", "pid 2")]), Some(Restored));
        assert_eq!(later(&[("0.500000", "0.010000")]), Some(Restored));
        assert_eq!(later(&[("cmd_set 50", "cmd_set 0")]), Some(Restored));
        let stats_reset = [("cmd_set 50", "cmd_set 0"), ("items 50", "items 0"), ("s 8", "s 1")];
        assert_eq!(later(&stats_reset), None);
        assert_eq!(later(&[("uptime 110", "uptime 4")]), Some(StartedEmpty));
        assert_eq!(later(&[("pid 1", "pid 2"), ("/m", "(null)")]), Some(TookOver));
    }
}
