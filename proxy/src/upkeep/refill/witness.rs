//! Knowing that a server still is the process that was refilled.
//!
//! A server can restart between any two probes. So a connection is kept open to each master: that ends
//! with its process, before another can listen, and from then on the server doesn't count as whole.
//!
//! | The connections | The server's [`Life`] | The refill |
//! |---|---|---|
//! | Are new | Is the one that was last seen | Goes on |
//! | Are new | Is another, or can't be told | Starts over |
//! | Have stayed open | Has had a further flush | Starts over |

use std::collections::HashMap;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use cacheway_protocol::resp::Value;
use cacheway_protocol::{Cause, Dialect, Failure, Protocol, Request};
use futures_util::future::{select_all, try_join_all};
use tokio::time::sleep;

use super::record;
use crate::backend::shared::{ControlConnection, Node, NodeStatus, open_known, proxy_probe};
use crate::clock;
use crate::journal::Journal;
use crate::state::{CopyState, Life, Witness};

/// A machine that has died closes no connection, and a flush shows only in the server's figures.
const ASK_EVERY: Duration = Duration::from_secs(1);

/// memcached's uptime starts at 2, and a younger one may share its id and start with its successor.
const LEAST_UPTIME: u64 = 4;

/// No real server has nearly so many figures.
const MAX_FIGURES: usize = 4096;

pub async fn keep_watching(journal: &Arc<Journal>, copy: &CopyState) {
    loop {
        let _ = watch(journal, copy).await;
        copy.progress().witness = None;
        copy.looked.notify_waiters();
        sleep(copy.backend.pool().health.probe_every.0).await;
    }
}

/// Ends when a connection does, or the masters change.
async fn watch(journal: &Arc<Journal>, copy: &CopyState) -> Result<(), Failure> {
    let backend = &copy.backend;
    let masters = backend.all_masters()?;
    if let Some(down) = masters.iter().find(|node| node.status() == NodeStatus::Down) {
        return Err(down.not_up());
    }
    let mut lines = try_join_all(masters.iter().map(|node| Line::open(node))).await?;
    while backend.all_masters()? == masters {
        let asked_at = clock::now();
        let lives = try_join_all(lines.iter_mut().map(Line::ask)).await?;
        let processes: Option<Vec<_>> = lives.iter().map(|life| life.process.clone()).collect();
        let life = Life {
            process: processes.map(|processes| processes.join(" ")),
            flushes: lives.iter().fold(0, |sum, life| life.flushes.wrapping_add(sum)),
        };
        take_in(journal, copy, life);
        copy.progress().witness = Some(Witness { masters: masters.clone(), asked_at });
        copy.looked.notify_waiters();
        let changed = pin!(backend.context.health_changed.notified());
        let ends = lines.iter_mut().map(|line| Box::pin(line.connection.fill()));
        tokio::select! {
            biased;
            _ = select_all(ends) => break,
            () = changed => {}
            () = copy.doubted.notified() => {}
            () = sleep(ASK_EVERY) => {}
        }
    }
    Ok(())
}

fn take_in(journal: &Arc<Journal>, copy: &CopyState, life: Life) {
    let mut progress = copy.progress();
    let is_same_process = progress.witness.is_some()
        || (life.process.is_some() && life.process == progress.life.process);
    let before = std::mem::replace(&mut progress.life, life.clone());
    drop(progress);
    if !is_same_process {
        record::start_over(journal, copy, "it may have restarted");
    } else if life.flushes != before.flushes {
        record::start_over(journal, copy, "it has been flushed");
    } else if life != before {
        record::save(journal, copy);
    }
}

/// The connection to one master.
struct Line<'a> {
    node: &'a Node,
    connection: ControlConnection,
    /// A proxy's figures say nothing of the servers behind it, and a memory pool has none.
    has_figures: bool,
}

impl Line<'_> {
    async fn open(node: &Node) -> Result<Line<'_>, Failure> {
        let opened = open_known(node, Dialect::default()).await;
        let (connection, profile) = opened.map_err(|it| it.into_failure(node.pool().protocol()))?;
        let has_figures = node.context.memory.is_none()
            && matches!(profile.product(), "memcached" | "redis" | "valkey");
        Ok(Line { node, connection, has_figures })
    }

    async fn ask(&mut self) -> Result<Life, Failure> {
        if self.connection.stay.is_over() {
            return Err(self.node.failure(Cause::Down, "has moved"));
        }
        if !self.connection.input.is_empty() {
            return Err(self.node.failure(Cause::Down, "has said more than it was asked"));
        }
        match self.connection.protocol() {
            Protocol::Memcached if self.has_figures => self.ask_memcached().await,
            Protocol::Redis if self.has_figures => self.ask_redis().await,
            protocol => {
                let is_memory = self.node.context.memory.is_some();
                let probe = if is_memory { Request::ping } else { proxy_probe };
                self.connection.expect_life(&probe(protocol)).await.map(|_| Life::default())
            }
        }
    }

    async fn ask_memcached(&mut self) -> Result<Life, Failure> {
        let mut figures = HashMap::new();
        let mut count = 0;
        let collect = |line: &[u8]| {
            let line = String::from_utf8_lossy(line);
            let Some(figure) = line.strip_prefix("STAT ") else { return false };
            if let Some((name, value)) = figure.trim_end().split_once(' ')
                && let Ok(value) = value.parse::<u64>()
            {
                figures.insert(name.to_owned(), value);
            }
            count += 1;
            count < MAX_FIGURES
        };
        if self.connection.read_lines(b"stats\r\n", collect).await? != "END" {
            return Err(self.node.failure(Cause::Down, "doesn't give its figures"));
        }
        let process = || {
            let uptime = figures.get("uptime").filter(|uptime| **uptime >= LEAST_UPTIME)?;
            Some(format!("{}@{}", figures.get("pid")?, figures.get("time")?.checked_sub(*uptime)?))
        };
        Ok(Life { process: process(), flushes: figures.get("cmd_flush").copied().unwrap_or(0) })
    }

    async fn ask_redis(&mut self) -> Result<Life, Failure> {
        let mut life = Life::default();
        for section in ["server", "commandstats"] {
            let info = Value::of(&self.connection.command(&["INFO", section]).await?);
            let text = info.as_ref().and_then(Value::text).unwrap_or_default();
            for line in String::from_utf8_lossy(text).lines() {
                match line.split_once(':') {
                    Some(("run_id", id)) => life.process = Some(id.to_owned()),
                    Some(("cmdstat_flushall" | "cmdstat_flushdb", figures)) => {
                        let calls = figures.split(',').find_map(|it| it.strip_prefix("calls="));
                        let calls = calls.and_then(|calls| calls.parse().ok());
                        life.flushes = life.flushes.wrapping_add(calls.unwrap_or(0));
                    }
                    _ => {}
                }
            }
        }
        Ok(life)
    }
}
