//! Following a master through Redis Sentinel: by its events, by polling, and after any trouble.

use std::future::poll_fn;
use std::sync::Arc;
use std::time::Duration;

use cacheway_protocol::resp::{FrameReader, Value};
use cacheway_protocol::{Dialect, Failure, Reply, Status as ReplyStatus};
use cacheway_routing::config::{Address, Pool};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::node::{Node, Status};
use super::shard::{Shard, Topology};
use super::wire::Wire;
use crate::net::poll_fill;

const POLL_EVERY: Duration = Duration::from_secs(2);
const POLL_IN_TROUBLE: Duration = Duration::from_millis(200);
const MIN_PAUSE: Duration = Duration::from_millis(50);

/// Events are taken from the next sentinel after this long, in case the present one has gone quiet.
const LISTEN_FOR: Duration = Duration::from_secs(60);

/// Where one sentinel has the master.
struct Claim {
    address: Address,
    /// Each failover has a higher one than the last, so a sentinel that lags can't turn it back.
    epoch: i64,
}

pub(super) async fn follow(shard: &Shard, name: &str) {
    let (event, round) = (Notify::new(), Notify::new());
    let poll = async {
        let mut epoch = 0;
        loop {
            round.notify_one();
            // An event waits neither for the pause nor for a sentinel that hangs.
            tokio::select! {
                () = async { ask_all(shard, name, &mut epoch).await; pause(shard).await } => {}
                () = event.notified() => {}
            }
        }
    };
    tokio::join!(poll, listen(shard, name, &event), check_role(shard, &round));
}

async fn pause(shard: &Shard) {
    let is_well = master(shard).is_some_and(|node| node.is_up());
    sleep(MIN_PAUSE).await;
    let longest = if is_well { POLL_EVERY } else { POLL_IN_TROUBLE };
    let _ = timeout(longest, shard.common.rediscover.notified()).await;
}

fn master(shard: &Shard) -> Option<Arc<Node>> {
    shard.topology().masters().pop()
}

/// `epoch` is that of the present master.
async fn ask_all(shard: &Shard, name: &str, epoch: &mut i64) {
    let pool = shard.pool();
    let mut answers: FuturesUnordered<_> =
        pool.addresses().map(|sentinel| ask(shard, sentinel, &pool, name)).collect();
    let (mut is_known, mut causes) = (false, Vec::new());
    // A sentinel that hangs is waited for only while none has answered.
    while let Ok(Some(answer)) =
        timeout(if is_known { POLL_IN_TROUBLE } else { Duration::MAX }, answers.next()).await
    {
        match answer {
            Ok(claim) => {
                is_known = true;
                weigh(shard, name, claim, epoch).await;
            }
            Err(cause) => causes.push(cause),
        }
    }
    if !is_known {
        tracing::warn!(
            master = name,
            cause = causes.join("; "),
            "no sentinel answers with this master; check `servers`, `masters` and `sentinel_password`"
        );
    }
}

async fn weigh(shard: &Shard, name: &str, claim: Claim, epoch: &mut i64) {
    match master(shard) {
        Some(node) if node.address == claim.address => return *epoch = claim.epoch.max(*epoch),
        // A lower epoch counts once the master is lost: sentinels that were set up anew start at 0.
        Some(node) if claim.epoch <= *epoch && is_master(&node).await == Some(true) => return,
        _ => {}
    }
    let candidate = Node::new(claim.address.clone(), shard.common.clone(), Status::Up);
    if is_master(&candidate).await == Some(true) {
        tracing::info!(master = name, server = %claim.address, "found the master");
        *epoch = claim.epoch;
        shard.set_master(claim.address);
    }
}

async fn ask(
    shard: &Shard,
    sentinel: &Address,
    pool: &Arc<Pool>,
    name: &str,
) -> Result<Claim, String> {
    let replies = async {
        let mut wire = connect(shard, sentinel, pool).await?;
        // In this order, the epoch is never newer than the address. During a failover only the
        // second command has the new address.
        let details = wire.command(&["SENTINEL", "MASTER", name]).await?;
        Ok((details, wire.command(&["SENTINEL", "GET-MASTER-ADDR-BY-NAME", name]).await?))
    };
    let (details, address) = replies.await.map_err(|failure: Failure| failure.text())?;
    read_claim(&details, &address).ok_or_else(|| match address.status() {
        ReplyStatus::Miss => format!("sentinel {sentinel} doesn't know the name"),
        _ => format!("server {sentinel} doesn't answer as a sentinel"),
    })
}

fn read_claim(details: &Reply, address: &Reply) -> Option<Claim> {
    let (details, address) = (Value::of(details)?, Value::of(address)?);
    let epoch =
        details.items().chunks_exact(2).find(|field| field[0].text() == Some(b"config-epoch"))?;
    let [host, port] = address.items() else { return None };
    let (host, port) =
        (str::from_utf8(host.text()?).ok()?.to_owned(), port.integer()?.try_into().ok()?);
    Some(Claim { address: Address::Tcp { host, port }, epoch: epoch[1].integer()? })
}

/// Gives up a master that has become a replica, even while sentinels still name it: it would answer
/// reads from data that lags. This runs beside the rounds, which a master that hangs must not hold up.
async fn check_role(shard: &Shard, round: &Notify) {
    loop {
        round.notified().await;
        if let Some(node) = master(shard)
            && is_master(&node).await == Some(false)
            && master(shard).is_some_and(|present| Arc::ptr_eq(&present, &node))
        {
            tracing::warn!(server = %node.address, "the master has become a replica");
            shard.set_topology(Topology::Unknown);
            shard.common.rediscover.notify_one();
        }
    }
}

/// `None` if the node doesn't answer.
async fn is_master(node: &Node) -> Option<bool> {
    let mut wire = Wire::open(node, Dialect::default()).await.ok()?;
    let role = Value::of(&wire.command(&["ROLE"]).await.ok()?)?;
    // A user who may not ask has to take the sentinel's word.
    Some(role.items().first().is_none_or(|role| role.text() == Some(b"master")))
}

/// An event only prompts a round, which decides by epoch.
async fn listen(shard: &Shard, name: &str, event: &Notify) {
    for turn in 0.. {
        let pool = shard.pool();
        if let Some(sentinel) = pool.addresses().nth(turn % pool.servers.len().max(1)) {
            let _ = timeout(LISTEN_FOR, listen_to(shard, sentinel, &pool, name, event)).await;
        }
        sleep(POLL_IN_TROUBLE).await;
    }
}

async fn listen_to(
    shard: &Shard,
    sentinel: &Address,
    pool: &Arc<Pool>,
    name: &str,
    event: &Notify,
) -> Option<()> {
    let mut wire = connect(shard, sentinel, pool).await.ok()?;
    wire.command(&["SUBSCRIBE", "+switch-master", "+promoted-slave"]).await.ok()?;
    let mut frames = FrameReader::default();
    loop {
        while let Some(message) = frames.next(&mut wire.input, &pool.reply_limits()).ok()? {
            if message.bytes().split(u8::is_ascii_whitespace).any(|word| word == name.as_bytes()) {
                event.notify_one();
            }
        }
        poll_fn(|context| poll_fill(&mut wire.stream, context, &mut wire.input))
            .await
            .ok()
            .filter(|&count| count > 0)?;
    }
}

async fn connect(shard: &Shard, sentinel: &Address, pool: &Arc<Pool>) -> Result<Wire, Failure> {
    Wire::connect(&shard.common.dialer, sentinel, pool, None, pool.sentinel_password.as_ref()).await
}
