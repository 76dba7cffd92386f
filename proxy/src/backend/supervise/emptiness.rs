//! Asking servers for proof that they have been empty, and so have none of the values from before.
//!
//! | The server | Is empty now if | Started empty if |
//! |---|---|---|
//! | memcached | `curr_items` is 0 | Always: a warm restart carries its `uptime` on |
//! | Redis, Valkey | It lists no database | It has loaded no key, keeps no log and was never a replica. Only 7.0 and later can tell |
//!
//! A proxy's figures say nothing of the servers behind it, so no other product gives proof.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cacheway_protocol::resp::Value;
use cacheway_protocol::{Cause, Dialect, Failure, Protocol};
use futures_util::future::try_join_all;

use crate::backend::shared::{Backend, Node, NodeStatus, ask_on_new_connection, open_known};
use crate::clock;

/// Servers count their time in whole seconds.
const ROUNDING: Duration = Duration::from_secs(1);

/// No real server has nearly so many figures.
const MAX_FIGURES: usize = 4096;

/// When a backend last had no values, as far as its masters can prove.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Empty {
    pub at: Instant,
    /// Whether that was when they were asked.
    pub is_current: bool,
}

pub async fn last_empty(backend: &Backend) -> Option<Empty> {
    backend.confirm_masters(ask_on_new_connection).await.ok()?;
    let asked = clock::now();
    let unix_asked = clock::unix_time();
    let masters = backend.all_masters().ok()?;
    let mut longest = Duration::ZERO;
    for figures in try_join_all(masters.iter().map(ask)).await.ok()? {
        longest = longest.max(figures?.time_since_empty(unix_asked)?);
    }
    Some(Empty { at: asked.checked_sub(longest)?, is_current: longest.is_zero() })
}

/// A node that waits for its flush gets no other request, so only this shows that it has died.
async fn ask(node: &Arc<Node>) -> Result<Option<Figures>, Failure> {
    let figures = figures_of(node).await;
    if figures.as_ref().is_err_and(|failure| failure.cause == Cause::Down) {
        node.change(NodeStatus::Recovering, NodeStatus::Down);
    }
    figures
}

/// `None` for a server whose figures prove nothing.
async fn figures_of(node: &Node) -> Result<Option<Figures>, Failure> {
    let protocol = node.pool().protocol();
    if let Some(memory) = &node.context.memory {
        let text = format!("STAT curr_items {}", memory.usage().entries);
        return Ok(Some(Figures::of_memcached(&text)));
    }
    let opened = open_known(node, Dialect::default()).await;
    let (mut connection, profile) = opened.map_err(|error| error.into_failure(protocol))?;
    if !matches!(profile.product(), "memcached" | "redis" | "valkey") {
        return Ok(None);
    }
    if protocol == Protocol::Redis {
        let info = Value::of(&connection.command(&["INFO"]).await?).unwrap_or(Value::Nil);
        return Ok(info.text().map(|text| Figures::of_redis(&String::from_utf8_lossy(text))));
    }
    let mut lines = Vec::new();
    let collect = |line: &[u8]| {
        lines.push(String::from_utf8_lossy(line).into_owned());
        line.starts_with(b"STAT ") && lines.len() < MAX_FIGURES
    };
    let last = connection.read_lines(b"stats\r\n", collect).await?;
    Ok((last == "END").then(|| Figures::of_memcached(&lines.concat())))
}

#[derive(Default)]
struct Figures {
    is_empty: bool,
    /// Its uptime and its Unix time, if it started empty.
    clocks: Option<(Duration, Duration)>,
}

impl Figures {
    fn of_memcached(stats: &str) -> Figures {
        let fields: HashMap<_, _> =
            stats.lines().filter_map(|line| line.strip_prefix("STAT ")?.split_once(' ')).collect();
        // memcached's own proxy mode.
        if fields.keys().any(|name| name.starts_with("proxy_")) {
            return Figures::default();
        }
        let seconds = |name| fields.get(name)?.parse().ok().map(Duration::from_secs);
        Figures {
            is_empty: fields.get("curr_items") == Some(&"0"),
            clocks: seconds("uptime").zip(seconds("time")),
        }
    }

    fn of_redis(info: &str) -> Figures {
        let fields: HashMap<_, _> = info.lines().filter_map(|line| line.split_once(':')).collect();
        let has = |name, value| fields.get(name) == Some(&value);
        if !has("role", "master") || !has("loading", "0") {
            return Figures::default();
        }
        let number = |name| fields.get(name)?.parse().ok();
        let uptime = number("uptime_in_seconds").map(Duration::from_secs);
        let time = number("server_time_usec").map(Duration::from_micros);
        let started_empty = has("rdb_last_load_keys_loaded", "0")
            && has("aof_enabled", "0")
            && has("second_repl_offset", "-1");
        Figures {
            is_empty: info.lines().any(|line| line == "# Keyspace")
                && !fields.values().any(|value| value.starts_with("keys=")),
            clocks: if started_empty { uptime.zip(time) } else { None },
        }
    }

    /// A machine that was suspended has too short an uptime, and the wall clocks then show that.
    fn time_since_empty(&self, unix_now: Duration) -> Option<Duration> {
        if self.is_empty {
            return Some(Duration::ZERO);
        }
        let (uptime, its_time) = self.clocks?;
        Some(uptime.saturating_add(unix_now.saturating_sub(its_time)).saturating_add(ROUNDING))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seconds_since_empty(figures: Figures) -> Option<u64> {
        figures.time_since_empty(Duration::from_secs(1000)).map(|time| time.as_secs())
    }

    #[test]
    fn a_memcached_whose_clock_has_stood_still_is_as_old_as_the_wall_clock_says() {
        let of = |stats: &str| seconds_since_empty(Figures::of_memcached(stats));
        assert_eq!(of("STAT uptime 5\r\nSTAT time 1000\r\nSTAT curr_items 3\r\n"), Some(6));
        assert_eq!(of("STAT uptime 5\r\nSTAT time 400\r\nSTAT curr_items 3\r\n"), Some(606));
        assert_eq!(of("STAT uptime 5\r\nSTAT time 2000\r\nSTAT curr_items 3\r\n"), Some(6));
        assert_eq!(of("STAT curr_items 0\r\n"), Some(0));
        assert_eq!(of("STAT curr_items 0\r\nSTAT proxy_conn_requests 0\r\n"), None);
    }

    #[test]
    fn a_redis_that_may_have_been_given_keys_proves_nothing() {
        let fresh = "role:master\r\nloading:0\r\nuptime_in_seconds:5\r\n\
            server_time_usec:1000000000\r\nrdb_last_load_keys_loaded:0\r\naof_enabled:0\r\n\
            second_repl_offset:-1\r\n# Keyspace\r\ndb3:keys=1,expires=0\r\n";
        let of = |from, to| seconds_since_empty(Figures::of_redis(&fresh.replace(from, to)));
        assert_eq!(of("", ""), Some(6));
        assert_eq!(of("db3:keys=1,expires=0", ""), Some(0));
        for (from, to) in [
            ("master", "slave"),
            ("loading:0", "loading:1"),
            ("loaded:0", "loaded:7"),
            ("rdb_last_load_keys_loaded:0", ""),
            ("enabled:0", "enabled:1"),
            ("-1", "99"),
        ] {
            assert_eq!(of(from, to), None, "{from}");
        }
    }
}
