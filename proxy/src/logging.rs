//! Logs on standard error, as text or JSON. No kind of line can flood them, or hold up a worker.

use std::collections::HashMap;
use std::io::{self, Write};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, OnceLock, mpsc};
use std::time::{Duration, Instant};

use clap::{Args, ValueEnum};
use tracing::callsite::Identifier;
use tracing::level_filters::LevelFilter;
use tracing::{Event, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;

use crate::sync::lock;

/// Each kind of line may come this many times at once, and then once in each `INTERVAL`.
const BURST: u32 = 100;
const INTERVAL: Duration = Duration::from_millis(200);

/// Lines that wait for a slow reader of the log.
const QUEUE: usize = 4096;

/// Lines that were left out, by the rate limit or because the queue was full.
pub static DROPPED: AtomicU64 = AtomicU64::new(0);

static LINES: OnceLock<mpsc::SyncSender<Entry>> = OnceLock::new();
static FORMAT: OnceLock<Format> = OnceLock::new();

enum Entry {
    Line(Vec<u8>),
    /// Dropped when all before it are written.
    Mark(#[expect(dead_code, reason = "only its drop matters")] mpsc::Sender<()>),
}

#[derive(Args)]
pub struct Options {
    /// How log lines are written
    #[arg(long, global = true, env = "CACHEWAY_LOG_FORMAT", default_value = "text")]
    log_format: Format,
    /// The least severe lines to write: error, warn, info or debug
    #[arg(long, global = true, env = "CACHEWAY_LOG_LEVEL", default_value = "info")]
    log_level: LevelFilter,
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    Text,
    Json,
}

pub fn start(options: &Options) {
    let (lines, entries) = mpsc::sync_channel(QUEUE);
    let write = move || {
        for entry in entries {
            if let Entry::Line(line) = entry {
                let _ = io::stderr().write_all(&line);
            }
        }
    };
    if std::thread::Builder::new().name("log".into()).spawn(write).is_ok() {
        let _ = LINES.set(lines);
    }
    let layer = tracing_subscriber::fmt::layer().with_target(false).with_writer(|| Queue);
    let layer = match FORMAT.get_or_init(|| options.log_format) {
        Format::Text => layer.boxed(),
        Format::Json => layer.json().flatten_event(true).boxed(),
    };
    tracing_subscriber::registry()
        .with(options.log_level)
        .with(RateLimit::default())
        .with(layer)
        .init();
}

/// Writes what is queued, and then the `error` that ends the program, if there is one.
pub fn finish(error: Option<&String>) {
    match (error, FORMAT.get()) {
        (None, _) => flush(),
        (Some(error), Some(Format::Json)) => {
            tracing::error!("{error}");
            flush();
        }
        (Some(error), _) => {
            flush();
            let _ = writeln!(io::stderr(), "{error}");
        }
    }
}

/// Waits only a moment, since the log's reader may be stuck.
pub fn flush() {
    let (mark, is_reached) = mpsc::channel();
    if LINES.get().is_some_and(|lines| lines.try_send(Entry::Mark(mark)).is_ok()) {
        let _ = is_reached.recv_timeout(Duration::from_secs(1));
    }
}

struct Queue;

impl Write for Queue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if LINES.get().is_none_or(|lines| lines.try_send(Entry::Line(one_line(line))).is_err()) {
            DROPPED.fetch_add(1, Relaxed);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Escapes control characters, so that no text in an event can pass for another event.
fn one_line(event: &[u8]) -> Vec<u8> {
    let mut line = Vec::with_capacity(event.len());
    for &byte in event.trim_ascii_end() {
        if byte < b' ' { line.extend(byte.escape_ascii()) } else { line.push(byte) }
    }
    line.push(b'\n');
    line
}

/// For each place in the code that logs, when its allowance will be whole again.
#[derive(Default)]
struct RateLimit(Mutex<HashMap<Identifier, Instant>>);

impl<S: Subscriber> Layer<S> for RateLimit {
    fn event_enabled(&self, event: &Event, _: Context<S>) -> bool {
        let now = Instant::now();
        let mut places = lock(&self.0);
        let whole_at = places.entry(event.metadata().callsite()).or_insert(now);
        let is_allowed = *whole_at < now + INTERVAL * BURST;
        if is_allowed {
            *whole_at = now.max(*whole_at) + INTERVAL;
        } else {
            DROPPED.fetch_add(1, Relaxed);
        }
        is_allowed
    }
}
