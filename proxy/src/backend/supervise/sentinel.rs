//! Following a master through Redis Sentinel. A round asks every sentinel where the master is. Rounds
//! run on a timer, at once on a sentinel's event, and soon after any failure.
//!
//! | The master is | What is learned | The master is then |
//! |---|---|---|
//! | Unknown | A sentinel names a server | That server, once it says that it is a master |
//! | Known | A sentinel names it | The same, with the higher of the two epochs |
//! | Known | A sentinel names another, with a higher epoch | The other, once it says that it is a master |
//! | Known | A sentinel names another, with no higher epoch | The other, only if the known one also fails to say that it is a master |
//! | Known | It says that it is a replica | Unknown |

use std::sync::Arc;
use std::time::Duration;

use cacheway_protocol::resp::{FrameReader, Value};
use cacheway_protocol::{Dialect, Failure, Reply, Status};
use cacheway_routing::config::Address;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use crate::backend::shared::{Backend, ControlConnection, Node, NodeStatus, Peer, Topology};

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

#[derive(Debug, thiserror::Error)]
enum NoClaim {
    #[error("{}", .0.text())]
    Failed(Failure),
    #[error("sentinel {0} doesn't know the name")]
    UnknownName(Address),
    #[error("server {0} doesn't answer as a sentinel")]
    NotASentinel(Address),
}

pub async fn follow(backend: &Backend, name: &str) {
    let event = Notify::new();
    let round = Notify::new();
    let poll = async {
        let mut epoch = 0;
        loop {
            round.notify_one();
            let ask_and_pause = async {
                ask_all(backend, name, &mut epoch).await;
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

/// `epoch` is that of the present master.
async fn ask_all(backend: &Backend, name: &str, epoch: &mut i64) {
    let pool = backend.pool();
    let mut answers: FuturesUnordered<_> =
        pool.addresses().map(|sentinel| ask(backend, sentinel, name)).collect();
    let mut is_known = false;
    let mut causes = Vec::new();
    // A sentinel that hangs is waited for only while none has answered.
    while let Ok(Some(answer)) =
        timeout(if is_known { POLL_IN_TROUBLE } else { Duration::MAX }, answers.next()).await
    {
        match answer {
            Ok(claim) => {
                is_known = true;
                weigh(backend, name, claim, epoch).await;
            }
            Err(cause) => causes.push(cause.to_string()),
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

async fn weigh(backend: &Backend, name: &str, claim: Claim, epoch: &mut i64) {
    match master(backend) {
        Some(node) if node.address == claim.address => {
            *epoch = claim.epoch.max(*epoch);
            return;
        }
        // A lower epoch counts once the master is lost: sentinels that were set up anew start at 0.
        Some(node) if claim.epoch <= *epoch && is_master(&node).await == Some(true) => return,
        _ => {}
    }
    let candidate = Node::new(claim.address.clone(), backend.context.clone(), NodeStatus::Up);
    if is_master(&candidate).await == Some(true) {
        tracing::info!(master = name, server = %claim.address, "found the master");
        *epoch = claim.epoch;
        backend.set_master(claim.address);
    }
}

async fn ask(backend: &Backend, sentinel: &Address, name: &str) -> Result<Claim, NoClaim> {
    let mut connection = connect(backend, sentinel).await.map_err(NoClaim::Failed)?;
    let mut ask =
        async |what| connection.command(&["SENTINEL", what, name]).await.map_err(NoClaim::Failed);
    // In this order, the epoch is never newer than the address. During a failover only the second
    // command has the new address.
    let details = ask("MASTER").await?;
    let address = ask("GET-MASTER-ADDR-BY-NAME").await?;
    read_claim(&details, &address).ok_or_else(|| match address.status() {
        Status::Miss => NoClaim::UnknownName(sentinel.clone()),
        _ => NoClaim::NotASentinel(sentinel.clone()),
    })
}

fn read_claim(details: &Reply, address: &Reply) -> Option<Claim> {
    let details = Value::of(details)?;
    let address = Value::of(address)?;
    let epoch =
        details.items().chunks_exact(2).find(|field| field[0].text() == Some(b"config-epoch"))?;
    let [host, port] = address.items() else { return None };
    let host = str::from_utf8(host.text()?).ok()?.to_owned();
    let port = port.integer()?.try_into().ok()?;
    Some(Claim { address: Address::Tcp { host, port }, epoch: epoch[1].integer()? })
}

/// Gives up a master that has become a replica, even while sentinels still name it: it would answer
/// reads from data that lags. This runs beside the rounds, which a master that hangs must not hold up.
async fn check_role(backend: &Backend, round: &Notify) {
    loop {
        round.notified().await;
        if let Some(node) = master(backend)
            && is_master(&node).await == Some(false)
            && master(backend).is_some_and(|present| present == node)
        {
            tracing::warn!(server = %node.address, "the master has become a replica");
            backend.set_topology(Topology::Unknown);
            backend.context.rediscover.notify_one();
        }
    }
}

/// `None` if the node doesn't answer.
async fn is_master(node: &Node) -> Option<bool> {
    let mut connection = ControlConnection::open(node, Dialect::default()).await.ok()?;
    let role = Value::of(&connection.command(&["ROLE"]).await.ok()?)?;
    // A user who may not ask has to take the sentinel's word.
    Some(role.items().first().is_none_or(|role| role.text() == Some(b"master")))
}

/// An event only prompts a round, which decides by epoch.
async fn listen(backend: &Backend, name: &str, event: &Notify) {
    for turn in 0.. {
        let pool = backend.pool();
        if let Some(sentinel) = pool.addresses().nth(turn % pool.servers.len().max(1)) {
            let _ = timeout(LISTEN_FOR, listen_to(backend, sentinel, name, event)).await;
        }
        sleep(POLL_IN_TROUBLE).await;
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
    connection.command(&["SUBSCRIBE", "+switch-master", "+promoted-slave"]).await.ok()?;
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

async fn connect(backend: &Backend, sentinel: &Address) -> Result<ControlConnection, Failure> {
    let dialer = &backend.context.dialer;
    ControlConnection::connect(dialer, sentinel, &backend.pool(), Peer::Sentinel).await
}
