//! Knowing that a server still is the process that was refilled.
//!
//! A server can restart between any two probes. So a connection is kept open to each master: that ends
//! with its process, before another can listen, and from then on the server doesn't count as whole.
//!
//! | The connections | Find | The refill |
//! |---|---|---|
//! | Are new | The processes that were last seen | Goes on |
//! | Are new | Others, or ones that can't be told apart | Starts over |
//! | Are new or old | A further flush | Starts over |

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
use crate::state::{CopyState, Witness};

/// A machine that has died closes no connection, and a flush shows only in the server's figures.
const ASK_EVERY: Duration = Duration::from_secs(1);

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
    take_in_processes(journal, copy, &lines);
    while backend.all_masters()? == masters {
        let asked_at = clock::now();
        let counts = try_join_all(lines.iter_mut().map(Line::count_flushes)).await?;
        let flushes = counts.into_iter().fold(0, u64::wrapping_add);
        if std::mem::replace(&mut copy.progress().life.flushes, flushes) != flushes {
            record::start_over(journal, copy, "it has been flushed");
        }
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

fn take_in_processes(journal: &Arc<Journal>, copy: &CopyState, lines: &[Line]) {
    let found: Vec<_> = lines.iter().filter_map(|line| line.connection.sighting()).collect();
    let processes = found.iter().map(|sighting| sighting.process.clone()).collect();
    let earlier = std::mem::replace(&mut copy.progress().life.processes, processes);
    let are_same = found.len() == lines.len()
        && found.len() == earlier.len()
        && found.iter().zip(&earlier).all(|(sighting, earlier)| !sighting.follows(earlier));
    if !are_same {
        record::start_over(journal, copy, "it may have restarted");
    }
}

/// The connection to one master.
struct Line<'a> {
    node: &'a Node,
    connection: ControlConnection,
}

impl Line<'_> {
    async fn open(node: &Node) -> Result<Line<'_>, Failure> {
        let opened = open_known(node, Dialect::default()).await;
        let (connection, _) = opened.map_err(|it| it.into_failure(node.pool().protocol()))?;
        Ok(Line { node, connection })
    }

    /// A server that has no figures of its own only shows that it lives.
    async fn count_flushes(&mut self) -> Result<u64, Failure> {
        if self.connection.stay.is_over() {
            return Err(self.node.failure(Cause::Down, "has moved"));
        }
        if !self.connection.input.is_empty() {
            return Err(self.node.failure(Cause::Down, "has said more than it was asked"));
        }
        let has_figures = self.connection.sighting().is_some();
        match self.connection.protocol() {
            Protocol::Memcached if has_figures => self.ask_memcached().await,
            Protocol::Redis if has_figures => self.ask_redis().await,
            protocol => {
                let is_memory = self.node.context.memory.is_some();
                let probe = if is_memory { Request::ping } else { proxy_probe };
                self.connection.expect_life(&probe(protocol)).await.map(|_| 0)
            }
        }
    }

    async fn ask_memcached(&mut self) -> Result<u64, Failure> {
        let mut flushes = 0;
        let mut count = 0;
        let collect = |line: &[u8]| {
            if let Some(figure) = line.strip_prefix(b"STAT cmd_flush ") {
                flushes = String::from_utf8_lossy(figure).trim_end().parse().unwrap_or(0);
            }
            count += 1;
            line.starts_with(b"STAT ") && count < MAX_FIGURES
        };
        if self.connection.read_lines(b"stats\r\n", collect).await? != "END" {
            return Err(self.node.failure(Cause::Down, "doesn't give its figures"));
        }
        Ok(flushes)
    }

    async fn ask_redis(&mut self) -> Result<u64, Failure> {
        let info = Value::of(&self.connection.command(&["INFO", "commandstats"]).await?);
        let info = String::from_utf8_lossy(info.as_ref().and_then(Value::text).unwrap_or_default());
        let calls = |line: &str| {
            let (_, figures) = line.strip_prefix("cmdstat_flush")?.split_once(":calls=")?;
            figures.split(',').next()?.parse().ok()
        };
        Ok(info.lines().filter_map(calls).fold(0, u64::wrapping_add))
    }
}
