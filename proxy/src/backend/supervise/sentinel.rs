//! Following a master through Redis Sentinel. A round asks every sentinel where the master is. Rounds
//! run on a timer, at once on a sentinel's event, and soon after any failure.
//!
//! One claim is believed. Its server is used once it says that it is a master, and no other ever is.
//!
//! | Believed | What is learned | Believed then |
//! |---|---|---|
//! | Nothing | Most sentinels have answered, or the others have failed | The claim with the highest epoch |
//! | A claim | A sentinel has a higher epoch | That sentinel's claim |
//! | A claim | Most sentinels that have ever answered agree on another, each has a quorum, and none has a higher epoch | Theirs, unless it would replace a server that says that it is a master |
//! | A claim | A sentinel is promoting a replica | The same, but unused for up to [`LONGEST_PROMOTION`] |
//! | A claim | Its server says that it is a replica | The same, but unused until it is a master again |

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use cacheway_protocol::resp::FrameReader;
use cacheway_routing::config::Address;
use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::sentinel_claim::{Claim, ask, connect};
use crate::backend::shared::{Backend, ControlConnection, Node, Peer, Topology, is_master};
use crate::clock;
use crate::net::Destination;
use crate::recurring::Complaints;

const POLL_EVERY: Duration = Duration::from_secs(2);
const POLL_IN_TROUBLE: Duration = Duration::from_millis(200);
const MIN_PAUSE: Duration = Duration::from_millis(50);

/// A promotion takes about a second. One that is stuck lasts for minutes, and changes nothing.
const LONGEST_PROMOTION: Duration = Duration::from_secs(5);

/// Events are subscribed to anew after this long, in case a connection has gone quiet.
const LISTEN_FOR: Duration = Duration::from_secs(60);

/// How many sentinels' events are listened to. Any of them may lead a failover.
const MAX_LISTENED: usize = 16;

pub async fn follow(backend: &Backend, name: &str) {
    let event = Notify::new();
    let round = Notify::new();
    let poll = async {
        let mut follower = Follower {
            backend,
            name,
            believed: None,
            heard: HashSet::new(),
            promotions: HashMap::new(),
            given_up: None,
            complaints: Complaints::default(),
        };
        loop {
            round.notify_one();
            let ask_and_pause = async {
                follower.ask_all().await;
                pause(backend).await;
            };
            // An event waits neither for the pause nor for a sentinel that hangs.
            tokio::select! {
                biased;
                () = event.notified() => {}
                () = ask_and_pause => {}
            }
        }
    };
    tokio::join!(poll, listen(backend, name, &event), check_role(backend, &round));
}

async fn pause(backend: &Backend) {
    let is_well = master(backend).is_some_and(|node| node.is_up());
    sleep(MIN_PAUSE).await;
    let longest = if is_well { POLL_EVERY } else { POLL_IN_TROUBLE };
    let _ = timeout(longest, backend.context.rediscover.notified()).await;
}

fn master(backend: &Backend) -> Option<Arc<Node>> {
    backend.topology().masters().pop()
}

struct Follower<'a> {
    backend: &'a Backend,
    name: &'a str,
    believed: Option<Claim>,
    /// The listed sentinels that have ever named a master.
    heard: HashSet<Address>,
    /// The sentinels that are promoting a replica, and when each first said so.
    promotions: HashMap<Address, Instant>,
    /// The node that was last given up, which lives while a worker has connections to it, and when.
    given_up: Option<(Weak<Node>, Instant)>,
    complaints: Complaints,
}

impl Follower<'_> {
    async fn ask_all(&mut self) {
        let Follower { backend, name, .. } = *self;
        let pool = backend.pool();
        self.heard.retain(|sentinel| pool.addresses().any(|listed| listed == sentinel));
        self.promotions.retain(|sentinel, _| self.heard.contains(sentinel));
        let mut answers: FuturesUnordered<_> = pool
            .addresses()
            .map(async |sentinel| (sentinel, ask(backend, sentinel, name).await))
            .collect();
        let listed = answers.len();
        let mut claims = Vec::new();
        let mut causes = Vec::new();
        loop {
            // With no epoch to hold it against, a lone answer may be from before the last failover.
            let needed = if self.believed.is_some() { 1 } else { listed / 2 + 1 };
            let patience = if claims.len() < needed { Duration::MAX } else { POLL_IN_TROUBLE };
            let Ok(Some((sentinel, answer))) = timeout(patience, answers.next()).await else {
                break;
            };
            match answer {
                Ok(claim) => {
                    self.hear(sentinel, &claim).await;
                    claims.push(claim);
                }
                Err(cause) => causes.push(cause.to_string()),
            }
        }
        causes.sort();
        if claims.is_empty() && self.complaints.is_news(&causes.concat()) {
            tracing::warn!(
                master = name,
                cause = causes.join("; "),
                "no sentinel answers with this master; check `servers`, `masters` and `sentinel_password`"
            );
        }
        self.weigh(&claims).await;
        self.act().await;
    }

    /// Acts on what one sentinel's word is enough for.
    async fn hear(&mut self, sentinel: &Address, claim: &Claim) {
        self.heard.insert(sentinel.clone());
        let epoch = self.believed.as_ref().map(|believed| believed.epoch);
        let is_newer = epoch.is_some_and(|epoch| claim.epoch > epoch);
        if is_newer {
            self.believed = Some(claim.clone());
            self.promotions.clear();
        }
        let is_promoting = claim.is_promoting && epoch.is_none_or(|epoch| claim.epoch >= epoch);
        if is_promoting {
            self.promotions.entry(sentinel.clone()).or_insert_with(clock::now);
        } else {
            self.promotions.remove(sentinel);
        }
        if is_newer || is_promoting {
            self.act().await;
        }
    }

    /// Decides what takes a whole round: the first master, or one whose epoch isn't higher. Sentinels
    /// that were set up anew start at 0, and only their number tells them from some that lag.
    async fn weigh(&mut self, claims: &[Claim]) {
        let votes = |claim: &Claim| {
            claims.iter().filter(|other| other.has_quorum && other.master == claim.master).count()
        };
        let Some(best) = claims.iter().max_by_key(|claim| (claim.epoch, votes(claim))) else {
            return;
        };
        if let Some(believed) = &self.believed {
            let is_same_server = best.master == believed.master;
            if votes(best) * 2 <= self.heard.len() {
                if !is_same_server && self.complaints.is_news(&best.master.to_string()) {
                    tracing::warn!(master = self.name, server = %best.master, "too few sentinels name this server, whose epoch is no newer, for it to be used");
                }
                return;
            }
            if !is_same_server && says_master(self.backend, &believed.master).await == Some(true) {
                return;
            }
        }
        self.believed = Some(best.clone());
    }

    /// Makes the topology follow what is believed. A master that is being replaced is given up before
    /// the next is found, since whatever it confirmed from then on would be lost.
    async fn act(&mut self) {
        let Follower { backend, name, .. } = *self;
        let Some(believed) = &self.believed else { return };
        let now = clock::now();
        let is_promoting = self.promotions.values().any(|&since| now - since < LONGEST_PROMOTION);
        if let Some(node) = master(backend) {
            if node.address == believed.master && !is_promoting {
                return;
            }
            tracing::info!(master = name, server = %node.address, "the master is being replaced");
            backend.set_topology(Topology::Unknown);
            self.given_up = Some((Arc::downgrade(&node), now));
        }
        // After a promotion that came to nothing, a write on a new connection could overtake one that
        // is still on an old one. By the timeout, that one has been answered or holds its keys.
        let may_overtake = self.given_up.as_ref().is_some_and(|(node, at)| {
            now - *at < backend.pool().timeout.0
                && node.upgrade().is_some_and(|node| node.address == believed.master)
        });
        if !is_promoting
            && !may_overtake
            && says_master(backend, &believed.master).await == Some(true)
        {
            tracing::info!(master = name, server = %believed.master, "found the master");
            backend.set_master(believed.master.clone());
            self.complaints.clear();
        }
    }
}

/// Gives up a master that has become a replica, even while sentinels still name it: it would answer
/// reads from data that lags. This runs beside the rounds, which a master that hangs must not hold up.
async fn check_role(backend: &Backend, round: &Notify) {
    loop {
        round.notified().await;
        if let Some(node) = master(backend)
            && says_master(backend, &node.address).await == Some(false)
        {
            backend.give_up_master(&node);
        }
    }
}

/// `None` if the server doesn't answer.
async fn says_master(backend: &Backend, server: &Address) -> Option<bool> {
    let dialer = &backend.context.dialer;
    let destination = Destination::at(server);
    let doubt = dialer.doubt(destination.clone());
    let mut connection =
        ControlConnection::connect(dialer, &destination, &backend.pool(), Peer::Server)
            .await
            .ok()?;
    let is_master = is_master(&mut connection).await.ok()?;
    if is_master {
        doubt.dismiss();
    }
    Some(is_master)
}

/// An event only prompts a round, which decides by epoch.
async fn listen(backend: &Backend, name: &str, event: &Notify) {
    let keep_listening = async |sentinel: &Address| {
        loop {
            listen_to(backend, sentinel, name, event).await;
            sleep(POLL_EVERY).await;
        }
    };
    loop {
        let pool = backend.pool();
        let listeners = join_all(pool.addresses().take(MAX_LISTENED).map(keep_listening));
        let _ = tokio::join!(timeout(LISTEN_FOR, listeners), sleep(LISTEN_FOR));
    }
}

async fn listen_to(
    backend: &Backend,
    sentinel: &Address,
    name: &str,
    event: &Notify,
) -> Option<()> {
    let mut connection = connect(backend, sentinel).await.ok()?;
    let limits = backend.pool().reply_limits();
    let subscribe = ["SUBSCRIBE", "+elected-leader", "+promoted-slave", "+switch-master"];
    connection.command(&subscribe).await.ok()?;
    let mut frames = FrameReader::default();
    loop {
        while let Some(message) = frames.next(&mut connection.input, &limits).ok()? {
            if message.bytes().split(u8::is_ascii_whitespace).any(|word| word == name.as_bytes()) {
                event.notify_one();
            }
        }
        connection.fill().await.ok()?;
    }
}
