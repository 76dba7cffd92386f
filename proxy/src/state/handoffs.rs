//! What every thread needs of the hand-offs: a way to tell the control thread what has become of a
//! former owner, and a count of the work that is left under earlier generations.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use cacheway_routing::tree::Endpoint;
use tokio::sync::{Notify, oneshot};

use crate::backend::shared::Backend;
use crate::clock;
use crate::journal::{Commit, Journal};
use crate::sync::lock;

/// Starts the name of the note that says that a server has missed a flush as a former owner.
pub const MISSED_FLUSH: &str = "missed-flush/";
const MISSED_FLUSH_NOTE: &[u8] = br#"{"version":1}"#;

pub enum News {
    /// The server has no value that was stored before that moment.
    Emptied(String, Instant),
    /// Every key of the server was given to `Ownership::sweep`, within that `History::epoch`. A
    /// generation's `History::sweeps` lists the servers, and `may_sweep_from` says when to begin.
    Swept(Endpoint, u64),
    /// The server is gone for good, and is to be owed nothing more.
    Gone(String),
    /// The history has changed, or there is a note under [`MISSED_FLUSH`].
    LookAgain,
}

/// What a former owner should have removed, and hasn't.
#[derive(Clone, Copy, PartialEq)]
pub enum Missed {
    Everything,
    /// Keys that can't be named, such as those of one database or with one prefix.
    SomeKeys,
}

/// A server that may hold a listener's keys, though its routes don't put those there.
pub struct OtherOwner {
    pub backend: Arc<Backend>,
    pub is_in_config: bool,
}

pub struct Handoffs {
    /// How many workers' earlier generations have writes or tasks under way.
    pub old_writes: AtomicUsize,
    /// How many have anything under way.
    pub old_work: AtomicUsize,
    /// Told of each new generation.
    pub published: Notify,
    journal: Arc<Journal>,
    /// Each sender is dropped once a generation has the news.
    news: Mutex<Vec<(News, oneshot::Sender<()>)>>,
    has_news: Notify,
    started: (Instant, Duration),
}

impl Handoffs {
    pub fn new(journal: Arc<Journal>) -> Handoffs {
        Handoffs {
            old_writes: 0.into(),
            old_work: 0.into(),
            published: Notify::new(),
            journal,
            news: Mutex::default(),
            has_news: Notify::new(),
            started: (clock::now(), clock::unix_time()),
        }
    }

    /// `moment` as the history counts time: Unix time, which doesn't jump while the proxy runs.
    pub fn time_of(&self, moment: Instant) -> Duration {
        let (started, unix_started) = self.started;
        match moment.checked_duration_since(started) {
            Some(later) => unix_started + later,
            None => unix_started.saturating_sub(started - moment),
        }
    }

    pub fn now(&self) -> Duration {
        self.time_of(clock::now())
    }

    /// The future completes when the news has taken effect. Nobody has to wait for it.
    pub fn tell(&self, news: News) -> impl Future<Output = ()> + use<> {
        let (done, is_done) = oneshot::channel();
        lock(&self.news).push((news, done));
        self.has_news.notify_one();
        async move { drop(is_done.await) }
    }

    pub async fn wait_for_news(&self) {
        while lock(&self.news).is_empty() {
            self.has_news.notified().await;
        }
    }

    pub fn take_news(&self) -> Vec<(News, oneshot::Sender<()>)> {
        std::mem::take(&mut lock(&self.news))
    }

    /// Keeps a former owner's values from being used. It isn't flushed now, since it may be somebody
    /// else's by now. One that has left the config is owed that for its return. One that serves other
    /// keys is given up, and becomes suspect if it gets these back.
    pub fn outdate(
        &self,
        OtherOwner { backend, is_in_config }: &OtherOwner,
        missed: Missed,
    ) -> Commit {
        if *is_in_config {
            backend.standing.has_missed_flush.store(true, SeqCst);
            let name = format!("{MISSED_FLUSH}{}", backend.location());
            let commit = self.journal.keep_note(&name, MISSED_FLUSH_NOTE);
            drop(self.tell(News::LookAgain));
            commit
        } else if missed == Missed::Everything {
            backend.backlog.owe_flush()
        } else {
            backend.backlog.lose_track()
        }
    }
}

/// What an operator is told of a server that may be serving old values.
pub fn suspicion(server: &str) -> String {
    #[cfg(feature = "simulation")]
    if let Some(machine) = crate::machine::current() {
        machine.note_suspect();
    }
    format!(
        "server {server} may serve old values: keys have moved back to it, and it was not cleaned while they were away. \
         Empty it with `POST /flush?server={server}`, or restart it without its data. \
         `handoff.sweep` or `cacheway sweep` prevents this"
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_note_of_a_missed_flush_is_as_in_its_first_version() {
        let sample = include_bytes!("../../../tests/fixtures/notes/missed-flush-v1.json");
        assert_eq!(MISSED_FLUSH_NOTE, sample.trim_ascii_end());
    }
}
